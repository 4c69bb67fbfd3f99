"""Ensembles that take turns to grow, within one limit of time."""

import math
import time
from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning.alone import (
    USUAL_STEP,
    burn_in_of_small_jumps,
    small_jump,
    starts_of_small_jumps,
)
from analysis.experiment.planning.outline import infinitesimal_start, takes_infinitesimal_jumps
from analysis.experiment.search.settling import Precision
from analysis.experiment.statistics.alone import phi_from_stencils
from analysis.experiment.statistics.samples import Samples
from analysis.inputs.study import Study
from analysis.store.journal import Journal
from kmc.arrays import Array
from kmc.core.activity import working_seconds
from kmc.core.conditions import Condition
from kmc.errors import InputError
from kmc.sampling.blocks import Job, point_seed
from kmc.sampling.coarse_grained import CoarseGrained
from kmc.sampling.driver import Ensemble, Goal
from kmc.sampling.estimator import LEAST_BUNDLES, Task
from kmc.sampling.small_jumps import FINE, ROUGH
from kmc.sampling.tally import MIN_SAMPLES
from kmc.sampling.trial import Aim, Trial, choose

_LEAST_SAMPLES = 128
_TRIAL_WORK = 2**26
PILOT_SHARE = 0.3  # of the time, for the pilots of one pair of jumps


def cost(trial: Trial) -> float:
    """Variance × work."""
    return trial.work * (trial.variance or trial.estimator.variance_guess())


class Budget:
    """The clock only ends the work. So a study that its trajectories end is repeatable."""

    def __init__(self, study: Study, machine: Machine, seconds: float) -> None:
        self.sampling, self.machine, self.seconds = study.ensemble, machine, seconds
        self._end = time.monotonic() + seconds
        self._pilots: dict[str, Ensemble] = {}
        # Of the samples so far: the seconds of one core that they stand for, and those they took.
        self.effort = self.sampling_seconds = 0.0

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0)

    def show(self, *_: object) -> None:
        self.machine.show("Simulating a ladder of jumps", 1 - self.left / self.seconds)

    def runner(self, experiment: Experiment, *, needed: bool) -> PilotRunner:
        """Pilots that are not `needed` get only a part of the time."""
        timed = replace(
            experiment, ensemble=self.sampling.model_copy(update={"max_seconds": self.seconds})
        )
        runner = PilotRunner(timed, replace(self.machine, show=self.show), Journal(), self._pilots)
        runner.limit = self.left if needed else min(self.left, PILOT_SHARE * self.seconds)
        return runner

    def trial(self, task: Task, estimator: str = "") -> Trial:
        """What is most precise in the later half of the last curve."""
        sampling = self.sampling
        asked = (estimator, "auto") if estimator else (sampling.estimator, sampling.kernel)
        if sampling.kernel == CoarseGrained.kernel:
            raise InputError(
                'kovacs validity does not simulate with ensemble.kernel = "coarse_grained", whose '
                'bias could pass for a departure from linear response; use "auto"'
            )
        aim = Aim(None, sampling.trajectories or math.inf, self.seconds)
        return choose(task, task.later_points, *asked, aim, _TRIAL_WORK)


class Growing:
    def __init__(self, budget: Budget, trial: Trial, stream: int, cap: int | None = None) -> None:
        self._budget, self.trial, self._cap = budget, trial, cap or math.inf
        seed = point_seed(budget.sampling.seed or 0, stream)
        self._job = Job(trial.estimator, seed, trial.block_size)
        self.ensemble = Ensemble.empty(self._job)

    @property
    def readable(self) -> bool:
        return self.ensemble.count > 0 and self.ensemble.tally.independent >= MIN_SAMPLES

    @property
    def effort(self) -> float:
        return self.trial.seconds(self.ensemble.count)

    @property
    def most(self) -> float:
        """The effort at its cap."""
        return self.trial.seconds(self._cap)

    @property
    def can_grow(self) -> bool:
        return self.ensemble.count < self._cap

    def is_thin(self, effort: float) -> bool:
        """Whether it holds less than half of that effort, and could hold more."""
        return self.effort < effort / 2 and self.can_grow

    def grow(self, effort: float) -> None:
        """Add samples until the ensemble holds about so many seconds of one core's work."""
        budget, size, bundle = self._budget, self._job.block_size, self.trial.estimator.bundle
        wanted = effort / self.trial.seconds(1e9) * 1e9
        least = max(_LEAST_SAMPLES, LEAST_BUNDLES * bundle)
        count = int(min(math.ceil(max(wanted, least) / size) * size, self._cap))
        if count > self.ensemble.count and budget.left:
            goal, seconds = Goal(count, budget.left), self.trial.seconds(size)
            began, before = working_seconds(), self.effort
            self.ensemble = budget.machine.simulate(
                self._job, goal, seconds, self.ensemble, budget.show
            )
            budget.effort += self.effort - before
            budget.sampling_seconds += working_seconds() - began
            if self.ensemble.stopped_by == "interrupt":
                raise KeyboardInterrupt


# φ by simulation: the relaxation of the energy after a vanishing jump.
#
# A small system takes an infinitesimal jump, and only what that displaces is simulated. In a large
# one that is a few spins, lost in the noise of the rest. There, real jumps to either side of T give
# the derivative of the relaxation with respect to 1/T0, or to the first value of a key.
_EFFORTS = (0.43, 0.43, 0.07, 0.07)
_STENCIL_COST = 2.25  # in variance × work, over that of one relaxation


class Response:
    """`streams` are its own from 0 to 99."""

    def __init__(
        self, experiment: Experiment, budget: Budget, times: Array, tolerance: float
    ) -> None:
        self._experiment, self._budget, self.times = experiment, budget, times
        self._step = min(USUAL_STEP * math.sqrt(tolerance / 0.1), 0.25)
        self._streams = iter(range(100))
        self._infinitesimal = 0.0  # its energy, if that is the method
        self._parts: list[Growing] = []
        if takes_infinitesimal_jumps(experiment) and (trial := self._infinitesimal_if_cheaper()):
            self._infinitesimal = experiment.followed.shift(
                infinitesimal_start(experiment), experiment.jumps.end
            )
            self._parts = [Growing(budget, trial, next(self._streams))]
        else:
            self._jump()

    def _infinitesimal_if_cheaper(self) -> Trial | None:
        followed = self._experiment.followed
        jumps = self._experiment.jumps
        beside = infinitesimal_start(self._experiment)
        trial = self._budget.trial(self._task(beside), "reweighted")
        start, _, farthest, _ = starts_of_small_jumps(jumps, self._step)
        try:
            farthest.model.equilibrium_part.require(farthest.T)
        except InputError:
            return trial
        jumped = self._budget.trial(self._task(start))
        gain = (followed.shift(start, jumps.end) / followed.shift(beside, jumps.end)) ** 2
        # The infinitesimal jump has no bias, which is worth a factor of two.
        return trial if cost(trial) * gain < 2 * _STENCIL_COST * cost(jumped) else None

    def _task(self, start: Condition, burn_in: float = 0.0) -> Task:
        return small_jump(self._experiment, start, self.times, burn_in)

    def _jump(self) -> None:
        experiment = self._experiment
        try:
            runner = self._budget.runner(experiment, needed=True)
            burn_in = burn_in_of_small_jumps(experiment, runner, self._step, Precision())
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
    def is_infinitesimal(self) -> bool:
        """Whether the response comes from a vanishing jump, which has no bias and cannot be
        shortened."""
        return bool(self._infinitesimal)

    def shorten(self) -> None:
        """Begin again, with jumps half as large."""
        self._step /= 2
        self._jump()

    @property
    def effort(self) -> float:
        return sum(part.effort for part in self._parts)

    def grow(self, effort: float) -> None:
        for part, share in zip(
            self._parts, (1.0,) if self._infinitesimal else _EFFORTS, strict=True
        ):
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
        if self._infinitesimal:
            phi = Samples.of(self._parts[0].ensemble.tally, self._infinitesimal, np.inf)[1:]
            return phi, phi
        return phi_from_stencils(self._derivative(FINE), self._derivative(ROUGH))
