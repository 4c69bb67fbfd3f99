"""The plain average over trajectories, a bundle of them at a time."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from kmc.arrays import Array, Indices
from kmc.ensemble.tally import MIN_SAMPLES
from kmc.estimators.base import Estimator, Task, completed
from kmc.estimators.observer import Replicas, needs_sibling, observed, passes
from kmc.estimators.rare import RareEvents
from kmc.estimators.route import Substage, along, expected_events, for_each_motion, route
from kmc.kernels.call import KernelCall
from kmc.kernels.sums import GROUPS, Sums
from kmc.models.base import Model, held_at
from kmc.models.parts.kernels import BundleDynamics, Bundles, Randomness
from kmc.protocol import History, Marks

_OVERHEAD_WORK = 1e4  # of Python, for the start and for each call
_PASS_WORK = 4.0  # of a measure, for each site of a bundle
_SLIGHT_WORK = 2**25  # about a tenth of a second
_RECENT_STAGES = 4  # whose strays are counted
_MEMORY = 12.0  # attempts, after which only one site in 100,000 still waits for its first


def _bundles_of(model: Model, width: int | None = None) -> Bundles:
    kernels = model.kernel_part
    bundles = kernels.bundles if width is None else kernels.bundles_of_width(width)
    assert not isinstance(bundles, str)
    return bundles


class Bundled(Estimator):
    name = "direct"
    kernel = "multispin"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        models = [task.model, *(substage.moved_by(task)[0] for substage in route(task))]
        for model in models:
            if isinstance(reason := model.kernel_part.bundles, str):
                return reason
        has_a_start = task.history.T0 is not None or task.model.equilibrium_part.has_own_start
        return None if has_a_start else "needs protocol.T0"

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        bundles = _bundles_of(task.model)
        model, history = task.beginning
        starts = model.equilibrium_part.starts_of(history)  # refuses what cannot be prepared
        self._first_bundles = bundles if model is task.model else _bundles_of(model, bundles.width)
        self._origin = starts if history.T0 is None else float(history.T0)
        self._bundles, self.bundle, self._route = bundles, bundles.width, route(task)
        self._dynamics = for_each_motion(self._dynamics_of, self._route)

    def _dynamics_of(self, substage: Substage) -> BundleDynamics:
        model, schedule = substage.moved_by(self.task)
        is_own = model is self.task.model
        return (self._bundles if is_own else _bundles_of(model, self.bundle)).dynamics(schedule)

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
            events.append(
                completed(self._dynamics[substage.motion](state, call, randomness.source))
            )

        if not task.recorded.measures:
            for step in along(substages, state):
                carry(*step)
            return sum(events), energies
        both = Replicas(state)
        if needs_sibling(task):
            assert isinstance(origin, float)  # only a rule has a start of its own
            both = Replicas(state, bundles.sibling(state, origin, randomness))
        found = dict(observed(task, substages, both, carry, bundles.batch))
        measured = np.transpose([found[column].mean(axis=1) for column in range(task.points)])
        return sum(events), task.recorded.picked(energies, measured)

    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        """Each bundle goes to one group, and the first quantity's errors come from the groups. The
        others' come from the squares of whole bundles."""
        task, events, reach = self.task, 0, self.task.reach_of_points
        for number, replicas in enumerate(sizes.tolist()):
            group = (sums.next_group[0] + number) % GROUPS
            substages = [substage for substage in self._route if group < substage.groups]
            made, means = self._follow(substages, replicas, randomness)
            events, deviations = events + made, (means - task.origin[:, None]) * (group < reach)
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
    def _in_attempts(self) -> tuple[History, Marks]:
        """The history and its marks, on a clock that counts the attempts at one site. A ramp takes
        the mean of its ends' rates."""
        task, history = self.task, self.task.history

        def site_rate(value: float) -> float:
            return _bundles_of(held_at(task.model, value)[0], self.bundle).site_rate

        rates = [(site_rate(each.start) + site_rate(each.end)) / 2 for each in history.schedules]
        marks = tuple(rate * times for rate, times in zip(rates, task.marks, strict=True))
        return history.stretched(rates), marks

    def _tick_steps(self) -> Array:
        """One tick of the shared clock moves all the replicas of a bundle the same way, as long as
        sites remember an earlier temperature. It relaxes one site's share of the difference, or
        two while its neighbours have had no attempt either."""
        task, (history, marks) = self.task, self._in_attempts
        coldest, hottest = history.recent_values(marks, _MEMORY)
        shares = 1 + np.exp(-np.concatenate(marks))
        steps = shares * self._bundles.rough_change(coldest, hottest) / task.model.sites
        if history.T0 is None:  # its own start may be as far from equilibrium as any
            steps = np.where(history.clock(marks) <= _MEMORY, task.recorded.energy_grain, steps)
        # Another quantity moves by the same share of the most that one event can change it. Only
        # the autocorrelation falls at any temperature.
        recorded = task.recorded
        shares = self._at_every_mark(steps, 0) / recorded.energy_grain
        always = np.array([name == "autocorrelation" for name in recorded.names])[:, None]
        return np.asarray(recorded.grains[:, None] * np.where(always, 1 / 4, shares))

    def rare_events(self) -> RareEvents:
        """Soon after a stage begins, few sites have had an attempt. Later, the strays are the sites
        that have had none since it began, or since one of the stages before it did."""
        (history, marks), sites = self._in_attempts, self.task.model.sites
        begun = np.cumsum([0, *(stage.duration for stage in history.stages[:-1])])
        ages = history.clock(marks) - begun[:, None]
        ages = np.sort(np.where(ages > 0, ages, np.inf), axis=0)[:_RECENT_STAGES]
        ticks = self._at_every_mark(sites * ages[0], np.inf)
        strays = [self._at_every_mark(sites * np.exp(-age), 0) for age in ages]
        return RareEvents(self._tick_steps(), ticks, np.array(strays), self.bundle)

    def expected_events(self) -> float:
        return expected_events(self.task, self._route) * (1 + needs_sibling(self.task))

    def work(self, events: float) -> float:
        """The work of one sample, which does not depend on its events. Counting at a mark costs a
        tenth of an attempt at each site."""
        bundles, substages = self._bundles, self._route
        time = sum(substage.mean_duration * (1 + substage.schedule.ramps) for substage in substages)
        attempts = bundles.attempt_rate * time + self.task.model.sites * self.task.points / 10
        calls = sum(substage.groups for substage in substages) / GROUPS
        overhead = bundles.start_work + (1 + calls) * _OVERHEAD_WORK
        moving = (attempts * bundles.attempt_work + overhead) * (1 + needs_sibling(self.task))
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
