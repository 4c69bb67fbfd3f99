"""A rule's table, laid out for the rejection-free kernel."""

import math
from functools import partial

import numpy as np

from kmc.arrays import Array, Indices
from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_lists import Rates, Tables, move_by_lists
from kmc.kernels.schedule import Schedule
from kmc.models.parts.kernels import Dynamics
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.tables import Torus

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
