"""Simulate only the disorder of a two-level system, and integrate the level along its path.

Let d be a path's deviation from the final equilibrium energy at t_w, and G(s) = exp(−∫k) over
the last stage. The deviation at t_w + s is the mean of d·G.

The barrier's process is reversible and forgets everything at each redraw. So a sample begins at
t_w with two independent systems, a and b, and runs backwards for d and forwards for G. The twins
have their own gaps and first barriers, and share every redraw. d_a and G_b are independent. The
Kovacs condition makes the mean of d zero, so d_a·G_b has mean zero too, and can be subtracted:

    sample = (d_a − d_b)(G_a − G_b) / 2.

The twins differ only in what makes the hump. The noise is therefore of the size of the hump itself,
however small that is. Through any other stages, a sample is the twins' plain mean.
"""

import math

import numpy as np

from kmc.arrays import Array, Indices
from kmc.estimators.base import Estimator, Task, completed
from kmc.kernels.barrier import Barrier
from kmc.kernels.disorder import Shape
from kmc.kernels.lanes import LANES
from kmc.kernels.sums import GROUPS, Sums
from kmc.kernels.twins import Twins, add_twins
from kmc.models.parts.kernels import Randomness
from kmc.models.two_level.family import Disorder, TwoLevels, excited_shift
from kmc.protocol import History

_LEAP_DRAWS = 5  # a leap costs as much as so many draws, for each value of the barrier
_MOST_KINDS_BY_STAGES = 4_000_000
_LEAST_DIFFERENCE = 1e-10  # of the twins' ∫k in the wait, which rounding would swamp


def _disorder_of(task: Task) -> Disorder | None:
    return task.model.disorder if isinstance(task.model, TwoLevels) else None


def _has_one_jump_to_start_from(task: Task) -> bool:
    stages = task.history.stages
    return len(stages) == 2 and stages[0].duration in task.marks[0][-1:]


def _in_stages(disorder: Disorder, history: History) -> Array:
    """The table `Twins.in_stage`."""
    gaps, temperatures = disorder.gaps, [stage.T for stage in history.stages]
    assert history.T0 is not None
    rows = [
        [
            disorder.prefactors * (1 + np.exp(-gaps / T)),
            excited_shift(gaps, before, T),
            excited_shift(gaps, T, temperatures[-1]),
        ]
        for before, T in zip([history.T0, *temperatures], temperatures, strict=False)
    ]
    return np.ascontiguousarray(np.transpose(rows, (2, 0, 1)))


class Conditional(Estimator):
    name = "conditional"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        history = task.history
        if (disorder := _disorder_of(task)) is None:
            return 'needs barriers that ignore the level, which only kind = "tls" has'
        if history.T0 is None or history.has_ramps:
            return "needs jumps after an equilibrium at T0, with no ramps"
        if task.reference is not None:
            return "measures from equilibrium, and takes no other baseline"
        if len(disorder.gaps) * len(history.stages) > _MOST_KINDS_BY_STAGES:
            return "would need too large a table for so many stages"
        if not _has_one_jump_to_start_from(task):
            return None if disorder.varies else "has nothing to simulate without disorder"
        wait = history.stages[0]
        if 0 < np.ptp(disorder.typical_rates(wait.T)) * wait.duration < _LEAST_DIFFERENCE:
            return "loses the twins' difference to rounding in so short a wait"
        return None

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        disorder, stages = _disorder_of(task), task.history.stages
        assert disorder is not None
        forks = np.empty(0, np.int64)
        if _has_one_jump_to_start_from(task):
            forks = task.marks[0].searchsorted(task.forks or stages[0].duration).reshape(-1)
        marks = [
            np.concatenate([times, np.full(1 + LANES, stage.duration)])
            for times, stage in zip(task.marks, stages, strict=True)
        ]

        # The draws that are expected before each mark, and before the end of each stage.
        shape = disorder.barriers.shape
        draws = [disorder.redraw_rate * np.diff(times[:-LANES], prepend=0) for times in marks]
        leap = _LEAP_DRAWS * len(shape.values) or math.inf
        leaps = any((between > leap).any() for between in draws)
        betas = np.array([1 / stage.T for stage in stages])
        barrier = Barrier(
            shape,
            disorder.redraw_rate,
            math.log(disorder.alpha),
            leap / disorder.redraw_rate if leaps else math.inf,
            betas,
            disorder.alpha * np.exp(-np.outer(betas, shape.values * leaps)),
        )
        own = disorder.own_barriers
        self._twins = Twins(
            barrier,
            Shape.listed(disorder.gaps if own is None else own, disorder.weights),
            own is not None,
            _in_stages(disorder, task.history),
            task.recorded.picked(disorder.upper_values).T.copy(),
            np.concatenate(marks),
            np.cumsum([0, *map(len, marks)]),
            forks,
            task.kovacs_condition,
            (task.last_reach > np.arange(GROUPS)[:, None]).sum(axis=1),
        )

        self._differing = 1 - float(shape.chances @ shape.chances)  # that two draws differ
        *earlier, later = (np.minimum(between, leap) for between in draws)
        if len(forks):
            cancel = task.kovacs_condition and len(disorder.gaps) == 1
            later = later[:-1] * task.last_reach / GROUPS * (self._differing if cancel else 1)
        self._draws = float(sum(between.sum() for between in (*earlier, later)))

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        return completed(
            add_twins(self._twins, len(sizes), randomness.stream, randomness.limit, sums)
        )

    def expected_events(self) -> float:
        return self._draws * self._differing

    def work(self, events: float) -> float:
        task = self.task
        return self._draws + (1 + task.quantities) * task.points + 20 * len(task.history.stages)

    def variance_guess(self) -> float:
        return 0.0  # averaging over the level exactly can only remove noise, so it ranks first
