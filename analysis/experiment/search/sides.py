"""Two starts that come to an equilibrium from either side. Whatever is frozen keeps them apart."""

from dataclasses import replace

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.search import LEAP, POINTS
from analysis.experiment.statistics.samples import windows
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import INITIAL, LONGEST
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities
from kmc.kernels.call import INFINITE, ZERO
from kmc.sampling.estimator import Task

_UNMARKED = np.empty(0)


class HotAndCold:
    """One comes from infinite temperature, and the other from a state of low energy. They take the
    quickest moves that have the same equilibrium."""

    compared = slice(1)  # in other quantities only the first drift, since order may last for ever

    def __init__(
        self, held: Condition, tested: Quantities, as_start: bool, runner: PilotRunner
    ) -> None:
        self._held, self._runner, model = held, runner, held.quickest.model
        self._quick = Condition.of(model, held.T)
        self.tested, self.formula = replace(tested, family=self._quick.family), tested.known(held)
        self.member = held.model if held.family.key else None  # other protocols share its pilots
        self._is_ordered = as_start and model.equilibrium_part.orders_at(held.T)
        # The time in which each site tries one move, and the unit of the search's patience.
        rate = self._from(INFINITE, (held.T, 0)).fastest_rates(self._quick)[0]
        self.attempt = self.slow_attempt = 1 / rate

    def _from(self, T0: float, *holds: tuple[float, float]) -> Protocol:
        """Each hold is a temperature and a time."""
        family = self._quick.family
        return Protocol.of(Condition(family, T0), *((Condition(family, T), t) for T, t in holds))

    def tasks(self, time: float) -> list[Task]:
        """Together they have `windows` for each side. A formula stands in for the second, and a
        start from order needs none: its energy only rises, and meets no barrier on its way."""
        T, marks = self._held.T, windows(time)
        protocol = self._from(ZERO if self._is_ordered else INFINITE, (T, time))
        quenched = Task(protocol, (marks,), chosen=self.tested)
        if self.formula is not None or self._is_ordered:
            return [quenched]
        if (low := self._runner.low_state(self._held.model)) is not None:
            return [quenched, replace(quenched, first=low)]
        # Each trajectory has its own couplings, so it anneals its own state of low energy.
        ladder = self._quick.model.kernel_part.annealing(T)
        cooling = [(each, time / len(ladder)) for each in ladder]
        protocol = self._from(INFINITE, (T, time), *cooling, (T, time))
        return [Task(protocol, (marks, *[_UNMARKED] * len(ladder), marks), chosen=self.tested)]


def _from_initial(*holds: tuple[Condition, float]) -> Protocol:
    return Protocol.of(holds[0][0], *holds, named=INITIAL)


def _attempt_rate(held: Condition) -> float:
    return _from_initial((held, 0)).fastest_rates(held)[0]


class FromInitial:
    """A model with its own start has no extremes of temperature to come from. The final value of
    the control lies between the two before it, so states that were prepared at those bracket the
    stationary one. A start is bracketed by `initial`, and by a state prepared at the next value."""

    formula, member, compared = None, None, slice(None)
    # [mark, half] of a `forked` task: its response after the later time, less that after the other.
    _HALVES = np.repeat(np.eye(2), POINTS // 4, axis=0) / (POINTS // 4)
    RESPONSE = np.vstack([np.zeros((2, 2)), -_HALVES, _HALVES])

    def __init__(self, held: Condition, experiment: Experiment, as_start: bool) -> None:
        self._held, self.tested = held, experiment.quantities.of_one_state
        start, *later = experiment.protocol.conditions
        self._next = next((each for each in later if each != held), held) if as_start else held
        self._sides = (None, self._next) if as_start else (start, later[0])
        still = _from_initial((held, 0))
        self._origin = float(self.tested.origin_of(still)[0])
        self.attempt = 1 / max(_attempt_rate(held), 1 / LONGEST)
        between_jumps = held.model.sites / (still.expected_rate(held) or np.inf)
        self.slow_attempt = max(self.attempt, between_jumps)

    def _as_many_attempts(self, time: float, other: Condition) -> float:
        """The time in that condition which holds as many as this time does here."""
        here, there = _attempt_rate(self._held), _attempt_rate(other)
        return time * min(here / there, LEAP) if there else time

    def _task(self, holds: list[tuple[Condition, float]], marks: list[Array]) -> Task:
        return Task(_from_initial(*holds), tuple(marks), reference=self._origin, chosen=self.tested)

    def tasks(self, time: float) -> list[Task]:
        """Each trajectory comes from both sides in turn, so that what `initial` froze cancels."""
        holds, marks = list[tuple[Condition, float]](), list[Array]()
        for side in self._sides:
            before = [] if side is None else [(side, self._as_many_attempts(time, side))]
            holds += [*before, (self._held, time)]
            marks += [*[_UNMARKED] * len(before), windows(time)]
        return [self._task(holds, marks)]

    def forked(self, time: float, later: float, response: float) -> Task:
        """Both sides share whatever is too slow to have moved in either. This goes on for the time
        of a `response` from each of two times. After a start comes the next jump, whose response
        shows slow variables that the quantity itself does not."""
        after = self._as_many_attempts(response, self._next) * np.linspace(0, 1, POINTS // 2) ** 2
        holds = [(self._held, later), (self._next, after[-1])]
        return replace(self._task(holds, [np.array([time, later]), after]), forks=(time, later))
