"""What the pilots of one hump share: the scale of K*, and a way to follow a single jump."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.search import AGING_RANGE, HUMP_ERROR, ROUGH_ERROR
from analysis.experiment.search.settling import ROUGHLY, Equilibrium, Precision, equilibrium_of
from analysis.experiment.statistics.samples import Samples
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.sampling.estimator import RARE_EVENTS, Task
from kmc.sampling.reweighted import Reweighted
from kmc.sampling.tally import Tally
from kmc.sampling.trial import Trial

_UNTESTED = Equilibrium(0.0, math.nan)


class Scale(NamedTuple):
    """What K* is measured between."""

    height: float  # the change of the followed quantity from K* = 0 to 1
    K_range: float  # how far K*(0) can go to either side of zero
    reference: float | None = None  # the value at K* = 0, unless the model counts from there itself
    start: Equilibrium = _UNTESTED
    end: Equilibrium = _UNTESTED  # its time is 0 unless it was simulated
    is_rough: bool = False  # whether the height is only a pilot's, so that a run must measure it

    @property
    def zero_error(self) -> float:
        """In K*."""
        return self.end.error / abs(self.height)


class Decay(NamedTuple):
    """A relaxation on the scale of K*, with errors that hold even where events are rare."""

    times: Array
    mean: Array
    error: Array
    events: float  # in one sample

    def progress(self, index: int, wanted: float) -> float:
        """How far the samples have got towards that error at one time, 1 being there."""
        return float(wanted / self.error[index]) ** 2


class Pilot:
    """Making one finds the scale of K*, which may take simulations of equilibrium."""

    def __init__(self, experiment: Experiment, runner: PilotRunner, precision: Precision) -> None:
        self.experiment, self.runner = experiment, runner
        self._equilibrium = cache(partial(equilibrium_of, experiment, runner))
        self.settle(precision)

    def _sampled_height(self, burn_in: float, zero: float | None) -> tuple[float, float, float]:
        """The start's height above `zero` or else the end of the wait, its error, and that zero."""
        jumps, followed = self.experiment.jumps, self.experiment.followed
        wait, aim = (jumps.waiting_time or 0.0) * (zero is None), "finding the scale of K*"
        protocol, marks = jumps.protocol(wait, 0), (np.array([0.0, wait]), np.empty(0))
        task = Task(protocol, marks, burn_in=burn_in, reference=zero, chosen=followed)

        def height(tally: Tally) -> tuple[float, float]:
            found = Samples.of(tally, 1.0, followed.event_size) @ np.array([1.0, -(zero is None)])
            return found.mean[0], found.error[0]

        def progress(tally: Tally, spent: float) -> float:
            mean, error = height(tally)
            return max((ROUGH_ERROR * mean / error) ** 2 if error else 0, spent)

        error = ROUGH_ERROR * math.sqrt(followed.expected_variance(task.opening))
        tally = self.runner.sample(aim, self.runner.trial_of(aim, task, error), progress)
        return *height(tally), float(task.origin[0] + tally.mean[0, 1]) if zero is None else zero

    def settle(self, precision: Precision) -> None:
        """Finds the scale, from equilibria that are tested so closely."""
        experiment, ages = self.experiment, self.experiment.baseline.ages
        jumps, followed = experiment.jumps, experiment.followed
        for held in () if ages else experiment.protocol.conditions:
            held.model.equilibrium_part.require(held.T)
        if followed.listed and not ages:
            height = followed.scale(jumps.start, jumps.end)
            K_range = min(abs(followed.shift(jumps.wait, jumps.end) / height), 1.0)
            # An observable need not be monotonic in T, so it may cross where T1 has no range.
            self.scale = Scale(height, max(K_range, AGING_RANGE * (not followed.is_monotonic)))
            return
        end = _UNTESTED if ages else self._equilibrium(jumps.end, as_start=False)(precision)
        zero = experiment.baseline.value if ages else end.value
        start = self._equilibrium(jumps.start, as_start=True)(precision)
        if end.time and jumps.start.T >= jumps.end.T:  # a slow mode may show in either test alone
            end = end._replace(time=max(end.time, start.time))
        if is_sampled := zero is None or math.isnan(start.value):
            height, error, zero = self._sampled_height(start.time, zero)
        else:
            height, error = start.value - (zero or 0.0), start.error
        if not HUMP_ERROR * abs(height) > math.hypot(error, end.error):
            if precision == ROUGHLY:
                self.settle(Precision(is_rough=True))
                return
            raise experiment.baseline.without_scale(followed.names[0], experiment.family.letter)
        # The equilibrium at T1 is often out of reach. The energy is roughly linear in the coupling,
        # which for a temperature is 1/T, or flatter.
        at_T0, at_T1, at_T = map(jumps.axis.coupling, jumps.values)
        K_range = AGING_RANGE if ages else min(abs((at_T1 - at_T) / (at_T0 - at_T)), 1.0) / 2
        is_rough = is_sampled or bool(end.time) or followed.known(jumps.start) is None
        self.scale = Scale(height, K_range, zero, start, end, is_rough)

    def trial_of(self, aim: str, task: Task, error: float, work: float = math.inf) -> Trial:
        """What soonest gives about that error in K*, from the start and on the scale."""
        scale, followed = self.scale, self.experiment.followed
        task = replace(task, burn_in=scale.start.time, reference=scale.reference, chosen=followed)
        return self.runner.trial_of(aim, task, error * abs(scale.height), work)

    def samples(self, tally: Tally) -> Samples:
        """The tally's samples, on the scale of K*."""
        height = self.scale.height
        return Samples.of(tally, height, self.experiment.followed.event_size / abs(height))

    def follow_jump(
        self,
        aim: str,
        held: Condition,
        times: Array,
        progress: Callable[[Decay, float], float],
        error: float,
    ) -> Decay:
        """From the start to that condition, until `progress` gives 1 for the decay so far and the
        work that it took."""
        jumps, followed = self.experiment.jumps, self.experiment.followed
        task = Task.of_one_jump(jumps.start, held, jumps.end, times, chosen=followed)
        event = followed.event_size  # the most that one adds to a sample
        if listed := followed.listed:
            event = min(float(np.ptp(listed.values)), event)
            if Reweighted.objection(task) is None:  # it carries only what the jump displaces
                event *= np.abs(listed.levels.shift(jumps.start, held)).sum() / 2

        def decay(tally: Tally) -> Decay:
            samples, unseen = self.samples(tally), RARE_EVENTS * event / abs(self.scale.height)
            cautious = np.hypot(2 * samples.error, unseen / tally.count)
            errors = np.where(samples.trusted, samples.error, cautious)
            return Decay(times, samples.mean, errors, tally.events / tally.count)

        trial = self.trial_of(aim, task, error)
        tally = self.runner.sample(aim, trial, lambda so_far, spent: progress(decay(so_far), spent))
        return decay(tally)
