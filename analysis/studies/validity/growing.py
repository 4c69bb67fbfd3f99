"""Ensembles that take turns to grow, within one limit of time."""

import math
import time
from dataclasses import replace

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine
from analysis.experiment.pilots.runner import PilotRunner
from analysis.inputs.study import Study
from analysis.storage.journal import Journal
from kmc.activity import working_seconds
from kmc.ensemble.blocks import Job, point_seed
from kmc.ensemble.driver import Ensemble, Goal
from kmc.ensemble.tally import MIN_SAMPLES
from kmc.ensemble.trial import Aim, Trial, choose
from kmc.errors import InputError
from kmc.estimators.base import LEAST_BUNDLES, Task
from kmc.estimators.coarse_grained import CoarseGrained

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
