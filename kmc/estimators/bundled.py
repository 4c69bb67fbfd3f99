"""The plain average over trajectories, a bundle of them at a time."""

import numpy as np

from kmc.arrays import Array
from kmc.estimators.base import Estimator, Task, completed
from kmc.estimators.route import expected_events, route
from kmc.kernels.leg import Leg
from kmc.kernels.sums import Sums
from kmc.models.base import Chance

_ATTEMPT_WORK = 20.0  # for a whole bundle
_OVERHEAD_WORK = 1e4  # of Python, for each leg
_MEMORY = 12.0  # attempts, after which only one site in 100,000 still waits for its first


class Bundled(Estimator):
    name = "direct"
    kernel = "multispin"

    @classmethod
    def objection(cls, task: Task) -> str | None:
        if task.history.T0 is None or task.model.replica_bundles() is None:
            return (
                "needs constrained spins, or couplings of ±J with 2, 4 or 6 at every spin, and at "
                "most 262,144 spins and drawn bonds"
            )
        return None

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        bundles = task.model.replica_bundles()
        assert bundles is not None
        task.model.starts_of(task.opening)  # refuses a beginning that cannot be prepared
        self._bundles, self.bundle, self._route = bundles, bundles.width, route(task)
        self._dynamics = {c: bundles.dynamics(c) for c in {span.course for span in self._route}}

    def add(self, count: int, chance: Chance, sums: Sums) -> int:
        """Each bundle goes to one group. There are no squares: errors come from the groups."""
        task, events, T0 = self.task, 0, self.task.opening.T0
        assert T0 is not None
        record = np.empty((1, task.points))
        for done in range(0, count, self.bundle):
            replicas = min(self.bundle, count - done)
            state = self._bundles.start(T0 if task.first is None else task.first, replicas, chance)
            for span in self._route:
                leg = Leg(
                    span.duration, span.marks, record, span.column, chance.stream, chance.limit
                )
                carry = self._dynamics[span.course]
                events += completed(
                    carry(state.copy() if span.aside else state, leg, chance.source)
                )
            group = (sums.next_group[0] + done // self.bundle) % len(sums.group_sums)
            for row in (sums.group_sums[group], sums.sums[0]):
                row[: task.points] += replicas * (record[0] - task.origin[0])
        sums.squares[:] = np.nan
        return events

    def _at_every_mark(self, values: Array, in_tail: float) -> Array:
        """From values at the marks of one copy."""
        task = self.task
        after = values[len(values) - len(task.marks[-1]) :]
        tail = np.full(len(task.tail), in_tail)
        return np.concatenate([values, *[after] * (task.copies - 1), tail])

    @property
    def _site_rate(self) -> float:
        return self._bundles.attempt_rate / self.task.model.sites

    def rare_steps(self) -> Array:
        """One tick of the shared clock moves all the replicas of a bundle the same way, as long as
        sites remember an earlier temperature. It relaxes one site's share of the difference, or
        two while its neighbours have had no attempt either."""
        task, energy = self.task, self._bundles.rough_energy
        coldest, hottest = task.history.recent_temperatures(task.marks, _MEMORY / self._site_rate)
        shares = 1 + np.exp(-self._site_rate * np.concatenate(task.marks))
        steps = self.bundle * shares * (energy(hottest) - energy(coldest)) / task.model.sites
        return self._at_every_mark(steps, 0)[None]

    def rare_rates(self) -> Array:
        """Soon after a stage begins, the sites that have had an attempt since are rare. Later it is
        those that have not."""
        history = self.task.history
        begun = np.cumsum([0, *(stage.duration for stage in history.stages[:-1])])
        ages = self._site_rate * (history.clock(self.task.marks) - begun[:, None])
        untouched = np.exp(-ages.clip(0))
        rarer = np.where((ages > 0) & (ages < _MEMORY), np.minimum(untouched, 1 - untouched), 1)
        return self._at_every_mark(rarer.min(axis=0), 1) * self.task.model.sites / self.bundle

    def expected_events(self) -> float:
        return expected_events(self.task, self._route)

    def work(self, events: float) -> float:
        """Whatever the events. Counting at a mark costs a tenth of an attempt at each site."""
        attempts = self._bundles.attempt_rate * sum(
            span.duration * (1 + span.course.ramps) for span in self._route
        )
        attempts += self.task.model.sites * (10 + self.task.points / 10)
        return (attempts * _ATTEMPT_WORK + len(self._route) * _OVERHEAD_WORK) / self.bundle

    def variance_guess(self) -> float:
        """While a site has had only n attempts, the shared clock leaves a bundle worth about 10 n
        independent systems."""
        task = self.task
        times = np.concatenate(
            [span.marks[:-1] for span in self._route[-1:] if len(span.marks) > 1] or [task.marks[0]]
        )
        tries = (
            self._bundles.attempt_rate
            / task.model.sites
            * float(np.median(times if len(times) else [0]))
        )
        worth = min(max(10 * tries, 1), self.bundle)
        return task.model.expected_variance(task.opening) * self.bundle / worth
