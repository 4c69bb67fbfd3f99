"""The steps that the kernels share which follow one walker at a time."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.jit import inline
from kmc.kernels.lanes import LANES, peek, store
from kmc.kernels.streams import POOL, refill, uniform

BEFORE_THE_FIRST = POOL - 1  # a turn after which the pools are filled


def uniform_pool(per_event: int) -> NDArray[np.float64]:
    return np.empty(per_event * POOL)


@inline
def next_turn(call: KernelCall, uniforms: NDArray[np.float64], turn: int, events: int) -> int:
    """Where the next event finds its wait and its uniforms, or STOPPED if the events are past their
    limit. Random numbers are made on SIMD lanes, a pool at a time, and spent one by one."""
    if turn + 1 < POOL:
        return turn + 1
    if events > peek(call.limit):
        return STOPPED
    refill(call.stream)
    for start in range(0, len(uniforms), LANES):
        store(uniforms, start, uniform(call.stream))
    return 0


@inline
def record_until(call: KernelCall, walker: int, mark: int, time: float, value: Any) -> int:
    """Notes the value at each mark before that time, and returns the next mark."""
    while call.marks[mark] < time:
        call.record[walker, call.column + mark] = value
        mark += 1
    return mark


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
