"""Runs pilot ensembles: within the time limit, in sight, and so that a stop loses none of them.

Pilots have a fixed stream of their own, and stop by their samples and never by the clock. So runs
with different seeds get one plan, and can be pooled.
"""

import hashlib
import itertools
import math
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from analysis.experiment.experiment import Experiment
from analysis.experiment.machine import Machine, duration
from analysis.experiment.search import (
    MOST_SHARE,
    PILOT_WORK,
    PILOTS_SHARE,
    QUICK,
    ROUGH,
    TRAJECTORIES,
    TRIAL_WORK,
)
from analysis.log import rough_count
from analysis.store.journal import Journal, Pace
from analysis.store.results import Pilots
from kmc.core.activity import checked_by, working_seconds
from kmc.core.model import Model
from kmc.errors import InputError
from kmc.sampling.blocks import Job, Purpose
from kmc.sampling.driver import Ensemble, Goal
from kmc.sampling.estimator import LEAST_BUNDLES, Estimator, Task
from kmc.sampling.route import expected_events, route
from kmc.sampling.tally import MIN_SAMPLES, MIN_TERMS, Tally
from kmc.sampling.trial import SLOWER, WORK_PER_SECOND, Aim, Trial, candidates, choose

_ANNEALING = "annealing a state of low energy"

# From the samples so far and their share of PILOT_WORK: how far the pilot has got, 1 being done.
Progress = Callable[[Tally, float], float]


class OutOfTime(InputError):
    """The time limit ended the pilots. They and a result would take at least so many `seconds`."""

    seconds = 0.0


def block_size_of(trial: Trial) -> int:
    """A pilot has smaller blocks than a run, since it needs few samples."""
    return max(trial.block_size // 4, trial.estimator.lanes)


def least_work(task: Task) -> float:
    """What the fewest samples that give an error bar would take, over PILOT_WORK."""
    event_cost = task.protocol.start.model.kernel_part.event_cost
    return LEAST_BUNDLES * expected_events(task, route(task)) * event_cost / PILOT_WORK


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
        self.max_seconds = experiment.ensemble.max_seconds
        self.limit = self.max_seconds and MOST_SHARE * self.max_seconds  # by the clock

    @property
    def seconds(self) -> float:
        """The seconds since the first pilot began, without those of the compiler."""
        return 0.0 if self._began is None else working_seconds() - self._began

    def _begin(self, aim: str, share: float | None = 0) -> None:
        self._machine.progress(f"Pilots: {aim}", share)
        if self._began is None:
            self._began = working_seconds()

    def low_state(self, model: Model) -> NDArray[Any] | None:
        """The model's, which it may have to anneal. That counts as a pilot."""

        def require_time() -> None:
            if self.limit is not None and self.seconds > self.limit:
                raise self._too_short(_ANNEALING, "")

        self._begin(_ANNEALING, None)
        with checked_by(require_time):
            return model.equilibrium_part.low_state

    @property
    def spent(self) -> float:
        """The pilots' work so far, over PILOT_WORK."""
        return sum(self._efforts) * WORK_PER_SECOND / PILOT_WORK

    @property
    def left(self) -> float:
        """Likewise, the rest of their share of the time limit. It goes by work and not by the
        clock, so that every seed gets one plan."""
        share = PILOTS_SHARE * (self.max_seconds or math.inf)
        return share * WORK_PER_SECOND / PILOT_WORK - self.spent

    def affords(self, growth: float) -> bool:
        """Whether a pilot fits in that, if it is so many times the dearest so far."""
        return growth * max(self._efforts) * WORK_PER_SECOND / PILOT_WORK <= self.left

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
            f"may take {MOST_SHARE:.0%} of it and are still {aim}.{estimate} Raise the limit, or "
            f"use a smaller model or a milder quench.{kept}"
        )
        refusal.seconds = self.seconds + more_seconds
        return refusal

    def _refusal(self, aim: str, trial: Trial, samples: float) -> InputError:
        samples += max(MIN_TERMS, LEAST_BUNDLES * trial.estimator.bundle)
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
        self._machine.check_cost(trial, samples + MIN_TERMS, limit)
        if limit is None:
            return None
        if self._machine.seconds(trial, samples) > SLOWER * (limit - self.seconds):
            raise self._refusal(aim, trial, samples)
        return limit - self.seconds

    def trial_of(self, aim: str, task: Task, error: float, work: float = math.inf) -> Trial:
        """What soonest gives about that error at the task's last mark. No kernel is chosen that
        needs far more than that share of PILOT_WORK for an error bar."""
        self._begin(aim)
        # A run's stored settings name the kernel that "auto" took, and must give the same pilots.
        follows_every_jump = self._experiment.ensemble.kernel == Estimator.kernel
        seconds = PILOT_WORK / WORK_PER_SECOND
        patience = math.inf if follows_every_jump else QUICK * seconds
        goal = Aim(error, seconds=SLOWER * work * seconds, patience=patience)
        has_a_choice = len(candidates(task, "auto", "auto")) > 1
        return choose(task, [task.points - 1] * has_a_choice, aim=goal, budget=TRIAL_WORK)

    def sample(self, aim: str, trial: Trial, progress: Progress, of: Model | None = None) -> Tally:
        """Until `progress` gives 1. A pilot `of` the model at one value of a key is known by that
        model, so that other protocols can share it."""
        self._begin(aim)
        stream, task = next(self._streams), trial.estimator.task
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
                work = tally.count * trial.estimator.work(tally.events / tally.count)
                done = progress(tally, work / PILOT_WORK)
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
            self._machine.show(f"Pilots: {aim}", min(done, 1))
            self._pace.now_and_then(self._keep)
            if ensemble.count >= ROUGH * TRAJECTORIES and 0 < done < 1:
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
