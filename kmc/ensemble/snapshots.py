"""The configurations of one trajectory at a few moments."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from kmc.ensemble.blocks import Purpose, event_limit, seed_sequence
from kmc.estimators.base import Task
from kmc.estimators.route import Substage, cut_at_marks, expected_events, route
from kmc.kernels.call import KernelCall
from kmc.kernels.streams import new_stream

_EVENTS_IN_A_CALL = 2**22  # a fraction of a second


def _in_short_parts(task: Task, substage: Substage) -> Iterator[Substage]:
    """One at a time, since a late snapshot may need more than memory holds."""
    count = max(math.ceil(expected_events(task, [substage]) / _EVENTS_IN_A_CALL), 1)
    for number in range(count):
        begun, end = (substage.duration * (each / count) for each in (number, number + 1))
        yield substage._replace(stage=substage.stage.part(begun, end), duration=end - begun)


def snapshots(task: Task, seed: int, goes_on: Callable[[], bool]) -> NDArray[np.uint8]:
    """[mark, site]: the index of each site's value, for as long as `goes_on` says so."""
    source = np.random.default_rng(seed_sequence(seed, Purpose.SNAPSHOTS, 0))
    stream = new_stream(source)
    state = task.opening.starts(source, 1)
    found: list[NDArray[np.uint8]] = []
    unmarked = np.array([np.inf]), np.empty((1, 0))
    for substage in (part for whole in route(task) for part in cut_at_marks(whole)):
        if len(found) == task.points:
            break
        for part in _in_short_parts(task, substage):
            if not goes_on():
                return np.array(found)
            carry = part.stage.dynamics()
            carry(state, KernelCall(part.duration, *unmarked, 0, stream, event_limit()))
        if len(substage.marks) > 1:
            found.append(state[0, : task.model.sites].astype(np.uint8))
    return np.array(found)
