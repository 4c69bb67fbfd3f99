"""The step of a chain. Any sparse one takes Walker's alias method, at a cost independent of the
degree. A two-level system with two barriers needs no lookup in memory, and nor does a jump that
lands in any other state with equal chance."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.kernels.call import STOPPED, KernelCall, require_rows
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import Integers, anywhere, everywhere, gather, lookup, split, where
from kmc.kernels.rates import polynomial
from kmc.kernels.single_walker import BEFORE_THE_FIRST, next_turn, record_until, uniform_pool
from kmc.kernels.streams import POOL, SPARE, Stream, to_float, uniform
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
def _alias_step(tables: AliasTables, now: Moment, stream: Stream) -> Step:
    state = now.state
    lifetime = gather(tables.lifetime, state)
    row = gather(tables.row, state)
    return lifetime, draw(tables, row >> 32, to_float(row & _LOW_HALF), stream), everywhere()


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
def _two_level_step(tables: TwoLevelTables, now: Moment, stream: Stream) -> Step:
    state, spare = now.state, now.spare
    # The spare bits settle nearly every choice. Only a tie needs a second random number.
    whole = lookup(tables.flip_whole, state)
    if anywhere(spare == whole):
        whole += where(uniform(stream) < lookup(tables.flip_fraction, state), 1, 0)
    flip = spare < whole
    return lookup(tables.lifetime, state), state ^ where(flip, _LEVEL, _BARRIER), flip


class UniformTables(NamedTuple):
    lifetime: NDArray[np.float64]


@step_for(UniformTables)
def _uniform_step(tables: UniformTables, now: Moment, stream: Stream) -> Step:
    state = now.state
    lifetime = gather(tables.lifetime, state)
    other, _ = split(uniform(stream) * (len(tables.lifetime) - 1))
    return lifetime, where(other < state, other, other + 1), everywhere()


class RampTables(NamedTuple):
    bounds: AliasTables  # its targets are channels
    target: NDArray[np.int64]  # [channel]; the state itself stands for any other, at random
    shares: NDArray[np.float64]  # [channel, power]: rate/bound, in a time that runs from −1 to 1


def ramp_tables(states: int, ends: Any, bounds: Any, powers: Any) -> RampTables:
    """For channels from ends[0] to ends[1], whose rates have these bounds and coefficients."""
    channels = sparse.csr_array(
        (bounds, (ends[0], np.arange(len(bounds)))), (states, max(len(bounds), 1))
    )
    shares = np.ascontiguousarray(powers / bounds[:, None])
    return RampTables(alias_tables(channels), np.array(ends[1], np.int64), shares)


def walk_ramp(tables: RampTables, states: NDArray[np.int64], call: KernelCall) -> int:
    """Carry `states` through one call in place, and return the number of jumps, or STOPPED."""
    require_rows(states, len(tables.bounds.lifetime))
    return _walk_ramp(tables, states, call, uniform_pool(2))


@kernel
def _walk_ramp(
    tables: RampTables, states: NDArray[np.int64], call: KernelCall, uniforms: NDArray[np.float64]
) -> int:
    events, turn, pace = 0, BEFORE_THE_FIRST, 2 / call.duration
    for walker in range(len(states)):
        state, time, mark = states[walker], 0.0, 0
        while True:
            turn = next_turn(call, uniforms, turn, events)
            if turn == STOPPED:
                return STOPPED
            time += tables.bounds.lifetime[state] * call.stream.waits[turn]
            choice, variate = uniforms[turn], uniforms[POOL + turn]
            mark = record_until(call, walker, mark, time, state)
            if time > call.duration:
                break

            channel = draw_one(tables.bounds, state, choice)
            if variate < polynomial(tables.shares[channel], time * pace - 1):
                target = tables.target[channel]
                if target == state:
                    target = int(choice * (len(tables.bounds.lifetime) - 1))
                    target += target >= state
                state = target
                events += 1
        states[walker] = state
    return events
