"""What a rule's table shows about its equilibrium: detailed balance, and conserved numbers."""

import math
from collections import defaultdict
from itertools import product

import numpy as np
from scipy import linalg

from kmc.arrays import Array
from kmc.models.rounding import Scales, with_ties
from kmc.models.rules.answers import Shifts
from kmc.models.rules.moves import MAX_ENTRIES, MoveTable, NeighbourhoodTooWide, Piece
from kmc.models.rules.questions import listed
from kmc.models.rules.tables import Offset, Table, Torus, all_offsets

_EQUAL = 1e-9  # rates or barriers that differ by less than this share do so by rounding


def _described(laws: Array, tables: list[Table], values: dict[Offset, int]) -> str:
    found = [laws[law] for table in tables if (law := table.at(values))]
    parts = [
        f"the rate {rate:g} and the barrier {top:g}" if top else f"the rate {rate:g}"
        for rate, top in found
    ]
    return "has " + ", plus ".join(parts) if parts else "is not proposed"


def imbalance(names: tuple[str, ...], pieces: list[Piece], laws: Array, torus: Torus) -> str | None:
    """A move whose reverse has another rate or barrier, in words.

    Several sites may propose one move, so their rates are added. No sum of rates over other
    barriers can make up for one at every temperature, so each barrier must balance by itself.
    """
    count, proposed = len(names), defaultdict[Shifts, list[Table]](list)
    for piece in pieces:
        for view in piece.centred(torus):
            proposed[view.shifts].append(view.laws)
    rates, barriers = laws.T
    barriers = with_ties(barriers, Scales.of_sums(barriers).tie(), _EQUAL)
    for shifts, forth in list(proposed.items()):
        reverse = tuple((site, count - shift) for site, shift in shifts)
        back = [table.after(dict(shifts)) for table in proposed[reverse]]
        offsets = all_offsets([*forth, *back], *dict(shifts))
        if count ** len(offsets) > MAX_ENTRIES:
            raise NeighbourhoodTooWide(offsets)
        nothing = np.zeros((count,) * len(offsets))
        forth_laws, back_laws = ([table.over(offsets) for table in side] for side in (forth, back))
        for barrier in (barriers[law] for law in forth_laws):
            ours, theirs = (
                sum((rates[law] * (barriers[law] == barrier) for law in side), nothing)
                for side in (forth_laws, back_laws)
            )
            for place in np.argwhere(ours > (1 + _EQUAL) * theirs)[:1].tolist():
                values = dict(zip(offsets, place, strict=True))
                changes = {site: (values[site] + shift) % count for site, shift in shifts}
                return (
                    f"where {listed(values, names)}, the move to {listed(changes, names)} "
                    f"{_described(laws, forth, values)}, and its reverse "
                    f"{_described(laws, back, values)}"
                )
    return None


def _conserved_weights(table: MoveTable, signs: tuple[int, ...]) -> Array:
    """[sum, value]: weights whose sum over the lattice no move changes, if the weight of a site is
    also multiplied by those signs for each step along the axes. The first value weighs nothing."""
    gains = np.zeros((len(table.rates), len(table.names)))
    for number, channel in enumerate(table.channels):
        moves = 1 + np.flatnonzero(table.channel_of[1:] == number)
        for column, site in enumerate(channel.changed):
            sign = np.prod(np.power(signs, np.abs(site)))
            gains[moves, table.after[moves, column]] += sign
            gains[moves, table.before[moves, column]] -= sign
    return np.asarray(linalg.null_space(np.unique(gains[:, 1:], axis=0)).T)


def conserved(table: MoveTable, torus: Torus) -> str | None:
    """A number that no move changes, in words."""
    if not table.rises.any():
        return "its energy"
    for signs in product((1, -1) if torus.side % 2 == 0 else (1,), repeat=torus.dimension):
        if len(weights := _conserved_weights(table, signs)):
            counted = np.flatnonzero(np.abs(weights).max(axis=0) > _EQUAL)
            names = " and ".join(table.names[1 + value] for value in counted)
            if -1 in signs:
                return f"a difference between alternate sites, in how many have the value {names}"
            if len(counted) == len(weights):
                return f"how many sites have the value{'s' * (len(counted) > 1)} {names}"
            return f"a weighted count of the values {names}"
    return None


def can_always_flip(pieces: list[Piece], count: int) -> bool:
    """Whether any site can reach any value by itself, so that nothing is blocked or conserved."""
    free = (piece for piece in pieces if len(piece.shifts) == 1 and piece.laws.entries.all())
    return math.gcd(count, *(piece.shifts[0][1] for piece in free)) == 1
