"""Any chain through one window of a ramp, by thinning. Each rate is a polynomial in time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.kernels.call import STOPPED, KernelCall, require_rows
from kmc.kernels.chains import AliasTables, alias_tables, draw_one
from kmc.kernels.jit import kernel
from kmc.kernels.rates import polynomial
from kmc.kernels.single_walker import BEFORE_THE_FIRST, next_turn, record_until, uniform_pool
from kmc.kernels.streams import POOL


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
