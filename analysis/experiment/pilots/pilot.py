"""What the pilots of one hump share: its scale, and a way to follow a single jump."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import CLEAR, COARSE_GROWTH, GROWTH, LEAP
from analysis.experiment.pilots.bracket import Precision
from analysis.experiment.pilots.equilibrium import Equilibria, as_pilot, scale_of
from analysis.experiment.pilots.runner import PilotRunner, Progress
from analysis.experiment.statistics.samples import Samples
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import LONGEST
from kmc.core.protocol import Jumps, Protocol
from kmc.sampling.estimator import Task
from kmc.sampling.reweighted import Reweighted
from kmc.sampling.small_jumps import STEPS
from kmc.sampling.tally import Tally
from kmc.sampling.trial import Trial

_UNSEEN_EVENTS = 3  # so many may be expected where none has occurred, one time in twenty


def single_jump(
    start: Condition, held: Condition, times: Array, then: Condition | None = None
) -> tuple[Protocol, tuple[Array, Array]]:
    """The protocol and its marks. An empty second stage, in `then`, names the equilibrium that
    counts as zero."""
    return Protocol.of(start, (held, times[-1]), (then or held, 0)), (times, np.empty(0))


class Decay(NamedTuple):
    """A relaxation on the scale of K*, with errors that hold even where events are rare."""

    times: Array
    mean: Array
    error: Array
    zero_error: float  # of the equilibrium that it is measured from
    events: float  # in one sample
    is_coarse: bool  # whether it was coarse-grained; a far longer one then costs hardly more

    def progress(self, index: int, wanted: float) -> float:
        """How far the samples have got towards that error at one time, 1 being there."""
        return float(wanted / self.error[index]) ** 2

    def growth(self) -> float:
        """By what factor the time must grow for the relaxation to get anywhere. Relaxation slows
        down, so what has gone a share δ of its way needs at least 1/δ times as long."""
        gone = abs(1 - self.mean[-1]) + CLEAR * self.error[-1]
        return float(np.clip(1 / gone, COARSE_GROWTH if self.is_coarse else GROWTH, LEAP))

    def bracket(self, early: float, late: float = math.inf) -> tuple[float, float]:
        """Closes in on the first crossing of zero: the first time that is clearly past it, and the
        last one before that which is clearly not."""
        margin = CLEAR * np.hypot(self.error, self.zero_error)
        late = float(self.times[self.mean < -margin].min(initial=late))
        before = self.times[(self.mean > margin) & (self.times < late)]
        return float(before.max(initial=early)), late


class Pilot:
    """Making one finds the scale of K*, which may take simulations of equilibrium."""

    def __init__(self, experiment: Experiment, runner: PilotRunner, precision: Precision) -> None:
        self.experiment, self.runner = experiment, runner
        self.equilibria = Equilibria(experiment, runner)
        self.settle(precision)

    def settle(self, precision: Precision) -> None:
        """Finds the scale again, from equilibria that are tested so closely."""
        self.scale = scale_of(self.experiment, self.runner, self.equilibria, precision)
        self._unit = abs(self.scale.height)

    def _trial(self, aim: str, task: Task, mark: int, error: float) -> Trial:
        task = as_pilot(task, self.experiment, self.scale)
        return self.runner.trial_of(aim, task, [mark], error * self._unit)

    def measure(self, aim: str, task: Task, progress: Progress, mark: int, error: float) -> Tally:
        """By the method that soonest gives about that error in K* at the mark."""
        return self.runner.sample(aim, self._trial(aim, task, mark, error), progress)

    def samples(self, tally: Tally) -> Samples:
        """The tally's samples, on the scale of K*."""
        return Samples.of(
            tally, self.scale.height, self.experiment.followed.event_size / self._unit
        )

    def quickest(self, held: Condition) -> tuple[float, float]:
        """The times before which nothing happens there, and nothing to the energy."""
        any_jump, energetic = self.experiment.protocol.fastest_rates(held)
        return 1 / max(any_jump, energetic, 1 / LONGEST), 1 / max(energetic, 1 / LONGEST)

    def _one_event(self, task: Task, held: Condition) -> float:
        """The most that one event adds to a sample, in K*. A reweighted sample carries only the
        probability that the jump displaces."""
        followed = self.experiment.followed
        if not (listed := followed.listed):
            return followed.event_size / self._unit
        size = min(float(np.ptp(listed.values)), followed.event_size)
        if Reweighted.objection(task) is None:
            size *= np.abs(listed.levels.shift(self.experiment.jumps.start, held)).sum() / 2
        return size / self._unit

    def follow_jump(
        self,
        aim: str,
        held: Condition,
        times: Array,
        progress: Callable[[Decay, float], float],
        error: float,
    ) -> Decay:
        """From the start to that condition, until `progress` gives 1 for the decay so far and the
        work behind it."""
        experiment, equilibrium = self.experiment, self.scale.simulated
        jump = single_jump(experiment.jumps.start, held, times, experiment.jumps.end)
        task = Task(*jump, chosen=experiment.followed)
        unseen = _UNSEEN_EVENTS * self._one_event(task, held)
        zero_error = equilibrium.error / self._unit if equilibrium else 0.0
        trial = self._trial(aim, task, len(times) - 1, error)

        def decay(tally: Tally) -> Decay:
            samples = self.samples(tally)
            cautious = np.hypot(2 * samples.error, unseen / tally.count)
            errors = np.where(samples.trusted, samples.error, cautious)
            events = tally.events / tally.count
            return Decay(
                times, samples.mean, errors, zero_error, events, not trial.estimator.is_exact
            )

        def so_far(tally: Tally, work: float) -> float:
            return progress(decay(tally), work)

        return decay(self.runner.sample(aim, trial, so_far))


USUAL_STEP = 0.2  # of the control's scale, in its coupling


def starts_of_small_jumps(jumps: Jumps, step: float) -> list[Condition]:
    values = (jumps.axis.stepped_in_coupling(jumps.final, step * steps) for steps in STEPS)
    return list(map(jumps.axis.at, values))


def burn_in_of_small_jumps(
    experiment: Experiment, runner: PilotRunner, step: float, precision: Precision
) -> float:
    """That of the slowest start. Of a key, either end may be that."""
    starts = sorted(
        starts_of_small_jumps(experiment.jumps, step), key=lambda held: (held.T, held.X)
    )
    slow = (starts[0], starts[-1]) if experiment.family.key else starts[:1]
    return max(Equilibria(experiment, runner).start(start, precision).time for start in slow)


def small_jump(
    experiment: Experiment, start: Condition, times: Array, burn_in: float = 0.0
) -> Task:
    """From that start to T, recorded at the jump and at those times."""
    jump = single_jump(start, experiment.jumps.end, np.append(0, times))
    return Task(*jump, burn_in=burn_in, chosen=experiment.followed)
