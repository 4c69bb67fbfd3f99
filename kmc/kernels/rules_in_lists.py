"""The n-fold way for any lattice rule.

A *slot* is one channel of one site, and its *code* is the place in that channel's table which the
values around it point to. When a site changes, so do the codes of the slots that read it.

Each step of an event waits for the one before it. So a few walkers go abreast, in *lanes*, and the
CPU overlaps their events. For the smallest rules the loop is also compiled for their own sizes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lists import Lists, append, clear, total_rate, transfer
from kmc.kernels.rates import Kinetics
from kmc.kernels.single_walker import (
    BEFORE_THE_FIRST,
    Log,
    fills,
    next_turn,
    record_until,
    uniform_pool,
)
from kmc.kernels.streams import POOL
from kmc.kernels.thinning import rate_in
from kmc.protocol import Schedule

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


class _Lanes(NamedTuple):
    """Each array has a row for each lane."""

    walker: NDArray[np.int64]  # or _IDLE
    marks_done: NDArray[np.int64]
    slot: NDArray[np.uint32]  # of its next event
    time: NDArray[np.float64]  # of that event
    due: NDArray[np.float64]  # its next mark, or the end of the call
    energy: NDArray[np.float64]
    codes: NDArray[np.uint32]
    lists: Lists
    # [list], for all lanes in turn: its bound, and the total rate of those before it.
    bounds: NDArray[np.float64]
    below: NDArray[np.float64]


def move_by_lists(
    tables: Tables, rates: Rates, states: Values, call: KernelCall, log: Log | None = None
) -> int:
    """Carry states[walker] through one call in place, and return the moves, or STOPPED. The log
    notes each as its site + its number × the number of sites."""
    slots = len(tables.zone) << tables.shift
    count = max(min(_LANES, len(states), _MOST_SLOTS_ABREAST // slots), 1)
    below = np.zeros(len(rates.bounds) + 1)
    lanes = _Lanes(
        walker=np.full(count, _IDLE),
        marks_done=np.empty(count, np.int64),
        slot=np.empty(count, np.uint32),
        time=np.empty(count),
        due=np.empty(count),
        energy=np.empty(count),
        codes=np.empty((count, slots), np.uint32),
        lists=Lists.of(slots, len(rates.bounds), count)._replace(up_to=below[1:]),
        bounds=np.array(rates.bounds),
        below=below,
    )
    return _move(tables, rates, states, call, log, lanes, uniform_pool(1 + rates.thinned))


@inline
def _is_small(tables: Tables) -> bool:
    """Whether the loop is compiled for the rule's sizes. Such a rule has one channel, changes one
    site at a time, and is not thinned; so the compiler drops what serves the others."""
    return isinstance(tables.reader_strides, tuple)


@inline
def _shift(tables: Tables) -> int:
    return 0 if _is_small(tables) else tables.shift


@inline
def _lists_of(lanes: _Lanes, lane: Any) -> Lists:
    lists = lanes.lists
    return Lists(lists.place[lane], lists.members[lane], lists.end[lane], lists.up_to)


@inline
def _file_all(tables: Tables, rates: Rates, lists: Lists, codes: Any, values: Values) -> None:
    for slot in range(len(codes)):
        codes[slot] = tables.first_code[slot & (len(tables.first_code) - 1)]
    for site in range(len(values)):
        steps = tables.reader_steps[tables.zone[site]]
        for reader in range(len(tables.reader_strides)):
            reading = np.uint32((site << _shift(tables)) + steps[reader])
            codes[reading] += values[site] * tables.reader_strides[reader]
    clear(lists)
    for slot in range(len(codes)):
        append(lists, rates.list_of[codes[slot]], slot)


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
    tables: Tables, rates: Rates, lists: Lists, codes: Any, values: Values, site: Any, change: Any
) -> None:
    values[site] += change
    steps = tables.reader_steps[tables.zone[site]]
    for reader in range(len(tables.reader_strides)):
        slot = np.uint32((np.int64(site) << _shift(tables)) + steps[np.uint64(reader)])
        before = codes[slot]
        codes[slot] = after = np.uint32(before + change * tables.reader_strides[np.uint64(reader)])
        old, new = rates.list_of[before], rates.list_of[after]
        if old != new:
            transfer(lists, old, new, slot)


@inline
def _make_move(
    tables: Tables, rates: Rates, lanes: _Lanes, lane: Any, values: Values, site: Any, move: Any
) -> None:
    lists, codes = _lists_of(lanes, lane), lanes.codes[lane]
    _change(tables, rates, lists, codes, values, site, tables.own_change[move])
    for other in range(np.uint64(0 if _is_small(tables) else tables.others.shape[1])):
        neighbour, change = tables.others[move, other, 0], tables.others[move, other, 1]
        if change:
            step = tables.steps[tables.zone[site], np.uint32(neighbour)]
            _change(tables, rates, lists, codes, values, np.uint32(site + step), change)
    lanes.energy[lane] += rates.kinetics.rises[move]


@inline
def _launch(
    tables: Tables, rates: Rates, lanes: _Lanes, lane: int, walker: int, values: Values
) -> None:
    _file_all(tables, rates, _lists_of(lanes, lane), lanes.codes[lane], values)
    lanes.walker[lane], lanes.marks_done[lane] = walker, 0
    lanes.energy[lane], lanes.time[lane], lanes.due[lane] = _energy(tables, values), 0.0, -1.0


@inline
def _draw_event(rates: Rates, lanes: _Lanes, lane: Any, wait: float, uniform: float) -> None:
    """The time and the slot of the lane's next event. One number picks both a list and a member."""
    lists = _lists_of(lanes, lane)
    rate = total_rate(lists, rates.bounds)
    lanes.time[lane] += wait / rate
    choice, which = uniform * rate, np.uint64(0)
    if choice < rate:  # or nothing can move
        for each in range(len(rates.bounds) - 1):
            which += np.uint64(choice >= lists.up_to[each])
        member = int((choice - lanes.below[which]) / lanes.bounds[which])
        place = min(np.int64(which) * len(lists.place) + member, np.int64(lists.end[which]) - 1)
        lanes.slot[lane] = lists.members[np.uint64(place)]


@inline
def _has_ended(lanes: _Lanes, lane: Any, call: KernelCall, sites: int) -> bool:
    """Notes the energy at the marks that come before the lane's next event."""
    time, energy = lanes.time[lane], lanes.energy[lane] / sites
    mark = record_until(call, lanes.walker[lane], lanes.marks_done[lane], time, energy)
    lanes.marks_done[lane], lanes.due[lane] = mark, min(call.marks[mark], call.duration)
    return bool(time > call.duration)


@kernel
def _move(
    tables: Tables,
    rates: Rates,
    states: Values,
    call: KernelCall,
    log: Log | None,
    lanes: _Lanes,
    uniforms: NDArray[np.float64],
) -> int:
    size, count = len(tables.zone), len(lanes.walker)
    events, launched, running, turn = 0, 0, 0, POOL
    while running or launched < len(states):
        if running < count and launched < len(states):
            for idle in range(count):
                if lanes.walker[idle] == _IDLE and launched < len(states):
                    _launch(tables, rates, lanes, idle, launched, states[launched])
                    launched, running = launched + 1, running + 1
        if turn + count > POOL:
            turn = next_turn(call, uniforms, BEFORE_THE_FIRST, events)
            if turn == STOPPED:
                return STOPPED

        for lane in range(np.uint64(count)):
            if lanes.walker[lane] == _IDLE:
                continue
            draw = np.uint64(turn) + lane
            _draw_event(rates, lanes, lane, call.stream.waits[draw], uniforms[draw])

        for lane in range(np.uint64(count)):
            walker, slot, time = lanes.walker[lane], lanes.slot[lane], lanes.time[lane]
            if walker == _IDLE:
                continue
            if time > lanes.due[lane] and _has_ended(lanes, lane, call, size):
                lanes.walker[lane], running = _IDLE, running - 1
                continue
            code, site = lanes.codes[lane, slot], np.uint32(np.int64(slot) >> _shift(tables))
            move = tables.move_of[code]
            if not _is_small(tables) and rates.thinned:
                drawn = uniforms[POOL + turn + np.int64(lane)] * lanes.bounds[rates.list_of[code]]
                if drawn >= rate_in(rates.schedule, rates.kinetics, move, time):
                    continue
            _make_move(tables, rates, lanes, lane, states[np.uint64(walker)], site, move)
            events += 1
            if log is not None and fills(
                log, events, time, site + np.int64(move) * size, lanes.energy[lane] / size
            ):
                return events
        turn += count
    return events
