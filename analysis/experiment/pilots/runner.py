"""Runs pilot ensembles: within the time limit, in sight, and so that a stop loses none of them.

Pilots have a fixed stream of their own, and stop by their samples and never by the clock. So runs
with different seeds get one plan, and can be pooled.
"""

import hashlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine, duration
from analysis.log import rough_count
from analysis.store.journal import Journal, Pace
from analysis.store.results import Pilots
from kmc.arrays import Array
from kmc.core.activity import checked_by, working_seconds
from kmc.core.model import Model
from kmc.errors import InputError
from kmc.sampling.blocks import Job, Purpose
from kmc.sampling.coarse_grained import CoarseGrained
from kmc.sampling.driver import Ensemble, Goal
from kmc.sampling.estimator import Estimator, Resolution, Task
from kmc.sampling.tally import MIN_SAMPLES, Tally
from kmc.sampling.trial import WORK_PER_SECOND, Aim, Trial, choose, try_out

_ANNEALING = "annealing a state of low energy"
_TRIAL_WORK = 2**22
_MAX_BLOCK = 2**12
_STILL_TO_COME = 200  # trajectories in the later pilots and the least of runs, with their forks
PILOTS_SHARE, _MOST_SHARE = 0.5, 0.75  # of max_seconds: what they aim at, and where they are ended
_PATIENCE = 0.2  # seconds of one core; a run takes some hundred times one of its many pilots
_OPTIMISM = 4  # estimates of time are good to about this factor

# From the samples so far and the work that they took: how far the pilot has got, 1 being done.
Progress = Callable[[Tally, float], float]


class OutOfTime(InputError):
    """The time limit ended the pilots. They and a result would take at least so many `seconds`."""

    seconds = 0.0


def block_size_of(trial: Trial) -> int:
    """A pilot has smaller blocks than a run, since it needs few samples."""
    return min(max(trial.block_size // 4, trial.estimator.lanes), _MAX_BLOCK)


class PilotRunner:
    def __init__(
        self,
        experiment: Experiment,
        machine: Machine,
        journal: Journal,
        shared: dict[str, Ensemble] | None = None,
    ) -> None:
        """Runners with one `shared` dictionary do not repeat each other's pilots."""
        self._experiment, self._machine, self._journal = experiment, machine, journal
        self._streams, self._pace = itertools.count(), Pace()
        self._ensembles = {} if shared is None else shared
        self._ensembles |= stored.ensembles if (stored := journal.recall_pilots()) else {}
        self._began: float | None = None
        self._efforts = [0.0]  # of each pilot: the seconds that its work stands for, on one core
        self.limit = self.max_seconds and _MOST_SHARE * self.max_seconds  # by the clock

    @property
    def max_seconds(self) -> float | None:
        return self._experiment.ensemble.max_seconds

    @property
    def seconds(self) -> float:
        """The seconds since the first pilot began, without those of the compiler."""
        return 0.0 if self._began is None else working_seconds() - self._began

    def _start_the_clock(self) -> None:
        if self._began is None:
            self._began = working_seconds()

    def low_state(self, model: Model) -> NDArray[Any] | None:
        """The model's, which it may have to anneal. That counts as a pilot."""

        def require_time() -> None:
            if self.limit is not None and self.seconds > self.limit:
                raise self._too_short(_ANNEALING, "")

        self._start_the_clock()
        self._machine.progress(f"Pilots: {_ANNEALING}", None)
        with checked_by(require_time):
            return model.equilibrium_part.low_state

    @property
    def work(self) -> float:
        """The work that the pilots have done so far."""
        return WORK_PER_SECOND * sum(self._efforts)

    def affords(self, growth: float) -> bool:
        """Whether a pilot that can be done without, and is so many times the dearest so far, fits
        in their share. It goes by work and not by the clock, so that every seed gets one plan."""
        effort = sum(self._efforts) + growth * max(self._efforts)
        return effort <= PILOTS_SHARE * (self.max_seconds or math.inf)

    def _keep(self) -> None:
        if any(ensemble.count for ensemble in self._ensembles.values()):
            provenance = self._experiment.provenance
            with self._machine.interrupts.held():
                self._journal.keep_pilots(Pilots(provenance, self._ensembles))

    def _too_short(self, aim: str, estimate: str, more_seconds: float = 0.0) -> OutOfTime:
        is_kept = self._journal.folder and self._ensembles
        kept = " What is done is kept for --resume." if is_kept else ""
        refusal = OutOfTime(
            f"ensemble.max_seconds = {self.max_seconds:g} is too short even for the pilots, which "
            f"may take {_MOST_SHARE:.0%} of it and are still {aim}.{estimate} Raise the limit, or "
            f"use a smaller model or a milder quench.{kept}"
        )
        refusal.seconds = self.seconds + more_seconds
        return refusal

    def _refusal(self, aim: str, trial: Trial, samples: float) -> InputError:
        samples += max(_STILL_TO_COME, 50 * trial.estimator.bundle)
        more = self._machine.seconds(trial, samples)
        estimate = (
            f" A result takes at least about {duration(self.seconds + more)} in all (with "
            f"{rough_count(samples)} more trajectories of {rough_count(trial.events)} events), and "
            "far longer if the relaxation goes on."
        )
        return self._too_short(aim, estimate, more)

    def _time_left(self, aim: str, trial: Trial, samples: float) -> float | None:
        """Refuses samples that it cannot hold."""
        limit = self.limit
        self._machine.check_cost(trial, samples + _STILL_TO_COME, limit)
        if limit is None:
            return None
        if self._machine.seconds(trial, samples) > _OPTIMISM * (limit - self.seconds):
            raise self._refusal(aim, trial, samples)
        return limit - self.seconds

    def measure(
        self,
        aim: str,
        task: Task,
        progress: Progress,
        marks: list[int],
        error: float,
        work: float = math.inf,
        of: Model | None = None,
    ) -> Tally:
        """Sample until the rule is met, with what soonest gives about that error at the marks. No
        kernel is chosen that needs far more than that `work` for an error bar. A pilot `of` the
        model at one value of a key is known by that model, so that other protocols can share it."""
        return self.sample(aim, self.trial_of(aim, task, marks, error, work), progress, of)

    def trial_of(
        self, aim: str, task: Task, marks: list[int], error: float, work: float = math.inf
    ) -> Trial:
        """What `measure` samples with."""
        self._machine.progress(f"Pilots: {aim}", 0)
        self._start_the_clock()
        # A run's stored settings name the kernel that "auto" took, and must give the same pilots.
        follows_every_jump = self._experiment.ensemble.kernel == Estimator.kernel
        patience = math.inf if follows_every_jump else _PATIENCE
        goal = Aim(error, seconds=_OPTIMISM * work / WORK_PER_SECOND, patience=patience)
        return choose(task, marks, aim=goal, budget=_TRIAL_WORK)

    def sample(self, aim: str, trial: Trial, progress: Progress, of: Model | None = None) -> Tally:
        """The same as `measure`, with a given estimator."""
        label, stream, task = f"Pilots: {aim}", next(self._streams), trial.estimator.task
        self._machine.progress(label, 0)
        self._start_the_clock()
        size = block_size_of(trial)
        job = Job(trial.estimator, stream, size, Purpose.PILOT)
        times = [marks.tolist() for marks in task.marks]
        identity = (
            self._experiment.fingerprint
            if of is None
            else (of.fingerprint([]), task.recorded.digest),
            task.protocol,
            times,
            type(job.estimator).__name__,
            task.burn_in,
            task.reference,
            task.recorded.names,
            stream,
            size,
            *(() if trial.estimator.is_exact else task.resolution),
        )
        key, done = hashlib.sha256(repr(identity).encode()).hexdigest()[:16], 0.0

        def met(tally: Tally) -> bool:
            nonlocal done
            if tally.independent >= MIN_SAMPLES:
                done = progress(
                    tally, tally.count * trial.estimator.work(tally.events / tally.count)
                )
            return done >= 1

        def wanted(ensemble: Ensemble | None) -> float:
            """How many samples are still to come."""
            count = ensemble.count if ensemble else 0
            return max(
                count / done - count if done else count,
                MIN_SAMPLES * trial.estimator.bundle - count,
                size,
            )

        def watch(ensemble: Ensemble) -> None:
            self._ensembles[key] = ensemble
            self._machine.show(label, min(done, 1))
            self._pace.now_and_then(self._keep)
            if ensemble.count >= _MAX_BLOCK and 0 < done < 1:
                self._machine.check_cost(trial, wanted(ensemble), self.max_seconds)

        ensemble = self._ensembles.get(key)
        if ensemble and met(ensemble.tally):
            self._efforts.append(trial.seconds(ensemble.count))
            return ensemble.tally
        try:
            goal = Goal(None, self._time_left(aim, trial, wanted(ensemble)), met)
            ensemble = self._machine.simulate(job, goal, trial.seconds(size), ensemble, watch)
            if ensemble.stopped_by == "interrupt":
                raise KeyboardInterrupt
            if ensemble.stopped_by == "max_seconds":
                raise self._refusal(aim, trial, wanted(ensemble))
        except (InputError, KeyboardInterrupt):
            self._keep()
            raise
        self._efforts.append(trial.seconds(ensemble.count))
        return ensemble.tally


# The test of the coarse-grained kernel: one task is simulated at two resolutions.
#
# The bias falls in proportion to the tolerance. So the finer of the two, which a run then takes,
# has a known share of their difference left.
_AIM = "testing the resolution"
_FALSE_ALARM = 0.01  # the chance that noise alone shows a clear difference among some marks

# The means of a tally and their errors, both as [quantity, mark].
Read = Callable[[Tally], tuple[Array, Array]]


class _Twin(NamedTuple):
    """How the coarser resolution differs, and what its difference says of the finer one."""

    tolerance: float  # times that of the finer one
    exits: float  # likewise
    left: float  # of the difference: the systematic error for the bias of the finer one
    samples: float  # on each side, over the run's; about what makes the two together cheapest


# First order leaves 1/15 of the difference, and the systematic error is about twice that.
_OF_FULL_FILL = _Twin(16, 1, 1 / 8, 1 / 3)
# A capped fill is drawn at random, and half the exits need not double its error.
_OF_CAPPED_FILL = _Twin(4, 1 / 2, 1 / 2, 2)


class Bias(NamedTuple):
    """Arrays are [quantity, mark], in each quantity's own unit."""

    apart: Array  # the share of the difference that is allowed for
    noise: Array  # its error
    tally: Tally  # of the finer resolution

    @property
    def systematic_error(self) -> Array:
        """As a standard error."""
        return np.asarray(np.maximum(self.apart, self.noise))

    def clear(self, marks: list[int] | slice = slice(None)) -> float:
        """The followed quantity's largest systematic error at those marks that is no matter of
        noise, or 0. The more marks, the further a difference must stand out."""
        apart, noise = self.apart[0, marks], self.noise[0, marks]
        errors = -ndtri(_FALSE_ALARM / 2 / len(apart))
        return float(apart[apart > errors * noise].max(initial=0))


def _twin_of(trial: Trial) -> _Twin:
    assert isinstance(trial.estimator, CoarseGrained)
    return _OF_CAPPED_FILL if trial.estimator.is_capped else _OF_FULL_FILL


def share_for_the_test(trial: Trial) -> float:
    """The samples that each side of the test needs, over those of the run."""
    return _twin_of(trial).samples


def finer(resolution: Resolution, factor: float) -> Resolution:
    """One whose bias should be smaller by that factor. That of a capped fill goes as 1 / exits².
    The exits change by powers of two, since the chain must then be folded again."""
    tolerance = resolution.tolerance / factor
    doublings = math.floor(math.log(Resolution().tolerance / tolerance, 4) + 1e-9)
    return Resolution(tolerance, Resolution().exits * 2 ** max(doublings, 0))


def against_a_coarser(trial: Trial, tally: Tally, read: Read, runner: PilotRunner) -> Bias:
    """The bias of a tally, from as many samples at a coarser resolution."""
    task, twin = trial.estimator.task, _twin_of(trial)
    tolerance, exits = task.resolution
    coarser = Resolution(tolerance * twin.tolerance, round(exits * twin.exits))
    other = try_out(type(trial.estimator)(replace(task, resolution=coarser)), [0])
    twins = runner.sample(_AIM, other, lambda so_far, _: so_far.count / tally.count)
    (ours, our_error), (theirs, their_error) = read(tally), read(twins)
    apart, noise = np.abs(ours - theirs), np.hypot(our_error, their_error)
    return Bias(twin.left * apart, twin.left * noise, tally)


def measure_bias(trial: Trial, progress: Progress, read: Read, runner: PilotRunner) -> Bias:
    return against_a_coarser(trial, runner.sample(_AIM, trial, progress), read, runner)
