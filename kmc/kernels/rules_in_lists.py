"""The n-fold way for any lattice rule.

A *slot* is one channel of one site, and its *code* is the place in that channel's table which the
values around it point to. When a site changes, so do the codes of the slots that read it.

Each step of an event waits for the one before it. So a few walkers go abreast, in *lanes*, and the
CPU overlaps their events. For the smallest rules the loop is also compiled for their own sizes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall, Schedule
from kmc.kernels.jit import inline, kernel
from kmc.kernels.rates import Kinetics, rate_in
from kmc.kernels.single_walker import (
    BEFORE_THE_FIRST,
    Lists,
    Log,
    append,
    clear,
    fills,
    next_turn,
    pick_list,
    record_until,
    total_rate,
    transfer,
    uniform_pool,
)
from kmc.kernels.streams import POOL

Values = NDArray[np.uint8]

_LANES = 4  # more gain nothing
_MOST_SLOTS_ABREAST = 2**16  # in all lanes together; more would not stay in the CPU's cache
_IDLE = -1


class Tables(NamedTuple):
    """Slot number site · 2^shift + channel. Steps lead from a site to another, or to a slot."""

    zone: NDArray[np.uint32]  # [site]: those of one zone have the same steps
    shift: int
    first_code: NDArray[np.uint32]  # [channel]; one that only pads reads nothing
    move_of: NDArray[np.uint32]  # [code]
    reader_steps: NDArray[np.int32]  # [zone, reader]: to each slot that reads the site
    # [reader]: the change in its code, for one in the value. The length of a tuple is known to the
    # compiler, which then unrolls the loops over it.
    reader_strides: NDArray[np.int64] | tuple[int, ...]
    steps: NDArray[np.int32]  # [zone, neighbour]
    # A move changes its own site, and perhaps others.
    own_change: NDArray[np.int8]  # [move]: in the value
    others: NDArray[np.int32]  # [move, other, 2]: a neighbour, and its change, which may be 0
    energy_reads: NDArray[np.int64]  # [read, 2]: a neighbour and its stride
    energies: NDArray[np.float64]  # the table of a site's share


class Rates(NamedTuple):
    kinetics: Kinetics  # [move]
    schedule: Schedule
    bounds: NDArray[np.float64] | tuple[float, ...]  # [list]: no rate in it is higher
    list_of: NDArray[np.uint8]  # [code]
    thinned: bool  # whether some rate is below its bound


_LANE = np.dtype(
    [
        ("walker", np.int64),  # or _IDLE
        ("marks_done", np.int64),
        ("slot", np.uint64),  # of its next event
        ("time", np.float64),  # of that event
        ("due", np.float64),  # its next mark, or the end of the call
        ("energy", np.float64),
    ]
)


class _Lattices(NamedTuple):
    """Those of all the lanes. Their sites and slots are numbered on from one to the next, so an
    event needs few addresses."""

    values: Values  # [site]
    zone: NDArray[np.uint32]  # [site]
    codes: NDArray[np.uint32]  # [slot]
    lists: Lists
    bounds: NDArray[np.float64]  # those of the rates, as an array


def lanes_for(slots: int) -> int:
    return max(min(_LANES, _MOST_SLOTS_ABREAST // slots), 1)


def move_by_lists(
    tables: Tables, rates: Rates, states: Values, call: KernelCall, log: Log | None = None
) -> int:
    """Carry states[walker] through one call in place, and return the moves, or STOPPED. The log
    notes each as its site + its number × the number of sites."""
    slots = len(tables.zone) << tables.shift
    count = max(min(lanes_for(slots), len(states)), 1)
    lanes = np.zeros(count, _LANE)
    lanes["walker"] = _IDLE
    lattices = _Lattices(
        values=np.empty(count * len(tables.zone), np.uint8),
        zone=np.tile(tables.zone, count) if count > 1 else tables.zone,
        codes=np.empty(count * slots, np.uint32),
        lists=Lists.of(slots, len(rates.bounds), count),
        bounds=np.array(rates.bounds),
    )
    return _move(tables, rates, states, call, log, lanes, lattices, uniform_pool(1 + rates.thinned))


@inline
def _is_small(tables: Tables) -> bool:
    """Whether the loop is compiled for the rule's sizes. Such a rule has one channel, changes one
    site at a time, and is not thinned; so the compiler drops what serves the others."""
    return isinstance(tables.reader_strides, tuple)


@inline
def _shift(tables: Tables) -> int:
    return 0 if _is_small(tables) else tables.shift


@inline
def _first_list(rates: Rates, index: Any) -> np.int64:
    """Of the lane with that index."""
    return np.int64(index) * (len(rates.bounds) + 1)


@inline
def _copy(source: Values, target: Values) -> None:
    """As many values as the shorter of the two holds."""
    for site in range(min(len(source), len(target))):
        target[site] = source[site]


@inline
def _file_all(tables: Tables, rates: Rates, lattices: _Lattices, index: int) -> None:
    codes, size, room = lattices.codes, len(tables.zone), lattices.lists.room
    for slot in range(np.uint64(index * room), np.uint64((index + 1) * room)):
        codes[slot] = tables.first_code[slot & np.uint64(len(tables.first_code) - 1)]
    for site in range(np.uint64(index * size), np.uint64((index + 1) * size)):
        steps = tables.reader_steps[lattices.zone[site]]
        for reader in range(len(tables.reader_strides)):
            reading = np.uint32((np.int64(site) << _shift(tables)) + steps[reader])
            codes[reading] += lattices.values[site] * tables.reader_strides[reader]
    first = _first_list(rates, index)
    clear(lattices.lists, first)
    for slot in range(np.uint64(index * room), np.uint64((index + 1) * room)):
        append(lattices.lists, np.uint64(first + rates.list_of[codes[slot]]), slot)


@inline
def _energy(tables: Tables, values: Values) -> float:
    energy = 0.0
    for site in range(len(values)):
        steps, code = tables.steps[tables.zone[site]], 0
        for read in range(len(tables.energy_reads)):
            neighbour = np.uint32(site + steps[np.uint32(tables.energy_reads[read, 0])])
            code += values[neighbour] * tables.energy_reads[read, 1]
        energy += tables.energies[np.uint32(code)]
    return energy


@inline
def _change(
    tables: Tables, rates: Rates, lattices: _Lattices, first: Any, site: Any, change: Any
) -> None:
    lattices.values[site] += change
    codes, steps = lattices.codes, tables.reader_steps[lattices.zone[site]]
    for reader in range(len(tables.reader_strides)):
        slot = np.uint32((np.int64(site) << _shift(tables)) + steps[np.uint64(reader)])
        before = codes[slot]
        codes[slot] = after = np.uint32(before + change * tables.reader_strides[np.uint64(reader)])
        old, new = rates.list_of[before], rates.list_of[after]
        if old != new:
            transfer(lattices.lists, np.uint64(first + old), np.uint64(first + new), slot)


@inline
def _make_move(
    tables: Tables, rates: Rates, lattices: _Lattices, first: Any, site: Any, move: Any
) -> None:
    _change(tables, rates, lattices, first, site, tables.own_change[move])
    for other in range(np.uint64(0 if _is_small(tables) else tables.others.shape[1])):
        neighbour, change = tables.others[move, other, 0], tables.others[move, other, 1]
        if change:
            step = tables.steps[lattices.zone[site], np.uint32(neighbour)]
            _change(tables, rates, lattices, first, np.uint32(site + step), change)


@inline
def _draw_event(
    rates: Rates, lattices: _Lattices, first: Any, lane: Any, wait: float, uniform: float
) -> None:
    """The time and the slot of the lane's next event. One number picks both a list and a member."""
    lists = lattices.lists
    rate = total_rate(lists, rates.bounds, first)
    lane.time += wait / rate
    choice = uniform * rate
    if choice < rate:  # or nothing can move
        own = pick_list(lists, rates.bounds, choice)
        member = int((choice - lists.below[own]) / lattices.bounds[own])
        which = first + np.int64(own)
        place = min(which * lists.room + member, np.int64(lists.end[np.uint64(which)]) - 1)
        lane.slot = lists.members[np.uint64(place)]


@inline
def _has_ended(lane: Any, call: KernelCall, sites: int) -> bool:
    """Notes the energy at the marks that come before the lane's next event."""
    mark = record_until(call, lane.walker, lane.marks_done, lane.time, lane.energy / sites)
    lane.marks_done, lane.due = mark, min(call.marks[mark], call.duration)
    return bool(lane.time > call.duration)


@kernel
def _move(
    tables: Tables,
    rates: Rates,
    states: Values,
    call: KernelCall,
    log: Log | None,
    lanes: NDArray[Any],
    lattices: _Lattices,
    uniforms: NDArray[np.float64],
) -> int:
    size, count = len(tables.zone), len(lanes)
    events, launched, running, turn = 0, 0, 0, POOL
    while running or launched < len(states):
        if running < count and launched < len(states):
            for idle in range(count):
                lane = lanes[idle]
                if lane.walker == _IDLE and launched < len(states):
                    _copy(states[launched], lattices.values[idle * size :])
                    _file_all(tables, rates, lattices, idle)
                    lane.walker, lane.marks_done = launched, 0
                    lane.energy, lane.time, lane.due = _energy(tables, states[launched]), 0.0, -1.0
                    launched, running = launched + 1, running + 1
        if turn + count > POOL:
            turn = next_turn(call, uniforms, BEFORE_THE_FIRST, events)
            if turn == STOPPED:
                return STOPPED

        for index in range(np.uint64(count)):
            lane, first, draw = lanes[index], _first_list(rates, index), np.uint64(turn) + index
            if lane.walker != _IDLE:
                _draw_event(rates, lattices, first, lane, call.stream.waits[draw], uniforms[draw])

        for index in range(np.uint64(count)):
            lane = lanes[index]
            if lane.time > lane.due:  # as it stays in a lane whose walker has ended
                if lane.walker == _IDLE:
                    continue
                if _has_ended(lane, call, size):
                    _copy(lattices.values[np.int64(index) * size :], states[lane.walker])
                    lane.walker, running = _IDLE, running - 1
                    continue
            code, site = lattices.codes[lane.slot], np.uint32(np.int64(lane.slot) >> _shift(tables))
            move = tables.move_of[code]
            if not _is_small(tables) and rates.thinned:
                chance = uniforms[POOL + turn + np.int64(index)]
                drawn = chance * lattices.bounds[rates.list_of[code]]
                if drawn >= rate_in(rates.schedule, rates.kinetics, move, lane.time):
                    continue
            _make_move(tables, rates, lattices, _first_list(rates, index), site, move)
            lane.energy += rates.kinetics.rises[move]
            events += 1
            if log is not None and fills(
                log, events, lane.time, site + np.int64(move) * size, lane.energy / size
            ):
                _copy(lattices.values, states[0])
                return events
        turn += count
    return events
