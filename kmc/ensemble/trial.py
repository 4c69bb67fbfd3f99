"""Short trials that size the blocks, estimate the cost and choose the estimator.

Trials have a stream of their own and count work in events, never in seconds. So every seed and
every machine makes the same choices, and the runs of a job array can be pooled.
"""

import math
from dataclasses import dataclass

from kmc.ensemble.blocks import Job, Purpose, event_limit
from kmc.estimators import ESTIMATORS
from kmc.estimators.base import Estimator, Stopped, Task

WORK_PER_SECOND = 3e8  # on one typical core; good to a factor of three
_BLOCK_WORK = 2**24
_MAX_BLOCK = 2**14
_TRIAL_WORK = 2**26
_TRIAL_SAMPLES = 4096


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
        return int(min(max(fitting, self.estimator.task.model.lanes), _MAX_BLOCK))

    def seconds(self, samples: float) -> float:
        """Roughly how long one core needs. Idle lanes take as long as busy ones."""
        return max(samples, self.estimator.task.model.lanes) * self.work / WORK_PER_SECOND


def try_out(estimator: Estimator, marks: list[int], budget: float = _TRIAL_WORK) -> Trial:
    """Measure the work of a sample, and its mean variance at the given marks."""
    model = estimator.task.model
    first_count = max(model.lanes, 4)
    guess = estimator.expected_events()
    if estimator.work(guess) * first_count > budget:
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


def choose(task: Task, name: str, marks: list[int], budget: float = _TRIAL_WORK) -> Trial:
    """The named estimator, or for "auto" the one with the least variance × work at the marks."""
    if name != "auto":
        return try_out(ESTIMATORS[name](task), marks, budget)
    fitting = [kind for kind in ESTIMATORS.values() if kind.objection(task) is None]
    trials = [try_out(kind(task), marks, budget) for kind in fitting]
    if all(trial.variance is not None for trial in trials):
        return min(trials, key=lambda trial: trial.work * (trial.variance or 0))
    return min(trials, key=lambda trial: trial.work * trial.estimator.variance_guess())
