"""Who feels whom, in a system of spins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline
from kmc.kernels.lanes import LANES, store
from kmc.kernels.streams import POOL, Stream, refill, uniform


class Graph(NamedTuple):
    """The links of spin i are first[i] to first[i + 1]. Each leads to a spin that feels it."""

    first: NDArray[np.uint32]  # [site]
    feeler: NDArray[np.uint32]  # [link]
    bond: NDArray[np.uint32]  # [link]: whose coupling it has


@inline
def refill_pools(stream: Stream, uniforms: NDArray[np.float64]) -> None:
    """Random numbers are made on SIMD lanes, and spent one by one."""
    refill(stream)
    for start in range(0, len(uniforms), LANES):
        store(uniforms, start, uniform(stream))


def uniform_pool(per_event: int) -> NDArray[np.float64]:
    return np.empty(per_event * POOL)
