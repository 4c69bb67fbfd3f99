"""The step of any sparse chain: Walker's alias method, at a cost independent of the degree."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.functions import to_float
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import Integers, everywhere, gather, split, where
from kmc.kernels.streams import Stream, uniform
from kmc.kernels.walk import Moment, Step, step_for

_LOW_HALF = (1 << 32) - 1


class AliasTables(NamedTuple):
    lifetime: NDArray[np.float64]  # [state]
    row: NDArray[np.int64]  # [state]: its first slot in the high half, its slots in the low half
    keep: NDArray[np.float64]  # [slot]: the chance of the slot's own target, not its alias
    targets: NDArray[np.int64]  # [slot]: the alias in the high half, the target in the low half


def alias_tables(rates: Any) -> AliasTables:
    """Tables for a CSR matrix of positive rates, indexed [from, to]."""
    total = np.asarray(rates.sum(axis=1)).ravel()
    first, slots = rates.indptr[:-1].astype(np.int64), np.diff(rates.indptr).astype(np.int64)
    # One spare slot at the end gives a state with no way out something to read.
    keep = np.append(rates.data / np.repeat(total, slots) * np.repeat(slots, slots), 1.0)
    targets = np.append(rates.indices, 0).astype(np.int64)
    _pair_slots(first, slots, keep, targets, np.empty(slots.max(), np.int64))
    with np.errstate(divide="ignore", over="ignore"):
        return AliasTables(1 / total, first << 32 | slots, keep, targets)


@kernel
def _pair_slots(
    first: NDArray[np.int64],
    slots: NDArray[np.int64],
    keep: NDArray[np.float64],
    targets: NDArray[np.int64],
    stack: NDArray[np.int64],
) -> None:
    """Vose's construction: top up each short slot from a long one. The short ones are stacked
    from the bottom of `stack`, the long ones from the top."""
    for state in range(len(first)):
        short, long = 0, slots[state]
        for slot in range(first[state], first[state] + slots[state]):
            targets[slot] |= targets[slot] << 32
            if keep[slot] < 1.0:
                stack[short] = slot
                short += 1
            else:
                long -= 1
                stack[long] = slot
        while short > 0 and long < slots[state]:
            taker, giver = stack[short - 1], stack[long]
            targets[taker] = targets[giver] << 32 | targets[taker] & _LOW_HALF
            keep[giver] = (keep[giver] - 1.0) + keep[taker]
            if keep[giver] < 1.0:
                stack[short - 1] = giver
                long += 1
            else:
                short -= 1


@inline
def draw(tables: AliasTables, first: Any, slots: Any, stream: Stream) -> Integers:
    """A target from `slots` slots that start at `first`."""
    offset, fraction = split(uniform(stream) * slots)
    pair = gather(tables.targets, first + offset)
    return where(fraction < gather(tables.keep, first + offset), pair & _LOW_HALF, pair >> 32)


@inline
def draw_one(tables: AliasTables, state: int, choice: float) -> int:
    """The same for one walker, given a uniform number."""
    row = tables.row[state]
    place = choice * (row & _LOW_HALF)
    slot = (row >> 32) + int(place)
    pair = tables.targets[slot]
    return int(pair & _LOW_HALF if place - int(place) < tables.keep[slot] else pair >> 32)


@step_for(AliasTables)
def _step(tables: AliasTables, now: Moment, stream: Stream) -> Step:
    state = now.state
    lifetime = gather(tables.lifetime, state)
    row = gather(tables.row, state)
    return lifetime, draw(tables, row >> 32, to_float(row & _LOW_HALF), stream), everywhere()
