"""Until two starts agree: an equilibrium that cannot be drawn directly.

Both starts must have stopped drifting, and have one value. What the test leaves open counts in the
run's errors.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import PilotRunner, Progress
from analysis.experiment.search import (
    BRIEF,
    CLEAR,
    FIRST_TIME,
    FURTHER,
    GROWTH,
    LONG,
    LONG_PATIENCE,
    PATIENCE,
    PATIENT_SECONDS,
    PILOT_WORK,
    ROUGH,
    TRAJECTORIES,
    Grid,
)
from analysis.experiment.search.sides import FromInitial, HotAndCold
from analysis.experiment.statistics.samples import (
    DIFFERENT,
    DRIFT,
    ENOUGH_GROUPS,
    LATE,
    Samples,
    changes_in_the_others,
    first_to_change,
)
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.history import INITIAL, LONGEST
from kmc.core.quantities import Quantities
from kmc.errors import InputError
from kmc.kernels.call import ZERO
from kmc.sampling.estimator import LEAST_BUNDLES, Task
from kmc.sampling.route import expected_events, route
from kmc.sampling.tally import Tally

# [mark, difference], for one side and for two: the drifts, and then the gap between the sides.
_DIFFERENCES = {
    len(LATE): DRIFT[:, None],
    2 * len(LATE): np.column_stack([block_diag(DRIFT, DRIFT).T, np.append(LATE, -LATE)]),
}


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


class _Look(NamedTuple):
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


class Settling:
    """The search for one equilibrium. It can be taken up again, for a closer test."""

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
        self._sides: HotAndCold | FromInitial
        if experiment.followed.event_size == math.inf:
            raise InputError(
                f"the equilibrium at {self._where} is not known, and simulation cannot test it "
                f"while the model gives no size of an event; {self._remedy}"
            )
        if experiment.family.has_own_start:
            self._sides = FromInitial(held, experiment, as_start)
        elif held.T == ZERO:
            raise self._out_of_reach()
        else:
            tested = tested or experiment.quantities.of_one_state
            self._sides = HotAndCold(held, tested, as_start, runner)
        self._is_patient = (experiment.ensemble.max_seconds or 0) >= PATIENT_SECONDS
        self._longest = (LONG_PATIENCE if self._is_patient else PATIENCE) * self._sides.slow_attempt
        # What a rough test would leave open anyway.
        variance = experiment.followed.expected_variance(experiment.protocol)
        self._slight = math.sqrt(variance / TRAJECTORIES / ROUGH)
        self._begin(max(FIRST_TIME * self._sides.attempt, least_time))

    def _begin(self, time: float) -> None:
        self._grid = iter(Grid(time, max(self._longest, time)))
        self._time, self._before = next(self._grid), 0.0  # the clear difference a step before
        self._look: _Look | None = None  # the closest so far at this time
        self._left: list[tuple[float, float]] = []

    @property
    def _where(self) -> str:
        if self._held.family.key:
            return self._experiment.words_for(self._held)
        return f"protocol.T{'0' * self._as_start} = {self._experiment.shown(self._held.T):g}"

    @property
    def _remedy(self) -> str:
        if not self._as_start:
            return (
                'measure the hump from protocol.baseline: a number, or "wait" with a '
                "protocol.waiting_time. protocol.stages can follow the aging too"
            )
        if self._experiment.family.has_own_start:
            return f'begin protocol.stages with start = "{INITIAL}", which does not settle'
        return "start from T0 = inf, with protocol.stages if it is to age first"

    def _out_of_reach(self, evidence: str = "") -> InputError:
        is_thermal, key = self._experiment.timeline.T0 >= 0, self._held.family.key
        longer = (
            f". With ensemble.max_seconds of {PATIENT_SECONDS} or more, it is sought for longer"
        )
        return InputError(
            f"equilibrium at {self._where} is out of this model's reach{evidence and ': '}"
            f"{evidence}. {'Raise that temperature' if is_thermal else f'Change {key}'}, or "
            f"{self._remedy}{longer if evidence and not self._is_patient else ''}"
        )

    def _others(self, tally: Tally, weights: Array) -> tuple[str | None, dict[str, float]]:
        """The first other quantity in which one of those sums over the marks is clearly not 0, and
        half the largest sum in each."""
        names, grains = self._sides.tested.names, self._sides.tested.grains
        tests = [changes_in_the_others(tally, each, grains) for each in weights.T]
        restless = next(filter(None, (first_to_change(names, *test) for test in tests)), None)
        halves = np.abs([changes for changes, _ in tests]).max(axis=0) / 2
        return restless, dict(zip(names[1:], halves.tolist(), strict=True))

    def _sample(
        self, doing: str, task: Task, progress: Progress, error: float, work: float = math.inf
    ) -> Tally:
        """By what soonest gives that error, or that of a full test."""
        aim = f"{doing} at {self._experiment.words_for(self._held)}"
        full = math.sqrt(self._sides.tested.expected_variance(task.protocol) / TRAJECTORIES)
        trial = self._runner.trial_of(aim, task, error or full, work)
        return self._runner.sample(aim, trial, progress, self._sides.member)

    def _read(self, tasks: list[Task], tallies: list[Tally]) -> _Look:
        sides, parts = self._sides, [Samples.of(tally, 1.0, math.inf) for tally in tallies]
        mean = np.concatenate([p.mean + t.origin[0] for p, t in zip(parts, tasks, strict=True)])
        scatter = block_diag(*(part.scatter for part in parts))
        if sides.formula is not None:
            mean = np.append(mean, np.full(len(LATE), sides.formula))
            scatter = np.pad(scatter, [(0, 0), (0, len(LATE))])
        late = np.resize(LATE, len(mean)) * len(LATE) / len(mean)
        weights = np.column_stack([late, _DIFFERENCES[len(mean)]])
        found, errors = mean @ weights, np.linalg.norm(scatter @ weights, axis=0)
        noise = np.hypot(errors[1:], sides.tested.event_size / min(each.count for each in tallies))
        others = self._others(tallies[0], _DIFFERENCES[tasks[0].points][:, sides.compared])
        if sides.formula is not None:
            found[0], errors[0] = sides.formula, 0
        return _Look(float(found[0]), float(errors[0]), np.abs(found[1:]), noise, *others)

    def _take_a_look(self, precision: Precision) -> _Look:
        def progress(task: Task, tally: Tally, spent: float) -> float:
            """A difference that is clear needs no more samples."""
            look = self._read([task], [tally])
            if tally.independent >= LEAST_BUNDLES and any(look.differences > CLEAR * look.noise):
                return 1
            error = look.bound / 2 if len(look.noise) > 1 else look.noise[0] / math.sqrt(2)
            error = look.error or error if precision.is_rough else error
            full = max(min(tally.count / TRAJECTORIES, tally.independent / ENOUGH_GROUPS), spent)
            return float(max((precision.error / error) ** 2, full / precision.effort))

        error = precision.error or self._slight * (precision.effort <= ROUGH)
        tasks, doing = self._sides.tasks(self._time), "seeking equilibrium"
        tallies = [self._sample(doing, task, partial(progress, task), error) for task in tasks]
        return self._read(tasks, tallies)

    def _lengthen(self, look: _Look) -> None:
        """Refuses a difference that would not vanish in time, were it to fall at each step as an
        exponential does in its next one."""
        time, difference = self._time, look.clear_difference
        factor = min(difference / (self._before or math.inf), 1) ** GROWTH
        in_the_end = difference * factor ** math.log(self._longest / time, GROWTH)
        # Sides that set out together differ most at the time of a slow mode. So their gap bounds
        # nothing, and they may yet agree though it has not begun to fall.
        is_steady = isinstance(self._sides, HotAndCold)
        is_judged = time * (LONG if is_steady else FURTHER) >= self._longest
        is_hopeless = is_judged and in_the_end > DIFFERENT * look.noise[-1]
        self._left += [(time, float((look.differences + 2 * look.noise).max()))] * is_steady
        self._time, self._before, self._look = next(self._grid, 0.0), difference, None
        if difference and (is_hopeless or not self._time):
            name = self._sides.tested.names[0]
            raise self._out_of_reach(
                f"after a time of {time:.3g}, its {name} depends on its past by {difference:.1e}"
            )
        if not self._time:
            raise self._out_of_reach(
                f"after a time of {time:.3g}, its {look.restless} still depends on its past. If "
                "that never settles, as a count of events does not, leave it out of "
                "output.observables"
            )

    def _settle(self, precision: Precision, slight: float) -> Equilibrium:
        """Each time is tested roughly, and closely only if it then seems settled. A `slight`
        systematic error may be left, though it is no matter of noise."""

        def is_settled(look: _Look) -> bool:
            is_slight = not look.clear_difference or look.left_open(self._before) <= slight
            return is_slight and not look.restless

        # A closer look sees a relaxation for longer, and later windows make it no dearer.
        looks_later = not precision.is_rough
        while True:
            look = self._look = self._look or self._take_a_look(ROUGHLY)
            error = look.error if precision.is_rough else look.left_open(self._before)
            if is_settled(look) and precision.effort > ROUGH and error > precision.error:
                if looks_later and self._time < self._longest:
                    self._time, self._before, looks_later = next(self._grid), 0.0, False
                look = self._look = self._take_a_look(precision)
            if is_settled(look):
                found = look.value, look.error, look.left_open(self._before)
                return Equilibrium(
                    self._time, *found, self._time, tuple(self._left), look.of_others
                )
            self._lengthen(look)

    def _watch(self, time: float, least: float = 0.0) -> tuple[float, bool]:
        """The longest time that a state which seemed settled was watched for, and whether what
        follows then depended on that. It is watched beyond `least`, whatever that costs."""
        if not isinstance(sides := self._sides, FromInitial):
            return time, False
        if sides.attempt >= LONGEST:  # no jump is ever made
            return math.inf, False
        watched, response, doing = time, max(time, least), "looking for slower changes"
        while watched < PATIENCE * response:
            task = sides.forked(time, later := FURTHER * max(watched, least), response)
            work = expected_events(task, route(task)) * self._held.model.kernel_part.event_cost
            if LEAST_BUNDLES * work > BRIEF * PILOT_WORK and watched >= least:
                break
            tally = self._sample(doing, task, lambda _, spent: spent / BRIEF, 0, BRIEF)
            change = Samples.of(tally, 1.0, math.inf) @ sides.RESPONSE
            errors = np.hypot(change.error, sides.tested.event_size / tally.count)
            at_the_forks = np.pad([[-1.0], [1.0]], [(0, task.points - 2), (0, 0)])
            if any(np.abs(change.mean) > CLEAR * errors) or self._others(tally, at_the_forks)[0]:
                return later, True
            watched = later
        return watched, False

    def until_settled(self, precision: Precision) -> Equilibrium:
        """Unless it is rough, longer pilots must then find nothing new."""
        if precision.is_rough:
            return self._settle(precision, min(precision.error or math.inf, self._slight))
        if asked := self._experiment.ensemble.equilibrium_error:
            precision = Precision(asked, math.inf)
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

    def left_open(self, precision: Precision) -> float:
        """The systematic error at its first time, as if a clear difference had only halved."""
        look = self._take_a_look(precision)
        return look.left_open(2 * look.clear_difference)

    def as_stated(self, time: float) -> Equilibrium:
        """The user vouches for the time, so only a drift that shows afterwards refutes it."""
        if not isinstance(self._sides, FromInitial):
            raise InputError(
                "protocol.settling_time is for a model with an initial of its own; remove it, and "
                "the time is found by pilots"
            )
        later, differs = self._watch(time, FIRST_TIME * self._sides.attempt)
        if differs:
            raise InputError(
                f"protocol.settling_time = {time:g} is too short: at "
                f"{self._experiment.words_for(self._held)} the state still changes between then "
                f"and the time {later:.3g}. Raise it, or remove it to have it found"
            )
        return Equilibrium(time, math.nan, tested_until=later)


def _slow_order(experiment: Experiment, held: Condition) -> Quantities | None:
    """The magnetisation, if a start has to be tested in that too. Two phases may have nearly one
    energy, and then only their order shows whether each has its due weight. Where a model favours
    no value, symmetry sees to that. The order shows in what is measured, and in the energy once a
    key has moved."""
    model, order = held.model, "magnetisation"
    shows = experiment.quantities.measures or experiment.family.key
    sites = model.observables_part.sites if shows and not experiment.family.has_own_start else None
    if sites is None or sites.favours_no_value or model.equilibrium_part.orders_at(held.T):
        return None
    if experiment.followed.names == (order,):
        return None
    return Quantities.of(held.family, order).only_followed


def equilibrium_of(
    experiment: Experiment, runner: PilotRunner, held: Condition, *, as_start: bool
) -> Callable[[Precision], Equilibrium]:
    """What finds it, ever more closely, or refuses. Its time is 0 if it needs no simulation: a
    start that can be drawn, whose value may be NaN, or an end that a formula gives."""
    known = None if experiment.protocol.named else experiment.followed.known(held)
    is_drawn = experiment.protocol.named or held.model.equilibrium_part.can_draw(held.T)
    if is_drawn if as_start else known is not None:
        return lambda _: Equilibrium(0.0, math.nan if known is None else known)
    search, order = Settling(experiment, runner, held, as_start), _slow_order(experiment, held)
    if as_start and held == experiment.protocol.start and experiment.settling_time is not None:
        stated = search.as_stated(experiment.settling_time)
        return lambda _: stated

    def settled(precision: Precision) -> Equilibrium:
        found = search.until_settled(precision)
        if precision.is_rough or not (as_start and order):
            return found
        ordering = Settling(experiment, runner, held, as_start, order, found.time)
        return found._replace(time=ordering.until_settled(Precision()).time)

    return settled
