"""The n-fold way for spins on a graph, whose couplings are ±J.

A site's *kind* is its spin plus twice its count: the spins that it feels and that are up, after
turning those over whose bond is negative.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall, Schedule
from kmc.kernels.jit import inline, kernel
from kmc.kernels.rates import Graph, Kinetics, rate_in
from kmc.kernels.single_walker import (
    BEFORE_THE_FIRST,
    NO_LOG,
    Lists,
    Log,
    append,
    clear,
    fills,
    next_turn,
    pick_list,
    pick_member,
    record_until,
    total_rate,
    transfer,
    uniform_pool,
)
from kmc.kernels.streams import POOL

Bits = NDArray[np.uint8]


class Kinds(NamedTuple):
    blank: NDArray[np.uint8]  # [site]: its kind with spin 0 and count 0; each degree has its own
    rates: NDArray[np.float64]  # [list]; one more list holds the sites that cannot flip
    list_of: NDArray[np.uint8]  # [kind]
    share: NDArray[np.float64]  # [kind]: of the energy
    change: NDArray[np.float64]  # [kind]: in the energy, if it flips
    unit: float  # the reported energy per unit of those; without a field, they are exact


class Law(NamedTuple):
    """How the rates change in a ramp, where those of the kinds are bounds."""

    schedule: Schedule
    kinetics: Kinetics  # [kind]
    ramps: bool


def kinds(
    blank: Bits,
    rates: NDArray[np.float64],
    share: NDArray[np.float64],
    change: NDArray[np.float64],
    unit: float,
) -> Kinds:
    """The kinds of spin, from the flip rate of each."""
    distinct = np.unique(rates[rates > 0])
    list_of = np.where(rates > 0, np.searchsorted(distinct, rates), len(distinct))
    return Kinds(blank, distinct, list_of.astype(np.uint8), share, change, unit)


def flip_by_lists(
    graph: Graph,
    table: Kinds,
    law: Law,
    negative: Bits,
    states: Bits,
    call: KernelCall,
    log: Log = NO_LOG,
) -> int:
    """Carry states[walker] through one call in place, and return the flips, or STOPPED.

    A state is the spins, followed by its own `negative` bonds if it has any.
    """
    size = len(table.blank)
    lists, kind = Lists.of(size, len(table.rates)), np.empty(size, np.uint8)
    uniforms = uniform_pool(2 + law.ramps)
    return _flip(graph, table, law, negative, states, call, log, lists, kind, uniforms)


@inline
def _file_all(
    graph: Graph, table: Kinds, lists: Lists, kind: Bits, spins: Bits, negative: Bits
) -> float:
    """Fill the lists, and return the energy."""
    size, energy = len(kind), 0.0
    for site in range(size):
        kind[site] = table.blank[site] + spins[site]
    for site in range(size):
        for link in range(graph.first[site], graph.first[site + 1]):
            kind[graph.target[link]] += 2 * (spins[site] ^ negative[graph.bond[link]])
    clear(lists)
    for site in range(size):
        append(lists, table.list_of[kind[site]], site)
        energy += table.share[kind[site]]
    return energy


@inline
def _refile(table: Kinds, lists: Lists, kind: Bits, site: int, step: Any) -> None:
    before = kind[site]
    kind[site] = before + step
    transfer(lists, table.list_of[before], table.list_of[np.uint8(before + step)], site)


@kernel
def _flip(
    graph: Graph,
    table: Kinds,
    law: Law,
    fixed: Bits,
    states: Bits,
    call: KernelCall,
    log: Log,
    lists: Lists,
    kind: Bits,
    uniforms: NDArray[np.float64],
) -> int:
    size, events, turn = len(kind), 0, BEFORE_THE_FIRST
    for walker in range(len(states)):
        spins = states[walker]
        negative = spins[size:] if len(spins) > size else fixed
        energy, time, mark = _file_all(graph, table, lists, kind, spins, negative), 0.0, 0
        while True:
            turn = next_turn(call, uniforms, turn, events)
            if turn == STOPPED:
                return STOPPED
            slot, rate = np.uint32(turn), total_rate(lists, table.rates)
            time += call.stream.waits[slot] / rate
            mark = record_until(call, walker, mark, time, energy * table.unit)
            if time > call.duration:
                break

            which = pick_list(lists, table.rates, uniforms[slot] * rate)
            site = pick_member(lists, which, uniforms[POOL + slot])
            if law.ramps:
                now = rate_in(law.schedule, law.kinetics, kind[site], time)
                if uniforms[2 * POOL + slot] * table.rates[which] >= now:
                    continue
            spin = np.int64(kind[site] & 1)
            energy += table.change[kind[site]]
            _refile(table, lists, kind, site, 1 - 2 * spin)
            for link in range(graph.first[site], graph.first[np.uint32(site + 1)]):
                counted = spin ^ np.int64(negative[graph.bond[link]])
                _refile(table, lists, kind, graph.target[link], 2 - 4 * counted)
            events += 1
            if fills(log, events, time, site, energy * table.unit):
                break

        for each in range(size):
            spins[each] = kind[each] & 1
    return events
