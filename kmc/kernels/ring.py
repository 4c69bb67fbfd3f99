"""The n-fold way (Bortz, Kalos and Lebowitz) for a ring of spins that feel their neighbours.

Sites with the same flip rate share a list. An event picks a list by its total rate and a site in
it at random, then refiles three sites, so its cost does not depend on the size of the ring.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import LANES, aligned, peek, store
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.streams import exponential, uniform

# A site's pattern is its neighbourhood in three bits.
LEFT, CENTRE, RIGHT = 4, 2, 1
_LISTS = 4  # of sites that can flip; one more holds those that cannot


class RingTables(NamedTuple):
    rates: tuple[float, ...]  # [list]
    list_of: NDArray[np.uint8]  # [pattern]
    excited: NDArray[np.int64]  # [pattern]: 1 if the site holds an excitation
    gain: NDArray[np.int64]  # [pattern]: the excitations that flipping the site adds


class _Lists(NamedTuple):
    pattern: NDArray[np.uint8]  # [site]
    place: NDArray[np.uint32]  # [site]: where it stands in `sites`
    sites: NDArray[np.uint32]  # list i starts at i · size
    end: NDArray[np.uint32]  # [list]


def ring_tables(rates: NDArray[np.float64], excited: NDArray[np.int64]) -> RingTables:
    """Tables from the flip rate and the excitation of each of the eight patterns."""
    distinct = np.unique(rates[rates > 0])
    if len(distinct) > _LISTS:
        raise ValueError(f"a ring may have at most {_LISTS} different positive flip rates")
    list_of = np.where(rates > 0, np.searchsorted(distinct, rates), _LISTS).astype(np.uint8)

    def around(pattern: int) -> int:  # on the site and its neighbours, with 0 further out
        return int(excited[pattern >> 1] + excited[pattern] + excited[pattern << 1 & 7])

    gain = np.array([around(pattern ^ CENTRE) - around(pattern) for pattern in range(8)])
    padded = np.pad(distinct, (0, _LISTS - len(distinct)))
    return RingTables(tuple(padded.tolist()), list_of, excited, gain)


def flip_rings(tables: RingTables, spins: NDArray[np.uint8], leg: Leg) -> int:
    """Carry spins[walker, site] through one leg in place, recording the number of excitations.
    Returns the number of flips, or STOPPED."""
    size = spins.shape[1]
    lists = _Lists(
        np.empty(size, np.uint8),
        np.empty(size, np.uint32),
        np.empty((_LISTS + 1) * size, np.uint32),
        np.empty(_LISTS + 1, np.uint32),
    )
    return _flip_rings(tables, spins, leg, lists, aligned(3 * LANES, np.float64))


@inline
def _append(lists: _Lists, which: int, site: int) -> None:
    place = lists.end[which]
    lists.sites[place] = site
    lists.place[site] = place
    lists.end[which] = place + 1


@inline
def _file_all(tables: RingTables, lists: _Lists, spins: NDArray[np.uint8]) -> int:
    """Fill the lists, and count the excitations."""
    size, excitations = len(spins), 0
    for which in range(_LISTS + 1):
        lists.end[which] = which * size
    pattern = 2 * spins[size - 1] + spins[0]
    for site in range(size):
        pattern = (2 * pattern + spins[site + 1 if site + 1 < size else 0]) & 7
        lists.pattern[site] = pattern
        _append(lists, tables.list_of[pattern], site)
        excitations += tables.excited[pattern]
    return excitations


@inline
def _refile(tables: RingTables, lists: _Lists, site: int, bit: int) -> None:
    before = lists.pattern[site]
    after = np.uint8(before ^ bit)
    lists.pattern[site] = after
    old, new = tables.list_of[before], tables.list_of[after]
    if bit == CENTRE or old != new:  # for a neighbour, each model nearly always goes one way
        last = np.uint32(lists.end[old] - 1)
        filler, hole = lists.sites[last], lists.place[site]
        lists.sites[hole] = filler
        lists.place[filler] = hole
        lists.end[old] = last
        _append(lists, new, site)


@inline
def _length(lists: _Lists, which: int, size: int) -> int:
    return int(np.int64(lists.end[which]) - which * size)


@kernel
def _flip_rings(
    tables: RingTables,
    spins: NDArray[np.uint8],
    leg: Leg,
    lists: _Lists,
    noise: NDArray[np.float64],
) -> int:
    size = spins.shape[1]
    events, used = 0, LANES
    for walker in range(len(spins)):
        excitations = _file_all(tables, lists, spins[walker])
        time, mark = 0.0, 0
        while True:
            if used == LANES:  # random numbers are made on SIMD lanes and spent one by one
                store(noise, 0, exponential(leg.stream))
                store(noise, LANES, uniform(leg.stream))
                store(noise, 2 * LANES, uniform(leg.stream))
                used = 0
                if events > peek(leg.limit):
                    return STOPPED
            lane = np.uint32(used)
            used += 1

            up_to_0 = tables.rates[0] * _length(lists, 0, size)
            up_to_1 = tables.rates[1] * _length(lists, 1, size) + up_to_0
            up_to_2 = tables.rates[2] * _length(lists, 2, size) + up_to_1
            total = tables.rates[3] * _length(lists, 3, size) + up_to_2
            time += noise[lane] / total
            while leg.marks[mark] < time:
                leg.record[walker, leg.column + mark] = excitations
                mark += 1
            if time > leg.duration:
                break

            choice = noise[LANES + lane] * total
            which = int(choice >= up_to_0) + int(choice >= up_to_1) + int(choice >= up_to_2)
            offset = int(noise[2 * LANES + lane] * _length(lists, which, size))
            site = lists.sites[np.uint32(which * size + offset)]
            excitations += tables.gain[lists.pattern[site]]
            _refile(tables, lists, site, CENTRE)
            _refile(tables, lists, np.uint32(site - 1 if site else size - 1), RIGHT)
            _refile(tables, lists, np.uint32(site + 1 if site + 1 < size else 0), LEFT)
            events += 1

        for site in range(size):
            spins[walker, site] = lists.pattern[site] >> 1 & 1
    return events
