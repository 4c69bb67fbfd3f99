"""The step of a two-level system with two barriers. Its four states need no lookup in memory."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline
from kmc.kernels.lanes import Floats, Integers, Mask, where
from kmc.kernels.streams import Stream, exponential, uniform
from kmc.kernels.walk import step_for

_LEVEL, _BARRIER = 1, 2  # the two bits of a state


class TwoLevelTables(NamedTuple):
    lifetime: tuple[float, ...]
    flip_chance: tuple[float, ...]  # that the next jump changes the level, not the barrier


def two_level_tables(rates: NDArray[np.float64]) -> TwoLevelTables:
    """Tables for the 4×4 matrix rates[from, to]."""
    state, total = np.arange(4), rates.sum(axis=1)
    chance = np.divide(rates[state, state ^ _LEVEL], total, out=np.zeros(4), where=total > 0)
    with np.errstate(divide="ignore", over="ignore"):
        return TwoLevelTables(tuple((1 / total).tolist()), tuple(chance.tolist()))


@inline
def _of_state(table: tuple[float, ...], state: Integers) -> Floats:
    ground = (state & _LEVEL) == 0
    first_barrier = (state & _BARRIER) == 0
    return where(
        first_barrier, where(ground, table[0], table[1]), where(ground, table[2], table[3])
    )


@step_for(TwoLevelTables)
def _step(tables: TwoLevelTables, state: Integers, stream: Stream) -> tuple[Floats, Integers, Mask]:
    wait = exponential(stream) * _of_state(tables.lifetime, state)
    flip = uniform(stream) < _of_state(tables.flip_chance, state)
    return wait, state ^ where(flip, _LEVEL, _BARRIER), flip
