"""The plain average over trajectories, a bundle of them at a time."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.history import Marks, clock, values_at
from kmc.core.kernel import BundleDynamics, Bundles, Randomness
from kmc.core.model import Model
from kmc.core.observables import VARIANCE
from kmc.core.protocol import Protocol, Stage
from kmc.errors import InputError
from kmc.kernels.call import KernelCall, Schedule
from kmc.kernels.sums import GROUPS, Sums
from kmc.sampling.estimator import Estimator, RareEvents, Task, completed
from kmc.sampling.route import (
    Replicas,
    Substage,
    along,
    expected_events,
    needs_second_replica,
    observed,
    passes,
    route,
)
from kmc.sampling.tally import MIN_SAMPLES

_OVERHEAD_WORK = 1e4  # of Python, for the start and for each call
_PASS_WORK = 4.0  # of a measure, for each site of a bundle
_SLIGHT_WORK = 2**25  # about a tenth of a second
_RECENT_STAGES = 4  # whose strays are counted
_MEMORY = 12.0  # attempts, after which only one site in 100,000 still waits for its first


def bundles_for(protocol: Protocol) -> Bundles | str:
    """The members hand their bundles on to one another, and so need one width. These are the
    dearest member's, or why there are none."""
    kernels, widths = [member.kernel_part for member in protocol.family.members], []
    for each in kernels:
        if isinstance(each.bundles, str):
            return each.bundles
        widths.append(each.bundles.width)
    width = min(widths)
    narrowed = (each.bundles_of_width(width) for each in kernels)
    fitting = [each for each in narrowed if not isinstance(each, str) and each.width == width]
    if len(fitting) < len(kernels):
        return f"cannot hold this model at every value of model.{protocol.family.key}"
    for stage in protocol.stages:
        if stage.axis.key and isinstance(reason := stage.bundle_dynamics(width), str):
            return reason
    return max(fitting, key=lambda each: each.attempt_rate * each.attempt_work)


def _recent(first: float, schedules: list[Schedule], marks: Marks) -> tuple[Array, Array]:
    """The lowest and the highest value within the `_MEMORY` before each mark."""
    now, begun = clock((each.duration for each in schedules), marks), 0.0
    lowest = highest = np.where(now <= _MEMORY, first, values_at(schedules, marks))
    for schedule in schedules:
        since, until = (
            np.clip(time - begun, 0, schedule.duration) for time in (now - _MEMORY, now)
        )
        for value in schedule.at(since), schedule.at(until):
            felt = np.where(since < until, value, np.nan)
            lowest, highest = np.fmin(lowest, felt), np.fmax(highest, felt)
        begun += schedule.duration
    return lowest, highest


class Bundled(Estimator):
    name = "direct"
    kernel = "multispin"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if isinstance(reason := bundles_for(task.protocol), str):
            return reason
        if task.bins or (task.inside and VARIANCE in task.inside.inside.names):
            return "records only the mean over many replicas, and neither bins nor a variance"
        for substage in route(task):  # a quicker dynamics may have none
            is_quicker = substage.stage.axis.family is not task.family
            if is_quicker and isinstance(
                reason := substage.stage.last.model.kernel_part.bundles, str
            ):
                return reason
        has_a_start = not task.protocol.named or task.family.has_own_start
        return None if has_a_start else "needs protocol.T0"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        bundles, opening = bundles_for(task.protocol), task.opening
        assert not isinstance(bundles, str)
        self._bundles, self.bundle, self._route = bundles, bundles.width, route(task)
        starts = opening.starts  # refuses what cannot be prepared
        self._origin = starts if opening.named else opening.start.T
        self._first_bundles = self._bundles_of(opening.start.model)
        self._dynamics: dict[Stage, BundleDynamics] = {}
        for stage in dict.fromkeys(substage.stage for substage in self._route):
            if isinstance(found := stage.bundle_dynamics(self.bundle), str):
                raise InputError(
                    f'the multispin kernel {found}; use ensemble.kernel = "rejection_free"'
                )
            self._dynamics[stage] = found

    def _bundles_of(self, model: Model) -> Bundles:
        bundles = model.kernel_part.bundles_of_width(self.bundle)
        assert not isinstance(bundles, str)
        return bundles

    def _follow(
        self, substages: list[Substage], replicas: int, randomness: Randomness
    ) -> tuple[int, Array]:
        """One bundle's events, and its means as [quantity, mark]."""
        task, bundles, origin = self.task, self._first_bundles, self._origin
        state = bundles.start(origin if task.first is None else task.first, replicas, randomness)
        energies, events = np.zeros((1, task.points)), list[int]()

        def carry(substage: Substage, state: Any) -> None:
            call = KernelCall(
                substage.duration,
                substage.marks,
                energies,
                substage.column,
                randomness.stream,
                randomness.limit,
            )
            events.append(completed(self._dynamics[substage.stage](state, call, randomness.source)))

        if not task.recorded.measures:
            for step in along(substages, state):
                carry(*step)
            return sum(events), energies
        both = Replicas(state)
        if needs_second_replica(task):
            assert isinstance(origin, float)  # only a rule has a start of its own
            both = Replicas(state, bundles.second_replica(state, origin, randomness))
        found = dict(observed(task, substages, both, carry, bundles.batch))
        measured = np.transpose([found[column].mean(axis=1) for column in range(task.points)])
        return sum(events), task.recorded.picked(energies, measured)

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        """Each bundle goes to one group, and the first quantity's errors come from the groups. The
        others' come from the squares of whole bundles."""
        task, events, mark_groups = self.task, 0, self.task.groups_at_points
        for number, replicas in enumerate(sizes.tolist()):
            group = (sums.next_group[0] + number) % GROUPS
            substages = [substage for substage in self._route if group < substage.groups]
            made, means = self._follow(substages, replicas, randomness)
            events += made
            deviations = (task.with_moments(means) - task.origin[:, None]) * (group < mark_groups)
            sums.group_sums[group, : task.points] += replicas * deviations[0]
            sums.sums[:, : task.points] += replicas * deviations
            sums.squares[:, : task.points] += replicas * deviations**2
        sums.squares[0] = np.nan
        return events

    @cached_property
    def spread(self) -> int:
        """More clocks give a smaller error, so it takes as many as cost next to nothing."""
        cheap = 2 ** math.floor(math.log2(max(_SLIGHT_WORK / (self.work(0) * self.bundle), 1)))
        return int(min(max(cheap, MIN_SAMPLES), GROUPS))

    def _at_every_mark(self, values: Array, in_tail: float) -> Array:
        """The values at all marks, from those at the marks of one copy."""
        task = self.task
        after = values[len(values) - len(task.marks[-1]) :]
        tail = np.full(len(task.tail), in_tail)
        return np.concatenate([values, *[after] * (task.copies - 1), tail])

    @cached_property
    def _in_attempts(self) -> tuple[Protocol, Marks]:
        """The protocol and its marks, on a clock that counts the attempts at one site. A ramp takes
        the mean of its ends' rates."""
        protocol = self.task.protocol
        ends = [(stage.first.model, stage.last.model) for stage in protocol.stages]
        rates = [sum(self._bundles_of(model).site_rate for model in both) / 2 for both in ends]
        marks = tuple(rate * times for rate, times in zip(rates, self.task.marks, strict=True))
        return protocol.lasting(np.multiply(protocol.durations, rates)), marks

    def _rough_change(self) -> Array:
        """[mark]: how far the energy has had to go, by the recent temperatures and by the key. A
        change of a move's rise shifts its chance by at most a quarter of that over T."""
        (protocol, marks), family = self._in_attempts, self.task.family
        coldest, hottest = _recent(
            protocol.start.T, [s.temperatures for s in protocol.stages], marks
        )
        lowest, highest = _recent(protocol.start.X, [s.settings for s in protocol.stages], marks)
        change, moved = np.array(self._bundles.rough_change(coldest, hottest)), highest > lowest
        # A key that leaves the energy alone may still drive the system anywhere.
        exponents = (
            (family.energy_per_setting or math.inf) * (highest - lowest)[moved] / coldest[moved]
        )
        largest = self.task.recorded.energy_grain * family.model.sites
        change[moved] += largest * np.minimum(exponents, 1) / 4
        return change

    def _tick_steps(self) -> Array:
        """One tick of the shared clock moves all the replicas of a bundle the same way, as long as
        sites remember an earlier temperature. It relaxes one site's share of the difference, or
        two while its neighbours have had no attempt either."""
        task, (protocol, marks) = self.task, self._in_attempts
        steps = (1 + np.exp(-np.concatenate(marks))) * self._rough_change() / task.model.sites
        if protocol.named:  # its own start may be as far from equilibrium as any
            is_early = clock(protocol.durations, marks) <= _MEMORY
            steps = np.where(is_early, task.recorded.energy_grain, steps)
        # Another quantity moves by the same share of the most that one event can change it. Only
        # the autocorrelation falls at any temperature.
        recorded = task.recorded
        shares = self._at_every_mark(steps, 0) / recorded.energy_grain
        always = np.array([name == "autocorrelation" for name in recorded.names])[:, None]
        return np.asarray(recorded.grains[:, None] * np.where(always, 1 / 4, shares))

    def rare_events(self) -> RareEvents:
        """Soon after a stage begins, few sites have had an attempt. Later, the strays are the sites
        that have had none since it began, or since one of the stages before it did."""
        (protocol, marks), sites = self._in_attempts, self.task.model.sites
        begun = np.cumsum([0, *protocol.durations[:-1]])
        ages = clock(protocol.durations, marks) - begun[:, None]
        ages = np.sort(np.where(ages > 0, ages, np.inf), axis=0)[:_RECENT_STAGES]
        ticks = self._at_every_mark(sites * ages[0], np.inf)
        strays = [self._at_every_mark(sites * np.exp(-age), 0) for age in ages]
        steps = np.pad(steps := self._tick_steps(), [(0, self.task.rows - len(steps)), (0, 0)])
        return RareEvents(steps, ticks, np.array(strays), self.bundle)

    def expected_events(self) -> float:
        return expected_events(self.task, self._route) * (1 + needs_second_replica(self.task))

    def work(self, events: float) -> float:
        """The work of one sample, which does not depend on its events. Counting at a mark costs a
        tenth of an attempt at each site."""
        bundles, substages = self._bundles, self._route
        time = sum(substage.mean_duration * (1 + substage.stage.ramps) for substage in substages)
        attempts = bundles.attempt_rate * time + self.task.model.sites * self.task.points / 10
        calls = sum(substage.groups for substage in substages) / GROUPS
        overhead = bundles.start_work + (1 + calls) * _OVERHEAD_WORK
        moving = (attempts * bundles.attempt_work + overhead) * (
            1 + needs_second_replica(self.task)
        )
        measuring = passes(self.task) * (_PASS_WORK * self.task.model.sites + _OVERHEAD_WORK / 10)
        return (moving + measuring) / self.bundle + self.task.model.equilibrium_part.draw_work

    def variance_guess(self) -> float:
        """While a site has had only n attempts, the shared clock leaves a bundle worth about 10 n
        independent systems."""
        task = self.task
        typical_time = float(np.median(np.concatenate(task.marks)[task.later_points]))
        tries = self._bundles.attempt_rate / task.model.sites * typical_time
        worth = min(max(10 * tries, 1), self.bundle)
        return task.recorded.expected_variance(task.opening) * self.bundle / worth
