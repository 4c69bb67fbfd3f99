"""Equilibrium where it cannot be drawn directly: simulate, and test that it has been reached.

The time that it is given grows until the two sides of a bracket agree. What the test leaves open
counts in the run's errors. K* is measured between two such values, which are its `Scale`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import GROWTH, PILOT_WORK
from analysis.experiment.pilots.bracket import (
    DIFFERENT,
    FURTHER,
    TRAJECTORIES,
    Bracket,
    Look,
    OwnBracket,
    Precision,
    ThermalBracket,
)
from analysis.experiment.pilots.runner import PilotRunner
from analysis.experiment.statistics.samples import Samples
from kmc.core.conditions import Condition
from kmc.core.history import INITIAL
from kmc.core.quantities import Quantities
from kmc.errors import InputError
from kmc.kernels.call import ZERO
from kmc.sampling.estimator import Task
from kmc.sampling.tally import Tally

# The search triples the time until the two sides agree. Times are in attempts of one site.
_FIRST = 10.0
_LONGEST = 3e4  # some seconds for a lattice of a thousand spins
_LONGEST_WITH_PATIENCE, _PATIENT_SECONDS = 1e7, 600  # where ensemble.max_seconds allows so many
_PATIENCE = f"With ensemble.max_seconds of {_PATIENT_SECONDS} or more, it is sought for longer"
_JUDGED = 1 / 40  # of the longest time: from here on, a trend that will not arrive ends the search
ROUGH = Precision(effort=1 / 32, is_preliminary=True)  # enough to see most differences
_ABOUT = 1.5  # times an error that is asked for: still as good as that
_ORDER = "magnetisation"


def _remedy(experiment: Experiment, as_start: bool) -> str:
    if as_start and experiment.family.has_own_start:
        return f'begin protocol.stages with start = "{INITIAL}", which does not settle'
    if as_start:
        return "start from T0 = inf, with protocol.stages if it is to age first"
    return (
        'measure the hump from protocol.baseline: a number, or "wait" with a '
        "protocol.waiting_time. protocol.stages can follow the aging too"
    )


def _where(experiment: Experiment, held: Condition, as_start: bool) -> str:
    if held.family.key:
        return experiment.words_for(held)
    return f"protocol.{'T0' if as_start else 'T'} = {experiment.shown(held.T):g}"


class Equilibrium(NamedTuple):
    time: float  # from a quarter of which on it differs from equilibrium by little or nothing
    value: float  # of the followed quantity
    error: float
    systematic_error: float  # as a standard error: how far from the true one it may still be
    tested_until: float = math.inf  # the longest time in which no change was seen


def _may_yet_arrive(look: Look, before: float, steps_left: float) -> bool:
    """Whether its difference would vanish in the noise, were it to fall at each step by the factor
    that it has just fallen by."""
    factor = min(look.clear_difference / (before or math.inf), 1)
    return bool(look.clear_difference * factor**steps_left <= DIFFERENT * look.resolution)


def _slow_order(experiment: Experiment, held: Condition) -> Quantities | None:
    """The magnetisation, if a start at T has to be tested in that too. Two phases may have nearly
    one energy, and then only their order shows whether each has its due weight. Where a model
    favours no value, symmetry sees to that. The order shows in what is measured, and in the energy
    once a key has moved."""
    model, T, shows = held.model, held.T, experiment.quantities.measures or experiment.family.key
    if not shows or (sites := model.observables_part.sites) is None:
        return None
    if sites.favours_no_value or model.equilibrium_part.orders_at(T):
        return None
    if experiment.followed.names == (_ORDER,):
        return None
    return Quantities.of(held.family, _ORDER).only_followed


def _out_of_reach(
    experiment: Experiment, held: Condition, as_start: bool, evidence: str = ""
) -> InputError:
    easier = (
        "Raise that temperature" if experiment.timeline.T0 >= 0 else f"Change {held.family.key}"
    )
    where = _where(experiment, held, as_start)
    return InputError(
        f"equilibrium at {where} is out of this model's reach{evidence}. {easier}, or "
        f"{_remedy(experiment, as_start)}"
    )


class _Search:
    """Lengthens the time until a bracket's quantity no longer depends on its past. It can be taken
    up again, for a closer test."""

    def __init__(
        self, experiment: Experiment, bracket: Bracket, as_start: bool, least_time: float = 0.0
    ) -> None:
        self._experiment, self._bracket, self._as_start = experiment, bracket, as_start
        self._is_patient = (experiment.ensemble.max_seconds or 0) >= _PATIENT_SECONDS
        longest = _LONGEST_WITH_PATIENCE if self._is_patient else _LONGEST
        self._longest = longest * bracket.slow_attempt
        self._time, self._margin = max(_FIRST * bracket.attempt, least_time), 1.0
        self._before = math.inf  # the clear difference at the time before
        self._look: Look | None = None  # the closest so far at this time

    def _lengthen(self, evidence: str, difference: float = math.inf, least: float = 0.0) -> None:
        """`evidence` says why, should the search end here."""
        steps_left = math.log(self._longest / self._time, GROWTH)
        is_judged = self._time >= _JUDGED * self._longest and difference < math.inf
        is_hopeless = (
            is_judged and self._look and not _may_yet_arrive(self._look, self._before, steps_left)
        )
        self._time, self._before = max(self._time * GROWTH, least), difference
        self._look = None
        if is_hopeless or self._time > self._longest:
            refusal = _out_of_reach(self._experiment, self._bracket.held, self._as_start, evidence)
            raise refusal if self._is_patient else InputError(f"{refusal}. {_PATIENCE}")

    def _left_open(self, look: Look) -> float:
        """The systematic error. A clear difference is taken to go on falling as the power of t that
        it has just fallen by. Exponentials fall faster than that."""
        if not (difference := look.clear_difference):
            return look.systematic_error
        if not difference < self._before < math.inf:
            return math.inf
        # A drift is the fall from one time to twice that, and the run comes one step later.
        factor = difference / self._before
        left = difference * factor / (1 - factor ** math.log(2, GROWTH))
        return math.hypot(look.systematic_error, left / 2)

    def _is_settled(self, look: Look, slight: float) -> bool:
        is_slight = self._left_open(look) <= _ABOUT * slight
        return not look.restless and (is_slight or not look.clear_difference)

    def _tested(self, precision: Precision, slight: float) -> Look:
        """At the present time: roughly at first, and closely only if it then seems settled."""
        look = self._look = self._look or self._bracket.look(self._time, ROUGH)
        is_enough = precision.effort <= ROUGH.effort or self._left_open(look) <= precision.error
        if not is_enough and self._is_settled(look, slight):
            self._look = self._bracket.look(self._time, precision)
            if self._look.clear_difference and slight and self._before == math.inf:
                self._before = self._bracket.look(self._time / GROWTH, ROUGH).clear_difference
        return self._look

    def settle(self, precision: Precision, slight: float) -> Equilibrium:
        """A `slight` systematic error may be left, though it is no matter of noise."""
        while not self._is_settled(look := self._tested(precision, slight), slight):
            after = f": after a time of {self._time:.3g}, its"
            if difference := look.clear_difference:
                evidence = (
                    f"{after} {self._bracket.quantity} depends on its past by {difference:.1e}"
                )
                self._lengthen(evidence, difference)
            else:
                self._lengthen(
                    f"{after} {look.restless} still depends on its past. If that never settles, as "
                    "a count of events does not, leave it out of output.observables"
                )
        return Equilibrium(
            self._margin * self._time, look.energy, look.error, self._left_open(look)
        )

    def confirm(self, precision: Precision) -> Equilibrium:
        """The same, once longer pilots have found nothing new."""
        while True:
            found = self.settle(precision, precision.error)
            later, differs = self._bracket.further(self._time)
            if not differs:
                return found._replace(tested_until=later)
            # Only a rough pilot sees that change, so it is given longer than that pilot asks for.
            self._margin = GROWTH
            evidence = f": it still changes between the times {self._time:.3g} and {later:.3g}"
            self._lengthen(evidence, least=later / FURTHER)


class Equilibria:
    """Those of one experiment that must be simulated. Each gives its value, or a refusal."""

    def __init__(self, experiment: Experiment, runner: PilotRunner) -> None:
        self._experiment, self._runner = experiment, runner
        self._searches: dict[tuple[Condition, bool], _Search] = {}
        self._stated: Equilibrium | None = None

    def _search(self, held: Condition, as_start: bool) -> _Search:
        experiment, tested = self._experiment, self._experiment.quantities.of_one_state
        if experiment.followed.event_size == math.inf:
            raise InputError(
                f"the equilibrium at {_where(experiment, held, as_start)} is not known, and "
                "simulation cannot test it while the model gives no size of an event; "
                f"{_remedy(experiment, as_start)}"
            )
        if (held, as_start) not in self._searches:
            bracket: Bracket
            if experiment.family.has_own_start:
                bracket = OwnBracket(experiment, self._runner, held, as_start)
            elif held.T == ZERO:
                raise _out_of_reach(experiment, held, as_start)
            else:
                bracket = ThermalBracket(experiment, self._runner, held, as_start, tested)
            self._searches[held, as_start] = _Search(experiment, bracket, as_start)
        return self._searches[held, as_start]

    def at(self, held: Condition, precision: Precision, *, as_start: bool = False) -> Equilibrium:
        """One that `is_preliminary` only says where to look."""
        experiment, search = self._experiment, self._search(held, as_start)
        if precision.is_preliminary:
            variance = experiment.followed.expected_variance(experiment.protocol)
            rough = math.sqrt(variance / (ROUGH.effort * TRAJECTORIES))
            return search.settle(precision, min(precision.error or rough, rough))
        if asked := experiment.ensemble.equilibrium_error:
            precision = Precision(asked, math.inf)
        found = search.confirm(precision)
        if (
            as_start
            and not experiment.family.has_own_start
            and (order := _slow_order(experiment, held))
        ):
            bracket = ThermalBracket(experiment, self._runner, held, as_start, order)
            time = _Search(experiment, bracket, as_start, found.time).confirm(Precision()).time
            return found._replace(time=time)
        return found

    def _as_stated(self, start: Condition, time: float) -> Equilibrium:
        """The user vouches for the time, so only a drift that shows afterwards refutes it."""
        if not self._experiment.family.has_own_start:
            raise InputError(
                "protocol.settling_time is for a model with an initial of its own; remove it, and "
                "the time is found by pilots"
            )
        bracket = OwnBracket(self._experiment, self._runner, start, as_start=True)
        later, differs = bracket.further(time, _FIRST * bracket.attempt)
        if differs:
            raise InputError(
                f"protocol.settling_time = {time:g} is too short: at {bracket.where} the state "
                f"still changes between then and the time {later:.3g}. Raise it, or remove it to "
                "have it found"
            )
        return Equilibrium(time, math.nan, 0.0, 0.0, later)

    def start(self, start: Condition, precision: Precision) -> Equilibrium:
        """Its time is 0 if the start can be drawn directly. Its value may be NaN."""
        experiment = self._experiment
        if experiment.protocol.named:
            return Equilibrium(0.0, math.nan, 0.0, 0.0)
        if start.model.equilibrium_part.can_draw(start.T):
            value = experiment.followed.known(start)
            return Equilibrium(0.0, math.nan if value is None else value, 0.0, 0.0)
        if experiment.settling_time is not None and start == experiment.protocol.start:
            self._stated = self._stated or self._as_stated(start, experiment.settling_time)
            return self._stated
        return self.at(start, precision, as_start=True)


_APART = 10  # errors, by which the two must differ
_ROUGHLY = 0.02  # the relative error to which a pilot measures their difference
_AGING_RANGE = 0.05  # of K*: about what an aging system relaxes in a decade or two


class Scale(NamedTuple):
    height: float  # the change of the followed quantity from K* = 0 to 1
    K_range: float  # how far K*(0) can go to either side of zero
    burn_in: float = 0.0
    simulated: Equilibrium | None = None  # at T, where no formula gives it
    reference: float | None = None  # the value at K* = 0, unless the model counts from there itself
    systematic_error: float = 0.0  # for the equilibria that are simulated
    sampled_start: bool = False  # whether the value at K* = 1 is only a pilot's rough one
    stationary_until: float = math.inf  # the shorter of the times that those were tested for


def _sampled_ends(
    experiment: Experiment, runner: PilotRunner, burn_in: float, zero: float | None
) -> tuple[float, float, float]:
    """The start's height above `zero` or else the end of the wait, its error, and that zero."""
    wait = (experiment.jumps.waiting_time or 0.0) * (zero is None)
    protocol, marks = experiment.jumps.protocol(wait, 0), (np.array([0.0, wait]), np.empty(0))
    task = Task(protocol, marks, burn_in=burn_in, reference=zero, chosen=experiment.followed)

    def heights(tally: Tally) -> Samples:
        return Samples.of(tally, 1.0, experiment.followed.event_size) @ np.array(
            [1.0, -(zero is None)]
        )

    def progress(tally: Tally, work: float) -> float:
        found = heights(tally)
        seen = (_ROUGHLY * found.mean[0] / found.error[0]) ** 2 if found.error[0] else 0
        return float(max(seen, work / PILOT_WORK))

    error = _ROUGHLY * math.sqrt(experiment.followed.expected_variance(task.opening))
    tally = runner.measure("finding the scale of K*", task, progress, [1], error)
    end = float(task.origin[0] + tally.mean[0, 1])
    return heights(tally).mean[0], heights(tally).error[0], end if zero is None else zero


def _require_apart(experiment: Experiment, height: float, error: float) -> None:
    if not abs(height) > _APART * error:
        raise experiment.baseline.without_scale(
            experiment.followed.names[0], experiment.family.letter
        )


def _from_a_baseline(experiment: Experiment, runner: PilotRunner, start: Equilibrium) -> Scale:
    zero = experiment.baseline.value
    sampled = zero is None or bool(start.time) or math.isnan(start.value)
    if zero is None or sampled:
        height, error, zero = _sampled_ends(experiment, runner, start.time, zero)
    else:
        height, error = start.value - zero, 0.0
    _require_apart(experiment, height, error)
    return Scale(
        height,
        _AGING_RANGE,
        start.time,
        None,
        zero,
        start.systematic_error,
        sampled,
        start.tested_until,
    )


def scale_of(
    experiment: Experiment, runner: PilotRunner, equilibria: Equilibria, precision: Precision
) -> Scale:
    jumps, followed = experiment.jumps, experiment.followed
    if experiment.baseline.ages:
        return _from_a_baseline(experiment, runner, equilibria.start(jumps.start, precision))
    for held in experiment.protocol.conditions:
        held.model.equilibrium_part.require(held.T)
    if followed.listed:
        height = followed.scale(jumps.start, jumps.end)
        K_range = min(abs(followed.shift(jumps.wait, jumps.end) / height), 1.0)
        # An observable need not be monotonic in T, so it may end the wait where T1 has no range.
        return Scale(height, K_range if followed.is_monotonic else max(K_range, _AGING_RANGE))
    if followed.event_size == math.inf:  # then no number of samples bounds an unseen event
        raise InputError(
            f"the equilibrium of a {experiment.family.model.kind} model is not known, so neither "
            "is the Kovacs condition; give protocol.baseline, or protocol.stages"
        )
    if (formula := followed.known(jumps.end)) is None:
        end = equilibria.at(jumps.end, precision)
    else:
        end = Equilibrium(0.0, formula, 0.0, 0.0)
    start = equilibria.start(jumps.start, precision)
    height, error = start.value - end.value, start.error
    if math.isnan(start.value):
        height, error, _ = _sampled_ends(experiment, runner, start.time, end.value)
    error = math.hypot(error, end.error)
    if precision == ROUGH and not abs(height) > _APART * error:
        return scale_of(experiment, runner, equilibria, Precision(is_preliminary=True))
    _require_apart(experiment, height, error)
    # The equilibrium at T1 is often out of reach. The energy is roughly linear in the coupling,
    # which for a temperature is 1/T, or flatter.
    at_T0, at_T1, at_T = map(jumps.axis.coupling, jumps.values)
    K_range = abs((at_T1 - at_T) / (at_T0 - at_T))
    scale = Scale(height, min(K_range, 1.0) / 2, start.time, None, end.value)
    return scale._replace(
        simulated=end if formula is None else None,
        systematic_error=math.hypot(start.systematic_error, end.systematic_error),
        sampled_start=formula is None,
        stationary_until=min(start.tested_until, end.tested_until),
    )


def as_pilot(task: Task, experiment: Experiment, scale: Scale) -> Task:
    """As a pilot runs it."""
    return replace(
        task, burn_in=scale.burn_in, reference=scale.reference, chosen=experiment.followed
    )
