"""The n-fold way (Bortz, Kalos and Lebowitz) for a ring of spins that feel their neighbours.

Sites with the same flip rate share a list. An event picks a list by its total rate and a site in
it at random, then refiles three sites, so its cost does not depend on the size of the ring.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import LANES, aligned, peek, store
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.streams import POOL, refill, uniform

# A site's pattern is its neighbourhood in three bits.
LEFT, CENTRE, RIGHT = 4, 2, 1
_LISTS = 4  # of sites that can flip; one more holds those that cannot


class RingTables(NamedTuple):
    rates: tuple[float, ...]  # [list]
    list_of: NDArray[np.uint8]  # [pattern]
    excited: NDArray[np.int64]  # [pattern]: 1 if the site holds an excitation
    # [five spins around a flip]: what it adds to the length of each list, then to the excitations
    change: NDArray[np.float64]


class _Lists(NamedTuple):
    pattern: NDArray[np.uint8]  # [site]
    place: NDArray[np.uint32]  # [site]: where it stands in `sites`
    sites: NDArray[np.uint32]  # list i starts at i · size
    end: NDArray[np.uint32]  # [list]
    lengths: NDArray[np.float64]  # room to pick one list's length without a branch


def ring_tables(rates: NDArray[np.float64], excited: NDArray[np.int64]) -> RingTables:
    """Tables from the flip rate and the excitation of each of the eight patterns."""
    distinct = np.unique(rates[rates > 0])
    if len(distinct) > _LISTS:
        raise ValueError(f"a ring may have at most {_LISTS} different positive flip rates")
    list_of = np.where(rates > 0, np.searchsorted(distinct, rates), _LISTS).astype(np.uint8)

    windows = np.arange(32)[:, None]
    before, after = ((spins >> np.arange(3)) & 7 for spins in (windows, windows ^ CENTRE << 1))
    counted = np.column_stack([list_of[:, None] == np.arange(_LISTS), excited]).astype(float)
    change = counted[after].sum(axis=1) - counted[before].sum(axis=1)
    padded = np.pad(distinct, (0, _LISTS - len(distinct)))
    return RingTables(tuple(padded.tolist()), list_of, excited, change)


def flip_rings(tables: RingTables, spins: NDArray[np.uint8], leg: Leg) -> int:
    """Carry spins[walker, site] through one leg in place, recording the number of excitations.
    Returns the number of flips, or STOPPED."""
    size = spins.shape[1]
    lists = _Lists(
        np.empty(size, np.uint8),
        np.empty(size, np.uint32),
        np.empty((_LISTS + 1) * size, np.uint32),
        np.empty(_LISTS + 1, np.uint32),
        np.empty(_LISTS),
    )
    return _flip_rings(tables, spins, leg, lists, aligned(2 * POOL, np.float64))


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
def _refile(tables: RingTables, lists: _Lists, site: Any, bit: int) -> None:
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


@kernel
def _flip_rings(
    tables: RingTables,
    spins: NDArray[np.uint8],
    leg: Leg,
    lists: _Lists,
    uniforms: NDArray[np.float64],
) -> int:
    size, lengths = spins.shape[1], lists.lengths
    events, used = 0, POOL
    for walker in range(len(spins)):
        excitations = float(_file_all(tables, lists, spins[walker]))
        # The lists' lengths are followed in registers too, so that the next event need not wait
        # for the lists to be refiled.
        n_0, n_1 = float(lists.end[0]), float(lists.end[1] - size)
        n_2, n_3 = float(lists.end[2] - 2 * size), float(lists.end[3] - 3 * size)
        time, mark = 0.0, 0
        while True:
            if used == POOL:  # random numbers are made on SIMD lanes and spent one by one
                if events > peek(leg.limit):
                    return STOPPED
                refill(leg.stream)
                for start in range(0, 2 * POOL, LANES):
                    store(uniforms, start, uniform(leg.stream))
                used = 0
            slot = np.uint32(used)
            used += 1

            up_to_0 = tables.rates[0] * n_0
            up_to_1 = tables.rates[1] * n_1 + up_to_0
            up_to_2 = tables.rates[2] * n_2 + up_to_1
            total = tables.rates[3] * n_3 + up_to_2
            time += leg.stream.waits[slot] / total
            while leg.marks[mark] < time:
                leg.record[walker, leg.column + mark] = excitations
                mark += 1
            if time > leg.duration:
                break

            choice = uniforms[slot] * total
            which = int(choice >= up_to_0) + int(choice >= up_to_1) + int(choice >= up_to_2)
            lengths[0], lengths[1], lengths[2], lengths[3] = n_0, n_1, n_2, n_3
            length = lengths[np.uint32(which)]
            site = lists.sites[np.uint32(which * size + int(uniforms[POOL + slot] * length))]
            left = np.uint32(site - 1 if site else size - 1)
            right = np.uint32(site + 1 if site + 1 < size else 0)
            change = tables.change[lists.pattern[left] << 2 | lists.pattern[right]]
            n_0, n_1, n_2, n_3 = n_0 + change[0], n_1 + change[1], n_2 + change[2], n_3 + change[3]
            excitations += change[_LISTS]
            _refile(tables, lists, site, CENTRE)
            _refile(tables, lists, left, RIGHT)
            _refile(tables, lists, right, LEFT)
            events += 1

        for site in range(size):
            spins[walker, site] = lists.pattern[site] >> 1 & 1
    return events
