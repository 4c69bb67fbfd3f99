"""The step of a two-level system with two barriers. Its four states need no lookup in memory."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.lanes import anywhere, lookup, where
from kmc.kernels.streams import SPARE, Stream, uniform
from kmc.kernels.walk import Moment, Step, step_for

_LEVEL, _BARRIER = 1, 2  # the two bits of a state


class TwoLevelTables(NamedTuple):
    lifetime: tuple[float, ...]
    # The chance that a jump changes the level, not the barrier, is (whole + fraction) / SPARE.
    flip_whole: tuple[int, ...]
    flip_fraction: tuple[float, ...]


def two_level_tables(rates: NDArray[np.float64]) -> TwoLevelTables:
    """Tables for the 4×4 matrix rates[from, to]."""
    state, total = np.arange(4), rates.sum(axis=1)
    chance = np.divide(rates[state, state ^ _LEVEL], total, out=np.zeros(4), where=total > 0)
    fraction, whole = np.modf(chance * SPARE)
    with np.errstate(divide="ignore", over="ignore"):
        return TwoLevelTables(
            *(tuple(x.tolist()) for x in (1 / total, whole.astype(int), fraction))
        )


@step_for(TwoLevelTables)
def _step(tables: TwoLevelTables, now: Moment, stream: Stream) -> Step:
    state, spare = now.state, now.spare
    # The spare bits settle nearly every choice. Only a tie needs a second random number.
    whole = lookup(tables.flip_whole, state)
    if anywhere(spare == whole):
        whole += where(uniform(stream) < lookup(tables.flip_fraction, state), 1, 0)
    flip = spare < whole
    return lookup(tables.lifetime, state), state ^ where(flip, _LEVEL, _BARRIER), flip
