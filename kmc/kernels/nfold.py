"""The n-fold way (Bortz, Kalos and Lebowitz), for spins whose rates take a few values.

Sites with the same flip rate share a list. An event picks a list by its total rate and a site in it
at random, then refiles the sites that feel it, so its cost does not depend on the system's size.

A site's *kind* is its spin plus twice its count: the spins that it feels and that are up, after
turning those over whose bond is negative.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.graph import NO_LOG, Graph, Log, fills, refill_pools, uniform_pool
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import peek
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.streams import POOL
from kmc.kernels.thinning import flip_is_kept
from kmc.protocol import Course

Bits = NDArray[np.uint8]


class Kinds(NamedTuple):
    blank: NDArray[np.uint8]  # [site]: its kind with spin 0 and count 0; each degree has its own
    rates: NDArray[np.float64]  # [list]; one more list holds the sites that cannot flip
    list_of: NDArray[np.uint8]  # [kind]
    share: NDArray[np.float64]  # [kind]: of the energy
    change: NDArray[np.float64]  # [kind]: in the energy, if it flips
    unit: float  # the reported energy per unit of those, which are whole or half numbers


class Law(NamedTuple):
    """How the rates change in a ramp, where those of the kinds are bounds."""

    course: Course
    metropolis: bool
    strength: float  # the energy per unit of a kind's `change`


class _Lists(NamedTuple):
    kind: NDArray[np.uint8]  # [site]
    place: NDArray[np.uint32]  # [site]: where it stands in `sites`
    sites: NDArray[np.uint32]  # list i starts at i · size
    end: NDArray[np.uint32]  # [list]
    up_to: NDArray[np.float64]  # [list]: the total rate of it and those before


def kinds(
    blank: Bits,
    rates: NDArray[np.float64],
    share: NDArray[np.float64],
    change: NDArray[np.float64],
    unit: float,
) -> Kinds:
    """From the flip rate of each kind."""
    distinct = np.unique(rates[rates > 0])
    list_of = np.where(rates > 0, np.searchsorted(distinct, rates), len(distinct))
    return Kinds(blank, distinct, list_of.astype(np.uint8), share, change, unit)


def flip_by_lists(
    graph: Graph, table: Kinds, law: Law, negative: Bits, states: Bits, leg: Leg, log: Log = NO_LOG
) -> int:
    """Carry states[walker] through one leg in place, and return the flips, or STOPPED.

    A state is the spins, followed by its own `negative` bonds if it has any.
    """
    size, count = len(table.blank), len(table.rates) + 1
    lists = _Lists(
        np.empty(size, np.uint8),
        np.empty(size, np.uint32),
        np.empty(count * size, np.uint32),
        np.empty(count, np.uint32),
        np.empty(count),
    )
    return _flip(
        graph, table, law, negative, states, leg, log, lists, uniform_pool(2 + law.course.ramps)
    )


@inline
def _append(lists: _Lists, which: int, site: int) -> None:
    place = lists.end[which]
    lists.sites[place] = site
    lists.place[site] = place
    lists.end[which] = place + 1


@inline
def _file_all(graph: Graph, table: Kinds, lists: _Lists, spins: Bits, negative: Bits) -> float:
    """Fill the lists, and return the energy."""
    size, energy = len(lists.kind), 0.0
    for site in range(size):
        lists.kind[site] = table.blank[site] + spins[site]
    for site in range(size):
        for link in range(graph.first[site], graph.first[site + 1]):
            lists.kind[graph.feeler[link]] += 2 * (spins[site] ^ negative[graph.bond[link]])
    for which in range(len(lists.end)):
        lists.end[which] = which * size
    for site in range(size):
        _append(lists, table.list_of[lists.kind[site]], site)
        energy += table.share[lists.kind[site]]
    return energy


@inline
def _refile(table: Kinds, lists: _Lists, site: int, step: Any) -> None:
    before = lists.kind[site]
    lists.kind[site] = before + step
    old, new = table.list_of[before], table.list_of[np.uint8(before + step)]
    last = np.uint32(lists.end[old] - 1)
    filler, hole = lists.sites[last], lists.place[site]
    lists.sites[hole] = filler
    lists.place[filler] = hole
    lists.end[old] = last
    _append(lists, new, site)


@kernel
def _flip(
    graph: Graph,
    table: Kinds,
    law: Law,
    fixed: Bits,
    states: Bits,
    leg: Leg,
    log: Log,
    lists: _Lists,
    uniforms: NDArray[np.float64],
) -> int:
    size, events, used = len(lists.kind), 0, POOL
    for walker in range(len(states)):
        spins = states[walker]
        negative = spins[size:] if len(spins) > size else fixed
        energy, time, mark = _file_all(graph, table, lists, spins, negative), 0.0, 0
        while True:
            if used == POOL:
                if events > peek(leg.limit):
                    return STOPPED
                refill_pools(leg.stream, uniforms)
                used = 0
            slot, rate = np.uint32(used), 0.0
            used += 1
            for each in range(len(table.rates)):
                rate += table.rates[each] * (np.int64(lists.end[each]) - each * size)
                lists.up_to[each] = rate
            time += leg.stream.waits[slot] / rate
            while leg.marks[mark] < time:
                leg.record[walker, leg.column + mark] = energy * table.unit
                mark += 1
            if time > leg.duration:
                break

            choice, which = uniforms[slot] * rate, 0
            for each in range(len(table.rates) - 1):
                which += choice >= lists.up_to[each]
            length = np.int64(lists.end[np.uint32(which)]) - which * size
            site = lists.sites[np.uint32(which * size + int(uniforms[POOL + slot] * length))]
            if law.course.start != law.course.end:
                rise, luck = (
                    law.strength * table.change[lists.kind[site]],
                    uniforms[2 * POOL + slot],
                )
                if not flip_is_kept(law.course, law.metropolis, rise, time, luck):
                    continue
            spin = np.int64(lists.kind[site] & 1)
            energy += table.change[lists.kind[site]]
            _refile(table, lists, site, 1 - 2 * spin)
            for link in range(graph.first[site], graph.first[np.uint32(site + 1)]):
                counted = spin ^ np.int64(negative[graph.bond[link]])
                _refile(table, lists, graph.feeler[link], 2 - 4 * counted)
            events += 1
            if fills(log, events, time, site, energy * table.unit):
                break

        for each in range(size):
            spins[each] = lists.kind[each] & 1
    return events
