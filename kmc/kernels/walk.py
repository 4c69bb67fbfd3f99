"""Gillespie's direct method, with one trajectory in each SIMD lane.

The loop is shared. How a lane waits and where it jumps is a `step`, chosen at compile time by
the class of the tables that describe the model at one temperature.
"""

from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall, require_rows
from kmc.kernels.jit import Choice, inline, kernel
from kmc.kernels.lanes import (
    LANES,
    Floats,
    Integers,
    Mask,
    align_stack,
    aligned,
    anywhere,
    as_bits,
    load,
    lowest_bit,
    peek,
    store,
    where,
)
from kmc.kernels.streams import POOL, Stream, refill


class Moment(NamedTuple):
    """The state of each lane before a step."""

    state: Integers
    time: Floats
    wait: Floats  # the exponential variate that the step's mean wait will multiply
    spare: Integers  # random bits


# In each lane: the mean wait, the next state, and whether the jump changes anything recorded.
Step: TypeAlias = tuple[Floats, Integers, Mask]


def _step(tables: Any, now: Moment, stream: Stream) -> Step:
    raise TypeError("steps run only in compiled code")


step_for = Choice(_step)


class _Lanes(NamedTuple):
    time: NDArray[np.float64]  # −inf in a lane with nothing left to do
    next_mark: NDArray[np.float64]  # or the end of the call
    state: NDArray[np.int64]
    state_before: NDArray[np.int64]
    marks_done: NDArray[np.int64]
    walker: NDArray[np.int64]


class Attributes(NamedTuple):
    """Numbers that a walker carries besides its state. A step may change the first, once it has
    kept its value in `before`."""

    of_walkers: NDArray[np.float64]  # [walker, item]
    of_lanes: NDArray[np.float64]  # [item × lane]
    before: NDArray[np.float64]  # [lane]

    @classmethod
    def of(cls, walkers: NDArray[np.float64]) -> Self:
        return cls(walkers, aligned(walkers.shape[1] * LANES, float), aligned(LANES, float))


def walk(tables: Any, states: NDArray[np.int64], call: KernelCall) -> int:
    """Carry a chain's `states` through one call in place, and return the jumps, or STOPPED."""
    require_rows(states, len(tables.lifetime))
    return walk_with(tables, states, call, None)


def walk_with(
    tables: Any, states: NDArray[np.int64], call: KernelCall, attributes: Attributes | None
) -> int:
    scratch = aligned(6 * LANES, np.int64).reshape(6, LANES)
    lanes = _Lanes(*scratch[:2].view(np.float64), *scratch[2:])
    lanes.time[:] = -np.inf
    return _walk(tables, states, call, lanes, attributes)


@inline
def _launch(
    lanes: _Lanes,
    lane: int,
    walker: int,
    state: int,
    call: KernelCall,
    attributes: Attributes | None,
) -> None:
    if attributes is not None:
        for item in range(attributes.of_walkers.shape[1]):
            attributes.of_lanes[item * LANES + lane] = attributes.of_walkers[walker, item]
    lanes.walker[lane] = walker
    lanes.state[lane] = state
    lanes.time[lane] = 0.0
    lanes.marks_done[lane] = 0
    lanes.next_mark[lane] = min(call.marks[0], call.duration)


@inline
def _record(lanes: _Lanes, lane: int, call: KernelCall) -> None:
    """Note the state that the lane is leaving at every mark that it has passed."""
    mark, time = lanes.marks_done[lane], lanes.time[lane]
    levels, state = call.record[lanes.walker[lane], call.column :], lanes.state_before[lane]
    while call.marks[np.uint64(mark)] < time:
        levels[np.uint64(mark)] = state
        mark += 1
    lanes.marks_done[lane] = mark
    lanes.next_mark[lane] = min(call.marks[mark], call.duration)


@kernel
def _walk(
    tables: Any,
    states: NDArray[np.int64],
    call: KernelCall,
    lanes: _Lanes,
    attributes: Attributes | None,
) -> int:
    align_stack()
    launched = running = min(LANES, len(states))
    for lane in range(running):
        _launch(lanes, lane, lane, states[lane], call, attributes)

    events, used, stream = 0, POOL, call.stream
    while running:
        if used == POOL:
            if events > peek(call.limit):
                return STOPPED
            refill(stream)
            used = 0
        state, time, wait = load(lanes.state, 0), load(lanes.time, 0), load(stream.waits, used)
        now = Moment(state, time, wait, load(stream.spare, used))
        lifetime, target, visible = _step(tables, now, stream)
        time += lifetime * wait
        store(lanes.time, 0, time)
        store(lanes.state, 0, target)
        used += LANES
        events += running

        # Marks are filled in late: only when the recorded value is about to change.
        passed = time > where(visible, load(lanes.next_mark, 0), call.duration)
        if not anywhere(passed):
            continue
        store(lanes.state_before, 0, state)
        due = as_bits(passed)
        while due:
            lane = lowest_bit(due)
            due &= due - 1
            _record(lanes, lane, call)
            if lanes.time[lane] > call.duration:
                events -= 1  # that jump would come after the call, so it never happens
                states[lanes.walker[lane]] = lanes.state_before[lane]
                if attributes is not None:
                    attributes.of_walkers[lanes.walker[lane], 0] = attributes.before[lane]
                if launched < len(states):
                    _launch(lanes, lane, launched, states[launched], call, attributes)
                    launched += 1
                else:
                    lanes.time[lane] = -np.inf
                    running -= 1
    return events
