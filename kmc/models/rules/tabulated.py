"""A whole rule, asked once."""

import inspect
import math
import reprlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.kernel import Dynamics
from kmc.core.own import OwnStart, place_of
from kmc.core.rounding import MAX_RATE
from kmc.core.tables import Table, Torus
from kmc.errors import InputError
from kmc.kernels.call import Schedule
from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_lists import Rates, Tables, move_by_lists
from kmc.models.rules.balance import can_always_flip, conserved, imbalance
from kmc.models.rules.moves import (
    MAX_ENTRIES,
    MAX_ENTRIES_IN_ALL,
    MoveTable,
    NeighbourhoodTooWide,
    between_allowed,
    move_table,
    pieces_of,
    split_off_forbidden,
)
from kmc.models.rules.questions import spelled, tabulated_proposals, tabulated_quantity
from kmc.models.spins.family import Spins

MAX_SLOTS = 2**24  # sites × channels, which are padded to a power of two
_MAX_LISTS, _MIN_LISTS = 32, 3  # every event adds up their rates
_MAX_PLACES = 2**26  # in all the lists together
# Readers and lists that the loop is compiled for: those of the East ring, and of a ring of spins.
# Each size takes seconds to compile, and larger rules would gain little.
_COMPILED_SIZES = ((2, 2), (3, 4))


def slots_of(table: MoveTable, torus: Torus) -> int:
    return torus.sites << math.ceil(math.log2(len(table.channels)))


def list_tables(table: MoveTable, torus: Torus) -> Tables:
    shift, numbers = math.ceil(math.log2(len(table.channels))), table.neighbours
    tables = [channel.moves for channel in table.channels]
    first_code = np.zeros(2**shift, np.uint32)  # code 0 holds no move
    first_code[: len(tables)] = np.cumsum([1, *(each.entries.size for each in tables[:-1])])
    readers = [torus.opposite(offset) for each in tables for offset in each.offsets]
    channel_of = np.repeat(np.arange(len(tables)), [len(each.offsets) for each in tables])
    zone, steps = torus.steps([*numbers, *readers])

    changed = np.zeros((len(tables), table.after.shape[1]), np.int64)
    for row, channel in zip(changed, table.channels, strict=True):
        row[: len(channel.changed)] = [numbers[site] for site in channel.changed]
    changes = np.stack([changed[table.channel_of], table.after - table.before], axis=-1)
    energy_reads = [numbers[offset] for offset in table.energy.offsets], table.energy.strides
    return Tables(
        zone,
        shift,
        first_code,
        np.concatenate(
            [[0], *(each.entries.ravel() for each in tables)], dtype=np.uint32, casting="unsafe"
        ),
        ((steps[:, len(numbers) :] << shift) + channel_of).astype(np.int32, order="C"),
        np.concatenate([each.strides for each in tables]).astype(np.int64),
        steps[:, : len(numbers)].astype(np.int32, order="C"),
        changes[:, 0, 1].astype(np.int8),
        changes[:, 1:].astype(np.int32, order="C"),
        np.column_stack(energy_reads).astype(np.int64, order="C"),
        table.energy.entries.flatten(),
    )


def _rates_in_lists(rates: Array, slots: int) -> tuple[Array, Indices, bool]:
    """Each rate has a list. Where that would make too many, those within a factor of 2 share one,
    or of 4, and so on, and the kernel keeps a move with the chance rate/bound.

    Returns the bounds, the list of each rate above 0, and whether some rates share one.
    """
    most, moving = np.clip(_MAX_PLACES // slots, _MIN_LISTS, _MAX_LISTS), rates > 0
    bounds, which = np.unique(rates[moving], return_inverse=True)
    shared, width = len(bounds) > most, 1
    while len(bounds) > most:
        bins, which = np.unique(np.log2(rates[moving]) // width, return_inverse=True)
        bounds, width = np.zeros(len(bins)), 2 * width
        np.maximum.at(bounds, which, rates[moving])
    return bounds, which, shared


def _for_its_sizes(tables: Tables, bounds: Array) -> tuple[Tables, Array | tuple[float, ...]]:
    """Tuples of the next size that is compiled for, if there is one. The readers that pad them read
    nothing, and the lists stay empty."""
    readers, lists = len(tables.reader_strides), len(bounds)
    for most_readers, most_lists in _COMPILED_SIZES:
        if readers <= most_readers and lists <= most_lists:
            more = (0, most_readers - readers)
            tables = tables._replace(
                reader_steps=np.pad(tables.reader_steps, ((0, 0), more)),
                reader_strides=tuple(np.pad(tables.reader_strides, more).tolist()),
            )
            return tables, tuple(np.pad(bounds, (0, most_lists - lists)).tolist())
    return tables, bounds


def by_lists(tables: Tables, kinetics: Kinetics, schedule: Schedule) -> Dynamics:
    rates = kinetics.fastest(schedule.start, schedule.end)
    bounds, which, is_shared = _rates_in_lists(rates, len(tables.zone) << tables.shift)
    is_thinned = bool(schedule.ramps or kinetics.drifts or is_shared)
    is_simple = not (is_thinned or tables.shift or tables.others.size)
    tables, padded = _for_its_sizes(tables, bounds) if is_simple else (tables, bounds)
    list_of_move = np.full(len(rates), len(padded), np.uint8)
    list_of_move[rates > 0] = which
    listed = Rates(kinetics, schedule, padded, list_of_move[tables.move_of], is_thinned)
    return partial(move_by_lists, tables, listed)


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


GIVE_A_START = "def initial(self, rng) gives a start of your own"


def has_initial(cls: type) -> bool:
    """A method of that name that takes `at` is a quantity, like any other."""
    method = inspect.getattr_static(cls, "initial", None)
    return inspect.isfunction(method) and list(inspect.signature(method).parameters)[1:] == ["rng"]


def _as_indices(values: tuple[Any, ...], torus: Torus, given: Any) -> Spins:
    lattice = given if isinstance(given, np.ndarray) else np.array(given, object)
    if lattice.shape not in (torus.shape, (torus.sites,)):
        raise ValueError(f"Return each site's value, in an array of shape {torus.shape}")
    indices = np.full(torus.sites, len(values), np.uint8)
    for index, value in enumerate(values):
        indices[lattice.ravel() == value] = index
    if indices.max() == len(values):
        unknown = lattice.ravel().tolist()[indices.argmax()]
        raise ValueError(f"It holds {unknown!r}; use only the values {reprlib.repr(values)}")
    return indices


def _require_allowed(forbidden: Table, torus: Torus, lattices: Spins) -> None:
    for _, site in np.argwhere(forbidden.everywhere(lattices, torus))[:1]:
        place = ", ".join(map(str, np.unravel_index(site, torus.shape)))
        raise ValueError(f"The energy of its site [{place}] is inf; return one that is allowed")


def own_start(
    initial: Callable[[Any], Any], values: tuple[Any, ...], forbidden: Table | None, torus: Torus
) -> OwnStart:
    """One that draws nothing keeps none of the user's code."""
    check = partial(_require_allowed, forbidden, torus) if forbidden else None
    start = OwnStart(initial, partial(_as_indices, values, torus), check)
    return start if start.is_random else OwnStart.always(start.example)


def uniform_start(tabulated: Tabulated, torus: Torus, owner: str) -> OwnStart:
    """For a hard core without `initial`, whose allowed lattices cannot be drawn at random."""
    forbidden, count = tabulated.forbidden, len(tabulated.moves.names)
    assert forbidden is not None
    allowed = (v for v in range(count) if not forbidden.at(dict.fromkeys(forbidden.offsets, v)))
    if (value := next(allowed, None)) is None:
        cause = "it forbids every lattice of one value"
    elif number := conserved(tabulated.moves, torus):
        cause = f"it conserves {number}"
    else:
        return OwnStart.always(np.full(torus.sites, value, np.uint8))
    raise InputError(
        f"{owner} forbids some configurations, so a lattice this large must settle from an allowed "
        f"one, and none can be chosen for it: {cause}. {GIVE_A_START}; add that"
    )
