"""φ by simulation: the relaxation of the energy after a vanishing jump.

A small system can be nudged, and only what the nudge displaces simulated. In a large one that is a
few spins, lost in the noise of the rest. There, real jumps to either side of T give the derivative
of the relaxation with respect to 1/T0, or to the first value of a key.
"""

import math

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots.small_jumps import (
    USUAL_STEP,
    burn_in_of_small_jumps,
    small_jump,
    starts_of_small_jumps,
)
from analysis.experiment.planning.outline import can_be_nudged, nudged
from analysis.statistics.alone import phi_from_stencils
from analysis.statistics.samples import Samples
from analysis.studies.validity.growing import Budget, Growing, cost
from kmc.arrays import Array
from kmc.conditions import Condition
from kmc.ensemble.trial import Trial
from kmc.errors import InputError
from kmc.estimators.base import Task
from kmc.estimators.small_jumps import FINE, ROUGH

_EFFORTS = (0.43, 0.43, 0.07, 0.07)
_STENCIL_COST = 2.25  # in variance × work, over that of one relaxation


class Response:
    """`streams` are its own from 0 to 99."""

    def __init__(
        self, experiment: Experiment, budget: Budget, times: Array, tolerance: float
    ) -> None:
        self._experiment, self._budget, self.times = experiment, budget, times
        self._step, self._streams = (
            min(USUAL_STEP * math.sqrt(tolerance / 0.1), 0.25),
            iter(range(100)),
        )
        self._nudge = 0.0  # its energy, if that is the method
        self._parts: list[Growing] = []
        if can_be_nudged(experiment) and (trial := self._nudge_if_cheaper()):
            self._nudge = experiment.followed.shift(nudged(experiment), experiment.jumps.end)
            self._parts = [Growing(budget, trial, next(self._streams))]
        else:
            self._jump()

    def _nudge_if_cheaper(self) -> Trial | None:
        followed, jumps, beside = (
            self._experiment.followed,
            self._experiment.jumps,
            nudged(self._experiment),
        )
        trial = self._budget.trial(self._task(beside), "reweighted")
        start, _, farthest, _ = starts_of_small_jumps(jumps, self._step)
        try:
            farthest.model.equilibrium_part.require(farthest.T)
        except InputError:
            return trial
        jumped = self._budget.trial(self._task(start))
        gain = (followed.shift(start, jumps.end) / followed.shift(beside, jumps.end)) ** 2
        # The nudge has no bias, which is worth a factor of two.
        return trial if cost(trial) * gain < 2 * _STENCIL_COST * cost(jumped) else None

    def _task(self, start: Condition, burn_in: float = 0.0) -> Task:
        return small_jump(self._experiment, start, self.times, burn_in)

    def _jump(self) -> None:
        experiment = self._experiment
        try:
            runner = self._budget.runner(experiment, needed=True)
            burn_in = burn_in_of_small_jumps(experiment, runner, self._step)
        except InputError:
            if self._step < 0.02 or not self._budget.left:
                raise
            return self.shorten()
        tasks = (
            self._task(start, burn_in)
            for start in starts_of_small_jumps(experiment.jumps, self._step)
        )
        self._parts = [
            Growing(self._budget, self._budget.trial(task), next(self._streams)) for task in tasks
        ]
        return None

    @property
    def is_nudged(self) -> bool:
        """Whether the response comes from a vanishing jump, which has no bias and cannot be
        shortened."""
        return bool(self._nudge)

    def shorten(self) -> None:
        """Begin again, with jumps half as large."""
        self._step /= 2
        self._jump()

    @property
    def effort(self) -> float:
        return sum(part.effort for part in self._parts)

    def grow(self, effort: float) -> None:
        for part, share in zip(self._parts, (1.0,) if self._nudge else _EFFORTS, strict=True):
            part.grow(effort * share)

    def _derivative(self, weights: Array) -> Samples:
        """The derivative that those weights take."""
        parts = [Samples.of(part.ensemble.tally, 1.0, np.inf) for part in self._parts]
        origins = [part.trial.estimator.task.origin[0] for part in self._parts]
        mean = weights @ [part.mean + origin for part, origin in zip(parts, origins, strict=True)]
        scatter = np.vstack(
            [weight * part.scatter for weight, part in zip(weights, parts, strict=True)]
        )
        return Samples.like(mean, scatter)

    def read(self) -> tuple[Samples, Samples] | None:
        """φ at the times, and a twin that differs from it by about its bias."""
        if not all(part.readable for part in self._parts):
            return None
        if self._nudge:
            phi = Samples.of(self._parts[0].ensemble.tally, self._nudge, np.inf)[1:]
            return phi, phi
        return phi_from_stencils(self._derivative(FINE), self._derivative(ROUGH))
