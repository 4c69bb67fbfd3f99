"""The step of a chain in which a jump lands in any other state with equal chance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.lanes import everywhere, gather, split, where
from kmc.kernels.streams import Stream, uniform
from kmc.kernels.walk import Moment, Step, step_for


class UniformTables(NamedTuple):
    lifetime: NDArray[np.float64]


@step_for(UniformTables)
def _step(tables: UniformTables, now: Moment, stream: Stream) -> Step:
    state = now.state
    lifetime = gather(tables.lifetime, state)
    other, _ = split(uniform(stream) * (len(tables.lifetime) - 1))
    return lifetime, where(other < state, other, other + 1), everywhere()
