"""The n-fold way for any lattice rule.

A *slot* is one channel of one site, and its *code* is the place in that channel's table which the
values around it point to. When a site changes, so do the codes of the slots that read it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lists import Lists, append, clear, pick, total_rate, transfer
from kmc.kernels.rates import Kinetics
from kmc.kernels.single_walker import (
    BEFORE_THE_FIRST,
    NO_LOG,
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


class Tables(NamedTuple):
    """Slot number site · 2^shift + channel. Steps lead from a site to another, or to a slot."""

    zone: NDArray[np.uint32]  # [site]: those of one zone have the same steps
    shift: int
    first_code: NDArray[np.uint32]  # [channel]; one that only pads reads nothing
    move_of: NDArray[np.uint32]  # [code]
    reader_steps: NDArray[np.int32]  # [zone, reader]: to each slot that reads the site
    reader_strides: NDArray[np.int64]  # [reader]: the change in its code, for one in the value
    steps: NDArray[np.int32]  # [zone, neighbour]
    # A move changes its own site, and perhaps others.
    own_change: NDArray[np.int8]  # [move]: in the value
    others: NDArray[np.int32]  # [move, other, 2]: a neighbour, and its change, which may be 0
    energy_reads: NDArray[np.int64]  # [read, 2]: a neighbour and its stride
    energies: NDArray[np.float64]  # the table of a site's share


class Rates(NamedTuple):
    kinetics: Kinetics  # [move]
    schedule: Schedule
    bounds: NDArray[np.float64]  # [list]: no rate in it is higher
    list_of: NDArray[np.uint8]  # [move]
    thinned: bool  # whether some rate is below its bound


def move_by_lists(
    tables: Tables, rates: Rates, states: Values, call: KernelCall, log: Log = NO_LOG
) -> int:
    """Carry states[walker] through one call in place, and return the moves, or STOPPED. The log
    notes each as its site + its number × the number of sites."""
    slots = len(tables.zone) << tables.shift
    lists, codes = Lists.of(slots, len(rates.bounds)), np.empty(slots, np.uint32)
    return _move(tables, rates, states, call, log, lists, codes, uniform_pool(2 + rates.thinned))


@inline
def _file_all(tables: Tables, rates: Rates, lists: Lists, codes: Any, values: Values) -> None:
    for slot in range(len(codes)):
        codes[slot] = tables.first_code[slot & (len(tables.first_code) - 1)]
    for site in range(len(values)):
        steps = tables.reader_steps[tables.zone[site]]
        for reader in range(len(steps)):
            reading = np.uint32((site << tables.shift) + steps[reader])
            codes[reading] += values[site] * tables.reader_strides[reader]
    clear(lists)
    for slot in range(len(codes)):
        append(lists, rates.list_of[tables.move_of[codes[slot]]], slot)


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
    for reader in range(np.uint64(len(steps))):
        slot = np.uint32((np.int64(site) << tables.shift) + steps[reader])
        before = codes[slot]
        codes[slot] = after = np.uint32(before + change * tables.reader_strides[reader])
        old, new = rates.list_of[tables.move_of[before]], rates.list_of[tables.move_of[after]]
        if old != new:
            transfer(lists, old, new, slot)


@kernel
def _move(
    tables: Tables,
    rates: Rates,
    states: Values,
    call: KernelCall,
    log: Log,
    lists: Lists,
    codes: NDArray[np.uint32],
    uniforms: NDArray[np.float64],
) -> int:
    size, events, turn = len(tables.zone), 0, BEFORE_THE_FIRST
    for walker in range(len(states)):
        values = states[walker]
        _file_all(tables, rates, lists, codes, values)
        energy, time, mark = _energy(tables, values), 0.0, 0
        while True:
            turn = next_turn(call, uniforms, turn, events)
            if turn == STOPPED:
                return STOPPED
            draw, rate = np.uint32(turn), total_rate(lists, rates.bounds)
            time += call.stream.waits[draw] / rate
            mark = record_until(call, walker, mark, time, energy / size)
            if time > call.duration:
                break

            which, slot = pick(lists, uniforms[draw] * rate, uniforms[POOL + draw])
            move, site = tables.move_of[codes[slot]], np.uint32(np.int64(slot) >> tables.shift)
            if rates.thinned:
                now = rate_in(rates.schedule, rates.kinetics, move, time)
                if uniforms[2 * POOL + draw] * rates.bounds[which] >= now:
                    continue
            _change(tables, rates, lists, codes, values, site, tables.own_change[move])
            for other in range(np.uint64(tables.others.shape[1])):
                neighbour, change = tables.others[move, other, 0], tables.others[move, other, 1]
                if change:
                    step = tables.steps[tables.zone[site], np.uint32(neighbour)]
                    _change(tables, rates, lists, codes, values, np.uint32(site + step), change)
            energy += rates.kinetics.rises[move]
            events += 1
            if fills(log, events, time, site + np.int64(move) * size, energy / size):
                break
    return events
