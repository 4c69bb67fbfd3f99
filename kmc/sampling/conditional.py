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
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.core.inside import EPSILON
from kmc.core.kernel import Randomness
from kmc.core.observables import VARIANCE
from kmc.core.two_levels import Disorder, TwoLevels, excited_by_gap, excited_shift, pace
from kmc.kernels.barrier import Barrier
from kmc.kernels.disorder import Shape
from kmc.kernels.lanes import LANES
from kmc.kernels.sums import GROUPS, Sums
from kmc.kernels.twins import Bins, Twins, add_twins
from kmc.sampling.estimator import Estimator, Task, completed

_LEAP_DRAWS = 5  # a leap costs as much as so many draws, for each value of the barrier
_MOST_KINDS_BY_STAGES = 4_000_000
_LEAST_DIFFERENCE = 1e-10  # of the twins' ∫k in the wait, which rounding would swamp


class _Held(NamedTuple):
    disorder: Disorder
    T: float


def _at_each_value(task: Task) -> list[_Held] | None:
    """For the protocol's conditions; None unless the model is of two-level systems."""
    found = []
    for model, T in ((each.model, each.T) for each in task.protocol.conditions):
        if not isinstance(model, TwoLevels) or (disorder := model.disorder) is None:
            return None
        found.append(_Held(disorder, T))
    return found


def _only_gaps_differ(held: list[_Held]) -> bool:
    def others(disorder: Disorder) -> Array:
        return np.append([disorder.alpha, disorder.redraw_rate], disorder.barriers.cells[0])

    return all(np.array_equal(others(disorder), others(held[0].disorder)) for disorder, _ in held)


def _has_one_jump_to_start_from(task: Task) -> bool:
    stages = task.protocol.stages
    return len(stages) == 2 and stages[0].duration in task.marks[0][-1:]


def _excess(first: _Held, second: _Held) -> Array:
    """[kind]: the upper level's chance in the first equilibrium, less that in the second."""
    gaps = first.disorder.gaps
    by_gap = excited_by_gap(gaps, second.disorder.gaps, second.T)
    return np.asarray(excited_shift(gaps, first.T, second.T) + by_gap)


def _in_stages(held: list[_Held]) -> Array:
    """The table `Twins.in_stage`."""
    rows = [
        [
            now.disorder.prefactors * pace(now.disorder.gaps, now.T),
            _excess(before, now),
            _excess(now, held[-1]),
        ]
        for before, now in pairwise(held)
    ]
    return np.ascontiguousarray(np.transpose(rows, (2, 0, 1)))


def _with_other_gaps(task: Task, held: list[_Held]) -> tuple[Array, Array]:
    """The tables `Twins.factors` and `offsets`. A gap that moves is the only one, and only the
    energy goes with it."""
    last, rows = held[-1], task.recorded.rows
    is_energy = np.pad(np.equal(rows, 0), (0, task.quantities - len(rows)))
    gap = last.disorder.gaps.max()
    changes = np.outer([each.disorder.gaps.max() - gap for each in held[1:]], is_energy)
    return 1 + changes / (gap or 1), changes * expit(-gap / last.T)


class Conditional(Estimator):
    name = "conditional"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        protocol = task.protocol
        if (held := _at_each_value(task)) is None:
            return 'needs barriers that ignore the level, which only kind = "tls" has'
        if protocol.named or protocol.has_ramps:
            return "needs jumps after an equilibrium at T0, with no ramps"
        if not _only_gaps_differ(held):
            return "follows jumps of the temperature and of epsilon, and of no other key"
        disorder = held[-1].disorder
        if task.family.key and not disorder.gaps.any():
            return "measures the energy in units of the last gap, which is 0"
        if inside := task.inside and task.inside.inside:
            if inside.resolved in task.recorded.names:
                return "averages over the level, so it has bins only of the barrier and of epsilon"
            if task.family.key and (VARIANCE in inside.names or inside.resolved == EPSILON):
                return "has neither the variance nor bins of a gap that moves"
        if task.reference is not None:
            return "measures from equilibrium, and takes no other baseline"
        if len(disorder.gaps) * len(protocol.stages) > _MOST_KINDS_BY_STAGES:
            return "would need too large a table for so many stages"
        if not _has_one_jump_to_start_from(task):
            return None if disorder.varies else "has nothing to simulate without disorder"
        rates = held[1].disorder.typical_rates(held[1].T)
        if 0 < np.ptp(rates) * protocol.stages[0].duration < _LEAST_DIFFERENCE:
            return "loses the twins' difference to rounding in so short a wait"
        return None

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        held, stages = _at_each_value(task), task.protocol.stages
        assert held is not None
        disorder = held[-1].disorder
        # With one kind of system, every quantity is in proportion to the followed one.
        level_quantities = task.kovacs_condition * (
            1 if len(disorder.gaps) > 1 else task.quantities
        )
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
        betas = np.array([1 / each.T for each in held[1:]])
        self._barrier = Barrier(
            shape,
            disorder.redraw_rate,
            math.log(disorder.alpha),
            leap / disorder.redraw_rate if leaps else math.inf,
            betas,
            disorder.alpha * np.exp(-np.outer(betas, shape.values if leaps else [])),
        )
        own, upper = disorder.own_barriers, task.recorded.picked(disorder.upper_values)
        self._kinds = Shape.listed(disorder.gaps if own is None else own, disorder.weights)
        self._twins = Twins(
            own is not None,
            _in_stages(held),
            (task.with_moments(upper) - task.with_moments(0 * upper)).T.copy(),
            *_with_other_gaps(task, held),
            np.concatenate(marks),
            np.cumsum([0, *map(len, marks)]),
            forks,
            level_quantities,
            (task.groups_at_last_marks > np.arange(GROUPS)[:, None]).sum(axis=1),
        )

        self._differing = 1 - float(shape.chances @ shape.chances)  # that two draws differ
        *earlier, later = (np.minimum(between, leap) for between in draws)
        if len(forks):
            cancel = task.kovacs_condition and len(disorder.gaps) == 1
            later = (
                later[:-1] * task.groups_at_last_marks / GROUPS * (self._differing if cancel else 1)
            )
        self._draws = float(sum(between.sum() for between in (*earlier, later)))

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        parts = self._twins, self._barrier, self._kinds
        task, first, bins = self.task, int(sums.next_group[0]), self._empty_bins()
        events = add_twins(*parts, len(sizes), randomness.stream, randomness.limit, sums, bins)
        if bins and task.inside:
            populations = bins.populations.cumsum(axis=1)[:, task.groups_at_points - 1]
            found = np.hstack([populations.swapaxes(1, 2), bins.contributions])
            known = -task.inside.origin[task.quantities :, None]
            known[task.bins :] = 0  # the twins' contributions are deviations from equilibrium
            self.add_to_bins(sums, first, len(sizes), found, known)
        return completed(events)

    def _empty_bins(self) -> Bins | None:
        task = self.task
        if not (task.inside and task.bins):
            return None
        sums = np.zeros((2, GROUPS, task.bins)), np.zeros((2, task.bins, task.points))
        return Bins(self._bins_of_kinds, task.inside.inside.cuts, *sums)

    @cached_property
    def _bins_of_kinds(self) -> Indices:
        assert self.task.inside
        inside, model = self.task.inside.inside, self.task.model
        assert isinstance(model, TwoLevels) and model.disorder
        return inside.bins_of(model.disorder.gaps if inside.resolved == EPSILON else np.empty(0))

    def expected_events(self) -> float:
        return self._draws * self._differing

    def work(self, events: float) -> float:
        task = self.task
        return self._draws + (1 + task.quantities) * task.points + 20 * len(task.protocol.stages)

    def variance_guess(self) -> float:
        return 0.0  # averaging over the level exactly can only remove noise, so it ranks first
