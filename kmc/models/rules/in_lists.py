"""A rule's table, laid out for the rejection-free kernel."""

import math

import numpy as np

from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_lists import Rates, Tables
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.tables import Torus
from kmc.protocol import Schedule

MAX_SLOTS = 2**24  # sites × channels, which are padded to a power of two
_MAX_LISTS, _MIN_LISTS = 32, 3  # every event adds up their rates
_MAX_PLACES = 2**26  # in all the lists together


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
        np.concatenate([[0], *(each.entries.ravel() for each in tables)]).astype(np.uint32),
        ((steps[:, len(numbers) :] << shift) + channel_of).astype(np.int32, order="C"),
        np.concatenate([each.strides for each in tables]).astype(np.int64),
        steps[:, : len(numbers)].astype(np.int32, order="C"),
        changes[:, 0, 1].astype(np.int8),
        changes[:, 1:].astype(np.int32, order="C"),
        np.column_stack(energy_reads).astype(np.int64, order="C"),
        table.energy.entries.flatten(),
    )


def list_rates(kinetics: Kinetics, schedule: Schedule, slots: int) -> Rates:
    """Each rate has a list. Where that would make too many, those within a factor of 2 share one,
    or of 4, and so on, and the kernel keeps a move with the chance rate/bound."""
    rates = kinetics.fastest(schedule.start, schedule.end)
    most, moving = np.clip(_MAX_PLACES // slots, _MIN_LISTS, _MAX_LISTS), rates > 0
    bounds, which = np.unique(rates[moving], return_inverse=True)
    shared, width = len(bounds) > most, 1
    while len(bounds) > most:
        bins, which = np.unique(np.log2(rates[moving]) // width, return_inverse=True)
        bounds, width = np.zeros(len(bins)), 2 * width
        np.maximum.at(bounds, which, rates[moving])
    list_of = np.full(len(rates), len(bounds), np.uint8)
    list_of[moving] = which
    is_thinned = bool(schedule.ramps or kinetics.drifts or shared)
    return Rates(kinetics, schedule, bounds, list_of, is_thinned)
