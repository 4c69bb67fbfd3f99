"""Short trials that size the blocks, estimate the cost and choose the estimator and the kernel.

Trials have a stream of their own and count work in events, never in seconds. So every seed and
every machine makes the same choices, and the runs of a job array can be pooled.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kmc.errors import InputError, TooCostly
from kmc.kernels.sums import GROUPS
from kmc.sampling.blocks import Job, Purpose, event_limit
from kmc.sampling.bundled import Bundled
from kmc.sampling.coarse_grained import (
    CoarseDirect,
    CoarseGrained,
    CoarseReweighted,
    lists_its_states,
)
from kmc.sampling.conditional import Conditional
from kmc.sampling.estimator import LEAST_BUNDLES, RARE_EVENTS, Estimator, Stopped, Task
from kmc.sampling.reweighted import Reweighted
from kmc.sampling.tally import MIN_SAMPLES, Tally
from kmc.sampling.walkers import Direct

ESTIMATORS: dict[str, type[Estimator]] = {
    estimator.name: estimator for estimator in (Conditional, Reweighted, Direct)
}


def candidates(task: Task, name: str, kernel: str) -> list[type[Estimator]]:
    """Those that fit the task, among the ones that are asked for. Either may be "auto", which as a
    kernel stands for the exact ones."""
    kinds: list[type[Estimator]] = [*ESTIMATORS.values(), Bundled, CoarseReweighted, CoarseDirect]
    kinds = [
        kind for kind in kinds if kind.kernel == kernel or (kernel == "auto" and kind.is_exact)
    ]
    if not (asked := [kind for kind in kinds if name in ("auto", kind.name)]):
        names = " or the ".join(kind.name for kind in kinds)
        raise InputError(
            f'ensemble.kernel = "{kernel}" runs only the {names} estimator; use "auto"'
        )
    if not (fitting := [kind for kind in asked if kind.objection(task) is None]):
        asked[0].check(task)
    return fitting


WORK_PER_SECOND = 3e8  # on one typical core
SLOWER = 3  # a real one may be so many times slower
_BLOCK_WORK = 2**24
_MAX_BLOCK = 2**14
_TRIAL_WORK = 2**25
_TRIAL_SAMPLES = 4096
_ENDLESS = 1e18  # samples
_OUTCLASSED = 30  # times the variance × work: no guess of a variance is that far too high
_USEFUL = 1e4  # samples, where an aim names neither their number nor an error
_STIFF = 3e3  # events of a sample: a coarse-grained one makes some hundreds anyway
_WORTH_A_BIAS = 5  # the least factor by which the coarse-grained kernel must be cheaper


@dataclass(frozen=True)
class Trial:
    estimator: Estimator
    events: float  # in one sample
    variance: float | None = None  # of one sample's energy, if the trial could measure it
    is_cut_short: bool = False  # then a sample may have any number of events more
    spared_seconds: float = 0.0  # of one core, if it was chosen in place of following every jump
    why_not_coarse: str = ""  # the refusal of the coarse-grained kernel, if that was wanted

    @property
    def work(self) -> float:
        return self.estimator.work(self.events)

    @property
    def block_size(self) -> int:
        """A power of two that takes some tens of milliseconds, if the lanes allow so few."""
        fitting = 2 ** math.floor(math.log2(max(_BLOCK_WORK / self.work, 1)))
        return int(min(max(fitting, self.estimator.lanes), _MAX_BLOCK))

    def seconds(self, samples: float) -> float:
        """An estimate of the seconds that one core needs for so many samples. Idle lanes take as
        long as busy ones."""
        samples = max(samples, self.estimator.lanes)
        crowding = self.estimator.crowding(samples / self.estimator.bundle)
        return samples * self.work * crowding / WORK_PER_SECOND

    def seconds_of_a_run(self, samples: float) -> float:
        """It spreads its samples over enough bundles for an error bar."""
        return self.seconds(
            max(samples, min(samples, self.estimator.spread) * self.estimator.bundle)
        )


def _variance(tally: Tally, marks: list[int], event_size: float) -> float | None:
    """The variance of one sample, at a typical one of the marks."""
    if not len((tally := tally.at(marks)).trusted(event_size)):
        return None
    return float(np.median(tally.error[0] ** 2)) * tally.count


def _without_tail(estimator: Estimator) -> Estimator:
    if (mark_groups := estimator.task.mark_groups) is None:
        return estimator
    return type(estimator)(
        replace(estimator.task, mark_groups=np.where(mark_groups < GROUPS, 0, GROUPS))
    )


def try_out(estimator: Estimator, marks: list[int], budget: float = _TRIAL_WORK) -> Trial:
    """Measure the work of a sample, and its variance at the given marks, if there are any."""
    model, guess = estimator.task.model, estimator.expected_events()
    bundled = estimator.bundle > 1
    first_count = LEAST_BUNDLES * estimator.bundle if bundled else max(model.kernel_part.lanes, 4)
    # A process's rate may fall, or end, so only counting tells its jumps.
    if estimator.work(guess) * first_count > budget and not model.kernel_part.records_names:
        return Trial(estimator, guess)

    tried = _without_tail(estimator)
    job = Job(tried, 0, max(_TRIAL_SAMPLES, first_count), Purpose.TRIAL)
    limit = event_limit(int(2 * budget / model.kernel_part.event_cost))
    count = first_count
    try:
        tally = job.block(0, count, limit)
        affordable = budget / tried.work(tally.events / tally.count)
        if affordable > 2 * first_count and marks and not bundled:
            count = min(int(affordable), _TRIAL_SAMPLES)
            tally = job.block(1, count, limit)
    except Stopped:
        return Trial(estimator, max(guess, limit[0] / count), is_cut_short=True)
    in_the_tail = 0 if tried is estimator else guess - tried.expected_events()
    events = tally.events / tally.count + in_the_tail
    return Trial(estimator, events, _variance(tally, marks, estimator.task.recorded.event_size))


class Aim(NamedTuple):
    """What a run is to reach, as far as that is known."""

    error: float | None = None  # of the mean energy
    trajectories: float = math.inf
    seconds: float = math.inf  # of one core
    patience: float = math.inf  # seconds of one core, beyond which a chain is coarse-grained


def _variances(trials: list[Trial]) -> list[float]:
    """Measured ones are compared only with each other, and so are guesses."""
    measured = [trial.variance for trial in trials if trial.variance is not None]
    if len(measured) == len(trials):
        return measured
    return [trial.estimator.variance_guess() for trial in trials]


def _most_efficient(trials: list[Trial]) -> Trial:
    """The least variance × work."""
    costs = [v * trial.work for v, trial in zip(_variances(trials), trials, strict=True)]
    return trials[costs.index(min(costs))]


def _seconds_to(aim: Aim, trial: Trial, variance: float, marks: list[int]) -> float:
    """An error must also leave room for rare events, which falls as 1/samples."""
    if not aim.error:
        return trial.seconds_of_a_run(aim.trajectories)
    bundle = trial.estimator.bundle
    samples = max(variance / aim.error / aim.error / bundle, LEAST_BUNDLES)
    effects = trial.estimator.rare_events().effects(min(samples, _ENDLESS))[0, marks]
    samples *= max(RARE_EVENTS * float(np.median(effects)) / aim.error, 1)
    return trial.seconds_of_a_run(min(samples * bundle, aim.trajectories))


def _bundles_serve_better(bundled: Trial, single: Trial, marks: list[int], aim: Aim) -> bool:
    """They must be enough for an error bar within the time, be the more efficient, and end no
    later. So the cost of a run does not rise as its aim shrinks."""
    error_bar = bundled.seconds(MIN_SAMPLES * bundled.estimator.bundle)
    if SLOWER * error_bar > aim.seconds and error_bar > single.seconds(MIN_SAMPLES):
        return False
    pair = [single, bundled]
    singly, in_bundles = (
        _seconds_to(aim, trial, variance, marks)
        for trial, variance in zip(pair, _variances(pair), strict=True)
    )
    return _most_efficient(pair) is bundled and in_bundles <= singly


def _is_outclassed(rival: Estimator, trials: list[Trial]) -> bool:
    """Whether its guesses leave it no chance against a trial. Its kernel is then never compiled."""
    if not (costs := [trial.variance * trial.work for trial in trials if trial.variance]):
        return False
    least_work = rival.work(0)
    return rival.bundle == 1 and rival.variance_guess() * least_work > _OUTCLASSED * min(costs)


def _best(trials: list[Trial], marks: list[int], aim: Aim) -> Trial:
    singles = [trial for trial in trials if trial.estimator.bundle == 1]
    if not singles:
        return trials[0]
    best = _most_efficient(singles)
    bundled = [trial for trial in trials if trial.estimator.bundle > 1]
    return next((each for each in bundled if _bundles_serve_better(each, best, marks, aim)), best)


def _seconds_of_every_jump(exact: Trial, marks: list[int], aim: Aim) -> float:
    if not aim.error and aim.trajectories == math.inf:
        return exact.seconds(_USEFUL)
    return _seconds_to(aim, exact, _variances([exact])[0], marks)


def choose(
    task: Task,
    marks: list[int],
    estimator: str = "auto",
    kernel: str = "auto",
    aim: Aim = Aim(),  # noqa: B008 (it is immutable)
    budget: float = _TRIAL_WORK,
) -> Trial:
    """The estimator and the kernel that serve the aim best at the marks. Runs, pilots and validity
    all choose here."""
    for member in task.family.members:
        if reason := member.kernel_part.objection:
            raise TooCostly(reason)
    trials: list[Trial] = []
    for kind in candidates(task, estimator, kernel):
        if not _is_outclassed(rival := kind(task), trials):
            trials.append(try_out(rival, marks, budget))
    best = _best(trials, marks, aim)
    if kernel != "auto" or aim.patience == math.inf or not lists_its_states(task):
        return best
    seconds = _seconds_of_every_jump(best, marks, aim)
    if best.events < _STIFF or (seconds <= aim.patience and not best.is_cut_short):
        return best
    try:
        coarse = choose(task, marks, estimator, CoarseGrained.kernel, aim, budget)
    except InputError as refusal:
        return replace(best, why_not_coarse=str(refusal))
    theirs, ours = _variances([best, coarse])
    work = _WORTH_A_BIAS * coarse.work
    is_worth_it = work < best.work and ours * work <= theirs * best.work
    return replace(coarse, spared_seconds=seconds) if is_worth_it else best
