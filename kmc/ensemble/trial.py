"""Short trials that size the blocks, estimate the cost and choose the estimator.

Trials have a stream of their own and count work in events, never in seconds. So every seed and
every machine makes the same choices, and the runs of a job array can be pooled.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from kmc.ensemble.blocks import Job, Purpose, event_limit
from kmc.estimators import candidates
from kmc.estimators.base import Estimator, Stopped, Task

WORK_PER_SECOND = 3e8  # on one typical core; good to a factor of three
_BLOCK_WORK = 2**24
_MAX_BLOCK = 2**14
_TRIAL_WORK = 2**26
_TRIAL_SAMPLES = 4096
_LEAST_SAMPLES = 16  # independent ones, for an error bar


@dataclass(frozen=True)
class Trial:
    estimator: Estimator
    events: float  # in one sample
    variance: float | None = None  # of one sample's energy, if the trial could measure it

    @property
    def work(self) -> float:
        return self.estimator.work(self.events)

    @property
    def block_size(self) -> int:
        """A power of two that takes some tens of milliseconds, if the lanes allow so few."""
        fitting = 2 ** math.floor(math.log2(max(_BLOCK_WORK / self.work, 1)))
        return int(min(max(fitting, self.estimator.lanes), _MAX_BLOCK))

    def seconds(self, samples: float) -> float:
        """Roughly how long one core needs. Idle lanes take as long as busy ones."""
        return max(samples, self.estimator.lanes) * self.work / WORK_PER_SECOND


def try_out(estimator: Estimator, marks: list[int], budget: float = _TRIAL_WORK) -> Trial:
    """Measure the work of a sample, and its mean variance at the given marks."""
    model = estimator.task.model
    first_count = max(model.lanes, 4)
    guess = estimator.expected_events()
    if estimator.bundle > 1 or estimator.work(guess) * first_count > budget:
        return Trial(estimator, guess)

    job = Job(estimator, 0, _TRIAL_SAMPLES, Purpose.TRIAL)
    limit = event_limit(int(2 * budget / model.event_cost))
    try:
        tally = job.block(0, first_count, limit)
        affordable = budget / estimator.work(tally.events / tally.count)
        if affordable > 2 * first_count:
            tally = job.block(1, min(int(affordable), _TRIAL_SAMPLES), limit)
    except Stopped:
        return Trial(estimator, max(guess, limit[0] / first_count))

    events, tally = tally.events / tally.count, tally.at(marks)
    if not len(tally.trusted(model.event_size)):
        return Trial(estimator, events)
    return Trial(estimator, events, float((tally.error[0] ** 2).mean()) * tally.count)


class Aim(NamedTuple):
    """What a run is to reach, as far as that is known."""

    error: float | None = None  # of the mean energy
    trajectories: float = math.inf
    seconds: float = math.inf


def choose(
    task: Task,
    marks: list[int],
    estimator: str = "auto",
    kernel: str = "auto",
    aim: Aim = Aim(),  # noqa: B008 (it is immutable)
    budget: float = _TRIAL_WORK,
) -> Trial:
    """The estimator with the least variance × work at the marks, or bundles if those reach the aim
    sooner."""
    trials = [try_out(kind(task), marks, budget) for kind in candidates(task, estimator, kernel)]
    singles = [trial for trial in trials if trial.estimator.bundle == 1]
    if not singles:
        return trials[0]
    if all(trial.variance is not None for trial in singles):
        best = min(singles, key=lambda trial: trial.work * (trial.variance or 0))
    else:
        best = min(singles, key=lambda trial: trial.work * trial.estimator.variance_guess())

    def least(trial: Trial) -> int:
        return _LEAST_SAMPLES * trial.estimator.bundle

    def cost(trial: Trial) -> float:
        variance = trial.estimator.variance_guess()
        return trial.work * (
            max(variance / aim.error / aim.error, least(trial)) if aim.error else variance
        )

    # Error bars need several bundles. A run that cannot have so many does without.
    bundles = (trial for trial in trials if trial not in singles)
    possible = (
        t for t in bundles if least(t) <= aim.trajectories and t.seconds(least(t)) <= aim.seconds
    )
    return min([best, *possible], key=cost)
