"""φ by simulation: the relaxation of the energy after a vanishing jump.

A small system can be nudged, and only what the nudge displaces simulated. In a large one that is a
few spins, lost in the noise of the rest. There, real jumps to either side of T give the derivative
of the relaxation with respect to 1/T0, or to the first value of a key.
"""

import math
from dataclasses import replace

import numpy as np

from analysis.experiment.pilots.pilot import single_jump
from analysis.experiment.pilots.scale import prepared_start
from analysis.experiment.planning.outline import can_be_nudged, nudged
from analysis.inputs.study import Study
from analysis.statistics.samples import Samples
from analysis.studies.validity.growing import Budget, Growing, cost
from kmc.arrays import Array
from kmc.control import steppable
from kmc.ensemble.trial import Trial
from kmc.errors import InputError
from kmc.estimators.base import Task

_STEPS = np.array([1, -1, 2, -2])  # of 1/T0, in units of the step
_FINE, _ROUGH = np.array([8, -8, -1, 1]), np.array([1, -1, 0, 0])  # two stencils for a derivative
_EFFORTS = (0.43, 0.43, 0.07, 0.07)
_STENCIL_COST = 2.25  # in variance × work, over that of one relaxation
_LEFT_OVER = 0.25  # of the difference between the stencils: allowed for the error of the finer one


class Response:
    """`streams` are its own from 0 to 99."""

    def __init__(self, study: Study, budget: Budget, times: Array, tolerance: float) -> None:
        self._study, self._budget, self.times = study, budget, times
        self._step, self._streams = min(0.2 * math.sqrt(tolerance / 0.1), 0.25), iter(range(100))
        self._nudge = 0.0  # its energy, if that is the method
        self._parts: list[Growing] = []
        if can_be_nudged(study) and (trial := self._nudge_if_cheaper()):
            self._nudge = study.followed.shift(nudged(study), study.jumps.T)
            self._parts = [Growing(budget, trial, next(self._streams))]
        else:
            self._jump()

    def _nudge_if_cheaper(self) -> Trial | None:
        model, followed, T = self._study.system, self._study.followed, self._study.jumps.T
        control, beside = steppable(self._study.control), nudged(self._study)
        trial = self._budget.trial(self._task(beside), "reweighted")
        try:
            model.equilibrium_part.require(control.stepped_in_coupling(T, 2 * self._step))
        except InputError:
            return trial
        start = control.stepped_in_coupling(T, self._step)
        jumped = self._budget.trial(self._task(start))
        gain = (followed.shift(start, T) / followed.shift(beside, T)) ** 2
        # The nudge has no bias, which is worth a factor of two.
        return trial if cost(trial) * gain < 2 * _STENCIL_COST * cost(jumped) else None

    def _task(self, T0: float) -> Task:
        jump = single_jump(T0, self._study.jumps.T, np.append(0, self.times))
        return Task(self._study.system, *jump, chosen=self._study.followed)

    def _jump(self) -> None:
        study = self._study
        starts = steppable(study.control).stepped_in_coupling(study.jumps.T, self._step * _STEPS)
        try:
            runner = self._budget.runner(study, needed=True)
            # Of a key, either end may be the slow one.
            slow = (starts.min(), starts.max()) if study.control.key else (starts.min(),)
            burn_in = max(prepared_start(float(start), study, runner).time for start in slow)
        except InputError:
            if self._step < 0.02 or not self._budget.left:
                raise
            return self.shorten()
        tasks = (replace(self._task(T0), burn_in=burn_in) for T0 in starts.tolist())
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
        """The derivative that those weights take, divided by its value at time 0."""
        parts = [Samples.of(part.ensemble.tally, 1.0, np.inf) for part in self._parts]
        origins = [part.trial.estimator.task.origin[0] for part in self._parts]
        mean = weights @ [part.mean + origin for part, origin in zip(parts, origins, strict=True)]
        scatter = np.vstack(
            [weight * part.scatter for weight, part in zip(weights, parts, strict=True)]
        )
        phi = mean / mean[0]
        return Samples.like(phi, (scatter - scatter[:, :1] * phi) / mean[0])[1:]

    def read(self) -> tuple[Samples, Samples] | None:
        """φ at the times, and a twin that differs from it by about its bias."""
        if not all(part.readable for part in self._parts):
            return None
        if self._nudge:
            phi = Samples.of(self._parts[0].ensemble.tally, self._nudge, np.inf)[1:]
            return phi, phi
        fine, rough = self._derivative(_FINE), self._derivative(_ROUGH)
        return fine, fine.holding(fine.sums + _LEFT_OVER * (rough.sums - fine.sums))
