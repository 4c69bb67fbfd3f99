"""The configurations of one trajectory at a few moments."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from kmc.ensemble.blocks import Purpose, event_limit, seed_sequence
from kmc.estimators.base import Task
from kmc.estimators.route import Span, cut_at_marks, expected_events, route
from kmc.kernels.leg import Leg
from kmc.kernels.streams import new_stream

_EVENTS_IN_A_CALL = 2**22  # a fraction of a second


def _in_short_parts(task: Task, span: Span) -> list[Span]:
    count = max(math.ceil(expected_events(task, [span]) / _EVENTS_IN_A_CALL), 1)
    marks = np.append(np.linspace(0, span.duration, count + 1)[1:], np.inf)
    return list(cut_at_marks(span._replace(marks=marks)))


def snapshots(task: Task, seed: int, between: Callable[[], object]) -> NDArray[np.uint8]:
    """[mark, site]: the index of each site's value. `between` is called now and then."""
    source = np.random.default_rng(seed_sequence(seed, Purpose.SNAPSHOTS, 0))
    stream, state = new_stream(source), task.model.starts_of(task.opening)(source, 1)
    found: list[NDArray[np.uint8]] = []
    for span in (part for whole in route(task) for part in cut_at_marks(whole)):
        if len(found) == task.points:
            break
        model = span.model_of(task)
        for part in _in_short_parts(task, span):
            carry = (
                model.ramp(part.course) if part.course.ramps else model.dynamics(part.course.end)
            )
            carry(state, Leg(part.duration, part.marks, np.empty((1, 1)), 0, stream, event_limit()))
            between()
        if len(span.marks) > 1:
            found.append(state[0, : task.model.sites].astype(np.uint8))
    return np.array(found)
