"""Until two starts agree: an equilibrium that cannot be drawn directly.

Both starts must have stopped drifting, and have one value. What the test leaves open counts in the
run's errors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import PilotRunner, Progress, least_work
from analysis.experiment.search import (
    CLEAR,
    FIRST_TIME,
    FURTHER,
    GROWTH,
    LEAP,
    LONG,
    LONG_PATIENCE,
    PATIENCE,
    PATIENT_SECONDS,
    POINTS,
    QUICK,
    ROUGH,
    TRAJECTORIES,
    Grid,
)
from analysis.experiment.statistics.samples import (
    DIFFERENT,
    DRIFT,
    ENOUGH_GROUPS,
    LATE,
    Samples,
    changes_in_the_others,
    first_to_change,
    windows,
)
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import INITIAL, LONGEST
from kmc.core.model import Model
from kmc.core.protocol import Protocol
from kmc.core.quantities import Quantities
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, ZERO
from kmc.sampling.estimator import LEAST_BUNDLES, Task
from kmc.sampling.tally import Tally

# [mark, difference], for one side and for two: the drifts, and then the gap between the sides.
_DIFFERENCES = {
    len(LATE): DRIFT[:, None],
    2 * len(LATE): np.column_stack([block_diag(DRIFT, DRIFT).T, np.append(LATE, -LATE)]),
}

_UNMARKED = np.empty(0)
_NEVER_SETTLES = (
    "still depends on its past. If that never settles, as a count of events does not, leave it "
    "out of output.observables"
)
_FROM_A_BASELINE = (
    'measure the hump from protocol.baseline: a number, or "wait" with a protocol.waiting_time. '
    "protocol.stages can follow the aging too"
)


class Precision(NamedTuple):
    """How closely to test: to that systematic error, in the quantity's own unit, or else with that
    share of a full test's effort. A rough test only says where to look, and its `error` is that of
    the value."""

    error: float = 0.0
    effort: float = 1.0
    is_rough: bool = False


ROUGHLY = Precision(effort=ROUGH, is_rough=True)


class Equilibrium(NamedTuple):
    time: float  # from half of which on it differs from equilibrium by little or nothing
    value: float  # of the followed quantity
    error: float = 0.0
    systematic_error: float = 0.0  # as a standard error: how far from the true one it may still be
    tested_until: float = math.inf  # the longest time in which no change was seen
    left: tuple[tuple[float, float], ...] = ()  # earlier times, and the most that was yet to relax
    of_others: dict[str, float] | None = None  # by name: their systematic errors


class _Test(NamedTuple):
    """What the two starts show after one length of time."""

    value: float
    error: float
    differences: Array  # their sizes; the last bounds the distance from equilibrium
    noise: Array  # their errors, with room for an event too rare to have occurred
    restless: str | None  # another recorded quantity, which clearly depends on the past
    of_others: dict[str, float]  # half the largest difference in each

    @property
    def clear_difference(self) -> float:
        """The largest one that is no matter of noise, or 0."""
        return float(self.differences[self.differences > DIFFERENT * self.noise].max(initial=0))

    @property
    def bound(self) -> float:
        """On the distance from equilibrium. It counts as two standard errors."""
        return float(max(self.differences[-1], self.noise[-1]))

    def left_open(self, before: float) -> float:
        """The systematic error. A clear difference is taken to go on falling by the factor that it
        has just fallen by, from `before`: exponentials fall faster."""
        if (difference := self.clear_difference) and not difference < before:
            return math.inf
        return math.hypot(self.bound, difference and difference**2 / (before - difference)) / 2


class Settling(ABC):
    """The search for one equilibrium. It can be taken up again, for a closer test."""

    _compared = slice(None)  # the differences that are tested in the other quantities
    _formula: float | None = None  # the value, if that is known; it stands in for the second start
    _member: Model | None = None  # a model whose pilots other protocols may share
    _gap_is_a_bound: ClassVar[bool]  # on what either start has yet to relax
    _judged_from: ClassVar[float]  # the share of the longest time after which a trend may refute it
    _other_start: ClassVar[str]  # what to do if it is a start, and out of reach

    def __init__(
        self,
        experiment: Experiment,
        runner: PilotRunner,
        held: Condition,
        as_start: bool,
        tested: Quantities | None = None,
        least_time: float = 0.0,
    ) -> None:
        self._experiment, self._runner = experiment, runner
        self._held, self._as_start = held, as_start
        self._tested = tested or experiment.quantities.of_one_state
        self._is_patient = (experiment.ensemble.max_seconds or 0) >= PATIENT_SECONDS
        if experiment.followed.event_size == math.inf:
            raise self._refusal("not known, and a test of it needs the model's size of an event;")
        self._attempt, unit_of_patience = self._prepare()
        self._longest = (LONG_PATIENCE if self._is_patient else PATIENCE) * unit_of_patience
        # What a rough test would leave open anyway.
        variance = experiment.followed.expected_variance(experiment.protocol)
        self._slight = math.sqrt(variance / TRAJECTORIES / ROUGH)
        self._begin(max(FIRST_TIME * self._attempt, least_time))

    @abstractmethod
    def _prepare(self) -> tuple[float, float]:
        """The time in which each site tries one move, and the one that patience is counted in."""

    @abstractmethod
    def _tasks(self, time: float) -> list[Task]:
        """Together they have `windows` of that time for each start."""

    def _watch(self, time: float) -> tuple[float, bool]:
        """The longest time that a state which seemed settled was watched for, and whether what
        follows then depended on that."""
        return time, False

    def _begin(self, time: float) -> None:
        self._grid = iter(Grid(time, max(self._longest, time)))
        self._time, self._before = next(self._grid), 0.0  # the clear difference a step before
        self._closest: _Test | None = None  # the closest so far at this time
        self._left: list[tuple[float, float]] = []

    def _refusal(self, finding: str, afterword: str = "") -> InputError:
        where = f"protocol.T{'0' * self._as_start} = {self._experiment.shown(self._held.T):g}"
        where = self._experiment.words_for(self._held) if self._held.family.key else where
        remedy = self._other_start if self._as_start else _FROM_A_BASELINE
        return InputError(f"equilibrium at {where} is {finding} {remedy}{afterword}")

    def _out_of_reach(self, evidence: str = "") -> InputError:
        is_thermal, key = self._experiment.timeline.T0 >= 0, self._held.family.key
        change = "Raise that temperature" if is_thermal else f"Change {key}"
        finding = f"out of this model's reach{evidence and ': '}{evidence}. {change}, or"
        longer = f". With ensemble.max_seconds of {PATIENT_SECONDS} or more, it is sought longer"
        return self._refusal(finding, longer if evidence and not self._is_patient else "")

    def _others(self, tally: Tally, weights: Array) -> tuple[str | None, dict[str, float]]:
        """The first other quantity in which one of those sums over the marks is clearly not 0, and
        half the largest sum in each."""
        names, grains = self._tested.names, self._tested.grains
        sums = [changes_in_the_others(tally, each, grains) for each in weights.T]
        restless = next(filter(None, (first_to_change(names, *each) for each in sums)), None)
        halves = np.abs([changes for changes, _ in sums]).max(axis=0) / 2
        return restless, dict(zip(names[1:], halves.tolist(), strict=True))

    def _sample(
        self, doing: str, task: Task, progress: Progress, error: float, work: float = math.inf
    ) -> Tally:
        """By what soonest gives that error, or that of a full test."""
        aim = f"{doing} at {self._experiment.words_for(self._held)}"
        full = math.sqrt(self._tested.expected_variance(task.protocol) / TRAJECTORIES)
        trial = self._runner.trial_of(aim, task, error or full, work)
        return self._runner.sample(aim, trial, progress, self._member)

    def _read(self, tasks: list[Task], tallies: list[Tally]) -> _Test:
        parts = [Samples.of(tally, 1.0, math.inf) for tally in tallies]
        mean = np.concatenate([p.mean + t.origin[0] for p, t in zip(parts, tasks, strict=True)])
        scatter = block_diag(*(part.scatter for part in parts))
        late = np.resize(LATE, len(mean)) * len(LATE) / len(mean)
        if self._formula is not None:  # it is the second side, and gives the value alone
            mean = np.append(mean, np.full(len(LATE), self._formula))
            scatter, late = np.pad(scatter, [(0, 0), (0, len(LATE))]), np.append(0 * LATE, LATE)
        weights = np.column_stack([late, _DIFFERENCES[len(mean)]])
        found, errors = mean @ weights, np.linalg.norm(scatter @ weights, axis=0)
        noise = np.hypot(errors[1:], self._tested.event_size / min(each.count for each in tallies))
        others = self._others(tallies[0], _DIFFERENCES[tasks[0].points][:, self._compared])
        return _Test(float(found[0]), float(errors[0]), np.abs(found[1:]), noise, *others)

    def _test(self, precision: Precision) -> _Test:
        def progress(task: Task, tally: Tally, spent: float) -> float:
            """A difference that is clear needs no more samples."""
            test = self._read([task], [tally])
            if tally.independent >= LEAST_BUNDLES and any(test.differences > CLEAR * test.noise):
                return 1
            error = test.bound / 2 if len(test.noise) > 1 else test.noise[0] / math.sqrt(2)
            error = test.error or error if precision.is_rough else error
            full = max(min(tally.count / TRAJECTORIES, tally.independent / ENOUGH_GROUPS), spent)
            return float(max((precision.error / error) ** 2, full / precision.effort))

        error = precision.error or self._slight * (precision.effort <= ROUGH)
        tasks, doing = self._tasks(self._time), "seeking equilibrium"
        tallies = [self._sample(doing, task, partial(progress, task), error) for task in tasks]
        return self._read(tasks, tallies)

    def _lengthen(self, test: _Test) -> None:
        """Refuses a difference that would not vanish in time, were it to fall at each step as an
        exponential does in its next one."""
        time, difference = self._time, test.clear_difference
        factor = min(difference / (self._before or math.inf), 1) ** GROWTH
        in_the_end = difference * factor ** math.log(self._longest / time, GROWTH)
        is_judged = time >= self._judged_from * self._longest
        is_hopeless = is_judged and in_the_end > DIFFERENT * test.noise[-1]
        if self._gap_is_a_bound:
            self._left.append((time, float((test.differences + 2 * test.noise).max())))
        self._time, self._before, self._closest = next(self._grid, 0.0), difference, None
        if is_hopeless or not self._time:
            seen = f"{self._tested.names[0]} depends on its past by {difference:.1e}"
            seen = seen if difference else f"{test.restless} {_NEVER_SETTLES}"
            raise self._out_of_reach(f"after a time of {time:.3g}, its {seen}")

    def _found(self, test: _Test, before: float) -> Equilibrium:
        found = test.value, test.error, test.left_open(before)
        return Equilibrium(self._time, *found, self._time, tuple(self._left), test.of_others)

    def _settle(self, precision: Precision, slight: float) -> Equilibrium:
        """Each time is tested roughly, and closely only if it then seems settled. A `slight`
        systematic error may be left, though it is no matter of noise."""

        def is_settled(test: _Test) -> bool:
            is_slight = not test.clear_difference or test.left_open(self._before) <= slight
            return is_slight and not test.restless

        # A closer test sees a relaxation for longer, and later windows make it no dearer.
        tests_later = not precision.is_rough
        while True:
            test = self._closest = self._closest or self._test(ROUGHLY)
            error = test.error if precision.is_rough else test.left_open(self._before)
            if is_settled(test) and precision.effort > ROUGH and error > precision.error:
                if tests_later and self._time < self._longest:
                    self._time, self._before, tests_later = next(self._grid), 0.0, False
                test = self._closest = self._test(precision)
            if is_settled(test):
                return self._found(test, self._before)
            self._lengthen(test)

    def until_settled(self, precision: Precision) -> Equilibrium:
        """Unless it is rough, longer pilots must then find nothing new."""
        if precision != ROUGHLY and (asked := self._experiment.ensemble.equilibrium_error):
            precision = Precision(asked, math.inf, precision.is_rough)
        if precision.is_rough:
            return self._settle(precision, min(precision.error or math.inf, self._slight))
        margin = 1.0
        while True:
            found = self._settle(precision, precision.error)
            later, differs = self._watch(found.time)
            if not differs:
                return found._replace(time=margin * found.time, tested_until=later)
            if found.time >= self._longest:
                times = f"{found.time:.3g} and {later:.3g}"
                raise self._out_of_reach(f"it still changes between the times {times}")
            # Only a rough pilot sees that change, so it is given longer than that pilot asks for.
            margin = GROWTH**2
            self._begin(min(max(GROWTH * found.time, later / FURTHER), self._longest))

    def once_more(self, precision: Precision) -> Equilibrium:
        """At its first time alone, as if a clear difference had only halved."""
        test = self._test(precision)
        return self._found(test, 2 * test.clear_difference)


class HotAndCold(Settling):
    """One comes from infinite temperature, and the other from a state of low energy. They take the
    quickest moves that have the same equilibrium."""

    _compared = slice(1)  # only the first drift, since order may last for ever
    _gap_is_a_bound, _judged_from = True, 1 / LONG
    _other_start = "start from T0 = inf, with protocol.stages if it is to age first"

    def _prepare(self) -> tuple[float, float]:
        if (held := self._held).T == ZERO:
            raise self._out_of_reach()
        self._quick = Condition.of(held.quickest.model, held.T)
        self._formula = self._tested.known(held)
        self._member = held.model if held.family.key else None
        self._tested = replace(self._tested, family=self._quick.family)
        attempt = 1 / self._from(INFINITE, (held.T, 0)).fastest_rates(self._quick)[0]
        return attempt, attempt

    def _from(self, T0: float, *holds: tuple[float, float]) -> Protocol:
        """Each hold is a temperature and a time."""
        family = self._quick.family
        return Protocol.of(Condition(family, T0), *((Condition(family, T), t) for T, t in holds))

    def _tasks(self, time: float) -> list[Task]:
        """A start from order needs no other: its energy only rises, and meets no barrier."""
        T, marks, model = self._held.T, windows(time), self._quick.model
        is_ordered = self._as_start and model.equilibrium_part.orders_at(T)
        protocol = self._from(ZERO if is_ordered else INFINITE, (T, time))
        quenched = Task(protocol, (marks,), chosen=self._tested)
        if self._formula is not None or is_ordered:
            return [quenched]
        if (low := self._runner.low_state(self._held.model)) is not None:
            return [quenched, replace(quenched, first=low)]
        # Each trajectory has its own couplings, so it anneals its own state of low energy.
        ladder = model.kernel_part.annealing(T)
        cooling = [(each, time / len(ladder)) for each in ladder]
        protocol = self._from(INFINITE, (T, time), *cooling, (T, time))
        return [Task(protocol, (marks, *[_UNMARKED] * len(ladder), marks), chosen=self._tested)]


class FromInitial(Settling):
    """A model with its own start has no extremes of temperature to come from. The final value of
    the control lies between the two before it, so states that were prepared at those bracket the
    stationary one. A start is bracketed by `initial`, and by a state prepared at the next value."""

    # Sides that set out together differ most at the time of a slow mode. So their gap bounds
    # nothing, and they may yet agree though it has not begun to fall.
    _gap_is_a_bound, _judged_from = False, 1 / FURTHER
    _other_start = f'begin protocol.stages with start = "{INITIAL}", which does not settle'
    # [mark, half] of a forked task: its response after the later time, less that after the other.
    _HALVES = np.repeat(np.eye(2), POINTS // 4, axis=0) / (POINTS // 4)
    _RESPONSE = np.vstack([np.zeros((2, 2)), -_HALVES, _HALVES])

    def _prepare(self) -> tuple[float, float]:
        held, protocol = self._held, self._experiment.protocol
        start, *later = protocol.conditions
        self._next = next((each for each in later if self._as_start and each != held), held)
        self._sides = (None, self._next) if self._as_start else (start, later[0])
        attempt = self._experiment.quickest_times(held)[0]
        return attempt, max(attempt, held.model.sites / (protocol.expected_rate(held) or np.inf))

    def _as_many_attempts(self, time: float, other: Condition) -> float:
        """The time in that condition which holds as many as this time does here."""
        return time * min(self._experiment.quickest_times(other)[0] / self._attempt, LEAP)

    def _task(self, holds: list[tuple[Condition, float]], marks: list[Array]) -> Task:
        protocol = Protocol.of(holds[0][0], *holds, named=INITIAL)
        origin = float(self._tested.origin_of(self._experiment.protocol)[0])
        return Task(protocol, tuple(marks), reference=origin, chosen=self._tested)

    def _tasks(self, time: float) -> list[Task]:
        """Each trajectory comes from both sides in turn, so that what `initial` froze cancels."""
        holds, marks = list[tuple[Condition, float]](), list[Array]()
        for side in self._sides:
            before = [] if side is None else [(side, self._as_many_attempts(time, side))]
            holds += [*before, (self._held, time)]
            marks += [*[_UNMARKED] * len(before), windows(time)]
        return [self._task(holds, marks)]

    def _watch(self, time: float, least: float = 0.0) -> tuple[float, bool]:
        """Both sides share whatever is too slow to have moved in either. So a trajectory goes on
        from two times; after a start with the next jump, whose response shows slow variables that
        the quantity itself does not. It is watched beyond `least`, whatever that costs."""
        if self._attempt >= LONGEST:  # no jump is ever made
            return math.inf, False
        watched, response, doing = time, max(time, least), "looking for slower changes"
        after = self._as_many_attempts(response, self._next) * np.linspace(0, 1, POINTS // 2) ** 2
        while watched < PATIENCE * response:
            later = FURTHER * max(watched, least)
            holds, forks = [(self._held, later), (self._next, after[-1])], (time, later)
            task = replace(self._task(holds, [np.array(forks), after]), forks=forks)
            if least_work(task) > QUICK and watched >= least:
                break
            tally = self._sample(doing, task, lambda _, spent: spent / QUICK, 0, QUICK)
            change = Samples.of(tally, 1.0, math.inf) @ self._RESPONSE
            errors = np.hypot(change.error, self._tested.event_size / tally.count)
            at_the_forks = np.pad([[-1.0], [1.0]], [(0, task.points - 2), (0, 0)])
            if any(np.abs(change.mean) > CLEAR * errors) or self._others(tally, at_the_forks)[0]:
                return later, True
            watched = later
        return watched, False

    def as_stated(self, time: float) -> Equilibrium:
        """The user vouches for the time, so only a drift that shows afterwards refutes it."""
        later, differs = self._watch(time, FIRST_TIME * self._attempt)
        if differs:
            raise InputError(
                f"protocol.settling_time = {time:g} is too short: at "
                f"{self._experiment.words_for(self._held)} the state still changes between then "
                f"and the time {later:.3g}. Raise it, or remove it to have it found"
            )
        return Equilibrium(time, math.nan, tested_until=later)


def settling_of(experiment: Experiment) -> type[Settling]:
    return FromInitial if experiment.family.has_own_start else HotAndCold


def equilibrium_of(
    experiment: Experiment, runner: PilotRunner, held: Condition, *, as_start: bool
) -> Callable[[Precision], Equilibrium]:
    """What finds it, ever more closely, or refuses. Its time is 0 if it needs no simulation: a
    start that can be drawn, whose value may be NaN, or an end that a formula gives."""
    known = None if experiment.protocol.named else experiment.followed.known(held)
    is_drawn = experiment.protocol.named or held.model.equilibrium_part.can_draw(held.T)
    if is_drawn if as_start else known is not None:
        return lambda _: Equilibrium(0.0, math.nan if known is None else known)
    if as_start and held == experiment.protocol.start and experiment.settling_time is not None:
        stated = FromInitial(experiment, runner, held, as_start).as_stated(experiment.settling_time)
        return lambda _: stated
    settling = settling_of(experiment)(experiment, runner, held, as_start)
    order = experiment.quantities.slow_order(held) if as_start else None

    def settled(precision: Precision) -> Equilibrium:
        found = settling.until_settled(precision)
        if precision.is_rough or not order:
            return found
        ordering = HotAndCold(experiment, runner, held, as_start, order, found.time)
        return found._replace(time=ordering.until_settled(Precision()).time)

    return settled
