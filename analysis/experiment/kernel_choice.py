"""The estimator and the kernel of a run, and for the coarse-grained one its resolution and bias."""

import math
from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine, Target, duration
from analysis.experiment.pilots import PilotRunner, block_size_of
from analysis.experiment.planning.outline import task_of
from analysis.experiment.resolution import Bias, finer, measure_bias, share_for_the_test
from analysis.experiment.search import PILOTS_SHARE
from analysis.experiment.statistics.estimates import read_hump
from analysis.experiment.statistics.reading import Reading
from analysis.store.plan import Bracketed, Located, Plan, Sampler
from kmc.arrays import Array
from kmc.errors import InputError, TooCostly
from kmc.sampling.estimator import Resolution, Task
from kmc.sampling.settings import Sampling
from kmc.sampling.tally import MIN_TERMS, Tally
from kmc.sampling.trial import Aim, Trial, choose

_USUAL_HUMP = 0.1  # assumed where neither theory nor a pilot has seen it
_DEFAULT_TRAJECTORIES = 10**7
_DEFAULT_SECONDS, _LONGEST_DEFAULT = 20, 60  # of one core, where nothing limits a run
_PATIENCE = 60.0  # seconds of one core: "auto" follows every jump if that takes no longer

_TOLERANCE_OVER_TARGET = 0.5  # at first. On random networks the median bias is an eighth of it.
_FINEST = 1e-6  # tolerance: there a trajectory makes millions of jumps
_SLIGHT_BIAS = 1 / 3  # of the run's error: more is worth a finer resolution
_DOUBTFUL = 3  # times that: a run that cannot be made finer is refused
# The bias falls in steps, so two resolutions may agree by chance. The tolerance is therefore also
# kept below so many times the run's error, over the range of its curve.
_TOLERANCE_OVER_ERROR = 5
_MOST_REFINEMENT = 16  # the factor of the tolerance in one step
_LOOKS = 4  # while a test's samples double: its length need not be exact
_TESTS_SHARE = 0.1  # of ensemble.max_seconds: what one side of a test may take


def default_trajectories(trial: Trial) -> int:
    """Fewer than the usual number if those would take long."""
    affordable = _DEFAULT_SECONDS / trial.seconds(1e6) * 1e6
    return int(
        min(max(float(f"{affordable:.0e}"), 16 * trial.estimator.bundle), _DEFAULT_TRAJECTORIES)
    )


def is_open_ended(sampling: Sampling) -> bool:
    return not (sampling.trajectories or sampling.target_error or sampling.max_seconds)


def _error_wanted(plan: Plan, target: float) -> float:
    """In the quantity's own unit, by the best guess of the hump's height."""
    return target * (plan.exact_K_max or plan.likely_K_max or _USUAL_HUMP) * plan.scale


def expected_samples(plan: Plan, trial: Trial, sampling: Sampling) -> float:
    cap = float(sampling.trajectories or "inf")
    if sampling.target_error is None:
        return cap
    exact = plan.exact_K_max
    if exact == 0 and not (sampling.trajectories or sampling.max_seconds):
        raise InputError(
            "there is no hump, so ensemble.target_error can never be met; give "
            "ensemble.trajectories"
        )
    variance = trial.estimator.variance_guess() if trial.variance is None else trial.variance
    wanted = 0.0 if exact == 0 else _error_wanted(plan, sampling.target_error)
    return min(cap, max(variance / wanted / wanted, 16)) if wanted else cap


def _judged_at(plan: Plan, task: Task) -> list[int]:
    """The marks at which estimators are compared."""
    if isinstance(plan.hump, Located):
        return [plan.hump.peak_mark]
    return task.later_points


def _aim(plan: Plan, sampling: Sampling) -> Aim:
    error = sampling.target_error and _error_wanted(plan, sampling.target_error)
    seconds = sampling.max_seconds or (_LONGEST_DEFAULT if is_open_ended(sampling) else math.inf)
    if isinstance(plan.hump, Bracketed) or plan.burn_in:
        seconds *= 1 - PILOTS_SHARE
    return Aim(error, sampling.trajectories or math.inf, seconds, _PATIENCE)


def _sampler_of(trial: Trial) -> Sampler:
    estimator, event_size = trial.estimator, trial.estimator.task.recorded.event_size
    return Sampler(
        estimator.name,
        trial.block_size,
        event_size if event_size < math.inf else None,
        kernel=estimator.kernel,
        rare=estimator.rare_events(),
        resolution=None if estimator.is_exact else estimator.task.resolution,
    )


def _bias(trial: Trial, plan: Plan, sampling: Sampling, runner: PilotRunner) -> tuple[Bias, float]:
    """With the factor by which it is too large, if that is over 1."""
    sampler = replace(_sampler_of(trial), block_size=block_size_of(trial))
    plan, share = replace(plan, sampler=sampler), share_for_the_test(trial)
    asked = default_trajectories(trial) if is_open_ended(sampling) else sampling.trajectories
    affordable = _TESTS_SHARE * (sampling.max_seconds or math.inf) / trial.seconds(1e6) * 1e6
    most = max(min(share * (asked or math.inf), affordable), MIN_TERMS)
    target = sampling.target_error and Target(
        plan, sampling.target_error / math.sqrt(share), _LOOKS
    )

    def progress(tally: Tally, work: float) -> float:
        if not target:
            return tally.count / most
        return 1 if target(tally) else max(min(target.fraction, 0.99), tally.count / most)

    def read(tally: Tally) -> tuple[Array, Array]:
        means, errors = Reading(plan, tally).deviations
        return means[:, : plan.sampled], errors[:, : plan.sampled]

    bias = measure_bias(trial, progress, read, runner)
    means, errors = (each[0] for each in read(bias.tally))
    error = read_hump(plan, bias.tally).top.error * abs(plan.scale) if plan.hump else errors.max()
    if not (error := error * math.sqrt(share)) > 0:  # of the run, in the quantity's own unit
        return bias, 0.0
    clear = max(bias.clear(), bias.clear(_judged_at(plan, trial.estimator.task)))
    by_difference = clear / (_SLIGHT_BIAS * error)
    tolerance = trial.estimator.task.resolution.tolerance
    return bias, max(by_difference, tolerance * np.ptp(means) / (_TOLERANCE_OVER_ERROR * error))


def _first_resolution(sampling: Sampling) -> Resolution:
    usual = Resolution()
    tolerance = min(usual.tolerance, _TOLERANCE_OVER_TARGET * (sampling.target_error or 1))
    return finer(usual, usual.tolerance / max(tolerance, _FINEST))


def _as_stored(plan: Plan, experiment: Experiment, stored: Sampler) -> tuple[Trial, Sampler]:
    task = replace(task_of(plan, experiment), resolution=stored.resolution or Resolution())
    trial = choose(task, _judged_at(plan, task), stored.estimator, stored.kernel)
    return trial, replace(_sampler_of(trial), block_size=stored.block_size, bias=stored.bias)


def choose_sampler(
    plan: Plan, experiment: Experiment, machine: Machine, runner: PilotRunner
) -> tuple[Trial, Sampler]:
    """A resumed run keeps what it began with."""
    if plan.sampler:
        return _as_stored(plan, experiment, plan.sampler)
    sampling = experiment.ensemble
    task = replace(task_of(plan, experiment), resolution=_first_resolution(sampling))
    marks, aim = _judged_at(plan, task), _aim(plan, sampling)
    while True:
        trial = choose(task, marks, sampling.estimator, sampling.kernel, aim)
        if trial.estimator.is_exact:
            return trial, _sampler_of(trial)
        if not is_open_ended(sampling):  # the test is about as long as the run
            machine.check_cost(trial, expected_samples(plan, trial, sampling), sampling.max_seconds)
        bias, excess = _bias(trial, plan, sampling, runner)
        is_last = task.resolution.tolerance <= _FINEST or not runner.affords(2)
        if is_last and excess > _DOUBTFUL:
            raise TooCostly(
                "the coarse_grained kernel cannot vouch for its result: at the finest resolution "
                "that there was time to test, its bias may exceed the error that is asked for. "
                "Ask for fewer trajectories or a larger target_error, raise ensemble.max_seconds, "
                "or follow every jump with ensemble.kernel = 'rejection_free'"
            )
        if excess <= 1 or is_last:
            return trial, replace(_sampler_of(trial), bias=bias.systematic_error)
        # The coarser side is often past first order, and then a smaller step is enough.
        factor = min(2 ** math.ceil(math.log2(excess) / 2), _MOST_REFINEMENT)
        task = replace(task, resolution=finer(task.resolution, factor))


def note_on(trial: Trial) -> str:
    """What a result says of a kernel that is not exact."""
    why = ""
    if trial.spared_seconds:
        why = f"Following every jump would take {duration(trial.spared_seconds)} or more. "
    return (
        f"{why}The coarse_grained kernel is not exact: it removed the states that live for "
        f"under {trial.estimator.task.resolution.tolerance:.2g} of the time since the last jump. "
        "Every error bar allows for its bias."
    )
