"""A whole rule, asked once."""

import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kmc.errors import InputError
from kmc.models.own.code import place_of
from kmc.models.own.start import OwnStart
from kmc.models.rounding import MAX_RATE
from kmc.models.rules.answers import tabulated_proposals, tabulated_quantity
from kmc.models.rules.balance import can_always_flip, imbalance
from kmc.models.rules.hard_core import between_allowed, split_off_forbidden
from kmc.models.rules.in_lists import MAX_SLOTS, slots_of
from kmc.models.rules.moves import (
    MAX_ENTRIES,
    MAX_ENTRIES_IN_ALL,
    MoveTable,
    NeighbourhoodTooWide,
    move_table,
    pieces_of,
)
from kmc.models.rules.questions import spelled
from kmc.models.rules.tables import Table, Torus

MAX_VALUES = 64


class Tabulated(NamedTuple):
    moves: MoveTable
    imbalance: str | None = None  # a move that breaks detailed balance, in words
    always_flips: bool = False
    forbidden: Table | None = None  # where a site's energy is inf
    start: OwnStart | None = None  # if its equilibrium is what it reaches from there


def checked_values(given: Any, owner: str) -> tuple[Any, ...]:
    try:
        values = tuple(given)
        distinct = len(set(values)) == len(values) and not isinstance(given, set | frozenset)
    except TypeError:
        values, distinct = (), False
    if not (distinct and 2 <= len(values) <= MAX_VALUES):
        raise InputError(
            f"{owner}.values = {reprlib.repr(given)} is not allowed; give a tuple of 2 to "
            f"{MAX_VALUES} different ones, such as (0, 1)"
        )
    return values


def tabulate(
    values: tuple[Any, ...],
    energy: Callable[..., Any],
    proposals: Callable[..., Any],
    torus: Torus,
    alpha: float,
) -> Tabulated:
    names, owner = tuple(map(repr, values)), getattr(proposals, "__qualname__", "proposals")
    shares = tabulated_quantity(energy, values, torus, is_energy=True)
    if np.isinf(shares.entries).all():
        raise InputError(
            f"the energy is inf in every configuration ({place_of(energy)}); allow some"
        )
    shares, forbidden = split_off_forbidden(shares)
    try:
        pieces, laws = pieces_of(tabulated_proposals(proposals, values, torus))
        if forbidden:
            pieces = between_allowed(pieces, forbidden, len(values), torus)
        if not pieces:
            wanted = "is allowed" if forbidden else "changes anything"
            raise InputError(
                f"{owner} never yields a move that {wanted} ({place_of(proposals)}), so the "
                "lattice would stand still; loosen its conditions"
            )
        moves = move_table(names, shares, pieces, laws, torus)
        unbalanced = imbalance(names, pieces, laws, torus)
    except NeighbourhoodTooWide as fault:
        (sites,) = fault.args
        raise InputError(
            f"{owner} ({place_of(proposals)}) needs too large a table: a move's rate and its "
            f"change in the energy ({place_of(energy)}) depend on the {len(sites)} sites "
            f"{', '.join(map(spelled, sites))}, and a move may have {MAX_ENTRIES:,} "
            f"configurations, and all together {MAX_ENTRIES_IN_ALL:,}. Use fewer values or "
            "moves, or a shorter range"
        ) from None
    if slots_of(moves, torus) > MAX_SLOTS:
        most = MAX_SLOTS * torus.sites // slots_of(moves, torus)
        raise InputError(
            f"with {len(moves.channels)} moves at each site, this lattice may have {most:,} sites, "
            f"not {torus.sites:,}; lower model.size"
        )
    if (fastest := alpha * moves.rates.max()) > MAX_RATE:
        raise InputError(
            f"model.alpha times the rule's highest rate is {fastest:g}, and the limit is "
            f"{MAX_RATE:g}; change the unit of time"
        )
    return Tabulated(moves, unbalanced, can_always_flip(pieces, len(values)), forbidden)
