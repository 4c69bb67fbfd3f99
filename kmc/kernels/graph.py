"""Who feels whom, in a system of spins."""

from typing import NamedTuple, Self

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


class Log(NamedTuple):
    """Room for the flips of a single walker, who stops when it is full. It may be empty."""

    times: NDArray[np.float64]
    sites: NDArray[np.int64]
    energies: NDArray[np.float64]

    @classmethod
    def of(cls, length: int) -> Self:
        return cls(np.empty(length), np.empty(length, np.int64), np.empty(length))


NO_LOG = Log.of(0)


@inline
def fills(log: Log, number: int, time: float, site: int, energy: float) -> bool:
    """Notes the flip of that number, from 1, and says whether it was the last that fits."""
    if not len(log.times):
        return False
    log.times[number - 1], log.sites[number - 1], log.energies[number - 1] = time, site, energy
    return number == len(log.times)


@inline
def refill_pools(stream: Stream, uniforms: NDArray[np.float64]) -> None:
    """Random numbers are made on SIMD lanes, and spent one by one."""
    refill(stream)
    for start in range(0, len(uniforms), LANES):
        store(uniforms, start, uniform(stream))


def uniform_pool(per_event: int) -> NDArray[np.float64]:
    return np.empty(per_event * POOL)
