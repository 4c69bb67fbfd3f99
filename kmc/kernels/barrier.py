"""Paths of a two-level system's barrier alone, with the level integrated along each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.alias import AliasTables, draw
from kmc.kernels.functions import decay
from kmc.kernels.jit import kernel
from kmc.kernels.lanes import (
    LANES,
    as_bits,
    count_bits,
    fill,
    gather,
    lane_numbers,
    load,
    peek,
    scatter,
    store,
    where,
)
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.streams import exponential


class BarrierTables(NamedTuple):
    values: AliasTables  # one row: the weights of the barrier's values
    holding_time: float  # mean time between two draws of the barrier
    k: NDArray[np.float64]  # [value]: the rate at which the level relaxes


class Twins(NamedTuple):
    """Pairs of paths that start at different barriers and share every later draw.

    Arrays are indexed [twin, sample], and padded to a multiple of LANES samples.
    """

    samples: int
    start: NDArray[np.int64]
    weight: NDArray[np.float64]
    final: NDArray[np.float64]  # output: G at the last mark


@kernel
def relax(tables: BarrierTables, twins: Twins, leg: Leg) -> int:
    """Record Σ weight · G over the twins at each mark, with G = exp(−∫k dt) along the path.

    Returns how often the first twin's barrier changed, or STOPPED.
    """
    second = twins.start.shape[1]
    values = float(len(tables.k))
    switches = draws = 0
    for first in range(0, twins.samples, LANES):
        sample = first + lane_numbers()
        barrier = load(twins.start, first)
        k_a, k_b = gather(tables.k, barrier), gather(tables.k, load(twins.start, second + first))
        parting = exponential(leg.stream) * tables.holding_time
        parting = where(sample < twins.samples, parting, np.inf)

        # `shared` is ∫k from the twins' first draw to `last`, the time of their latest.
        shared, k, last, following = fill(0.0), fill(0.0), fill(0.0), parting
        for index in range(len(leg.marks) - 1):
            mark = leg.marks[index]
            while as_bits(following < mark):
                due = following < mark
                drawn = where(due, draw(tables.values, 0, values, leg.stream), barrier)
                switches += count_bits(as_bits(drawn != barrier))
                shared = where(due, shared + k * (following - last), shared)
                barrier, k = drawn, where(due, gather(tables.k, drawn), k)
                last = where(due, following, last)
                wait = exponential(leg.stream) * tables.holding_time
                following = where(due, following + wait, following)
                draws += LANES
                if draws > peek(leg.limit):
                    return STOPPED

            together, apart = shared + k * (mark - last), where(parting < mark, parting, mark)
            G_a, G_b = decay(together + k_a * apart), decay(together + k_b * apart)
            total = load(twins.weight, first) * G_a + load(twins.weight, second + first) * G_b
            scatter(leg.record, sample * leg.record.shape[1] + (leg.column + index), total)
            store(twins.final, first, G_a)
            store(twins.final, second + first, G_b)
    return switches
