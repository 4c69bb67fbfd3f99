"""A protocol: a start, and stages that each hold a condition or ramp along an axis."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kmc.arrays import Array
from kmc.core.activity import doing
from kmc.core.conditions import Condition, Family, States
from kmc.core.control import Axis, KeyAxis, TemperatureAxis, checked_key
from kmc.core.equilibrium import Starts
from kmc.core.history import ANY_TEMPERATURE, INSIDE_A_RAMP, History, Marks, stand_in, values_at
from kmc.core.kernel import BundleDynamics, Drift, Dynamics
from kmc.core.model import Model
from kmc.core.survey import Span
from kmc.kernels.call import INFINITE, Schedule

_ESTIMATES = 8  # of the rate of jumps, over a key's range; on a lattice each takes a simulation


@dataclass(frozen=True)
class Stage:
    """The axis's value follows the schedule. A hold is a ramp of the temperature that is flat."""

    axis: Axis
    schedule: Schedule
    whole: Schedule | None = None  # the ramp that it is a part of

    @classmethod
    def hold(cls, condition: Condition, duration: float = 1.0) -> Self:
        axis = TemperatureAxis(condition.family, condition.X)
        return cls(axis, Schedule.held(condition.T, duration))

    @property
    def duration(self) -> float:
        return self.schedule.duration

    @property
    def ramps(self) -> bool:
        return self.schedule.ramps

    @property
    def first(self) -> Condition:
        return self.axis.at(self.schedule.start)

    @property
    def last(self) -> Condition:
        return self.axis.at(self.schedule.end)

    def at_share(self, share: float) -> Condition:
        return self.axis.at(self.schedule._replace(duration=1.0).at(share))

    def part(self, begun: float, end: float) -> "Stage":
        """A hold stays as it is, since its kernels take any length of time."""
        if not self.ramps:
            return self
        part = replace(
            self, schedule=self.schedule.part(begun, end), whole=self.whole or self.schedule
        )
        return part if part.ramps else Stage.hold(part.last)

    @property
    def temperatures(self) -> Schedule:
        return Schedule(self.first.T, self.last.T, self.duration)

    @property
    def settings(self) -> Schedule:
        """The values of the family's key."""
        return Schedule(self.first.X, self.last.X, self.duration)

    # For the kernels.

    @property
    def _course(self) -> Schedule | Drift:
        return self.axis.course(self.schedule, self.whole or self.schedule)

    def dynamics(self) -> Dynamics:
        kernels = self.first.model.kernel_part
        if not isinstance(course := self._course, Drift):
            return kernels.dynamics(course)
        with doing(f"Preparing a ramp of {course.key}"):
            return kernels.drifting(course)

    def bundle_dynamics(self, width: int) -> BundleDynamics | str:
        """Those of bundles of that width, or why there are none."""
        kernels = self.first.model.kernel_part
        if not isinstance(course := self._course, Drift):
            bundles = kernels.bundles_of_width(width)
            return bundles if isinstance(bundles, str) else bundles.dynamics(course)
        with doing(f"Preparing a ramp of {course.key}"):
            return kernels.bundles_drifting(course, width)

    def stretches(self) -> list[Span]:
        """The parts of a ramp within which the rates are smooth."""
        return self.first.model.kernel_part.stretches(self._course)

    @property
    def loses_the_energy(self) -> bool:
        """Whether the energy at a mark must be added up afresh. A kernel may keep a running sum of
        it, which a key moves unseen, and in which a huge term leaves its rounding behind."""
        kernels = self.last.model.kernel_part
        keeps_a_sum = not (kernels.records_levels or kernels.records_names)
        return (bool(self.axis.key) and keeps_a_sum) or kernels.scales_of_terms.are_far_apart


@dataclass(frozen=True)
class Protocol:
    """It begins in equilibrium at its `start`, or there in the state that is `named`."""

    start: Condition
    stages: tuple[Stage, ...]
    named: str | None = None

    @classmethod
    def of(
        cls, start: Condition, *holds: tuple[Condition, float], named: str | None = None
    ) -> Self:
        """The one that holds each condition for its duration."""
        return cls(start, tuple(Stage.hold(*each) for each in holds), named)

    @property
    def family(self) -> Family:
        return self.start.family

    @property
    def last(self) -> Condition:
        return self.stages[-1].last

    @property
    def conditions(self) -> list[Condition]:
        """The start, and that at the end of each stage."""
        return [self.start, *(stage.last for stage in self.stages)]

    @property
    def durations(self) -> list[float]:
        return [stage.duration for stage in self.stages]

    @property
    def has_ramps(self) -> bool:
        return any(stage.ramps for stage in self.stages)

    def lasting(self, durations: Iterable[float]) -> Self:
        """With those durations for its stages."""
        stages = (
            replace(stage, schedule=stage.schedule._replace(duration=float(duration)))
            for stage, duration in zip(self.stages, durations, strict=True)
        )
        return replace(self, stages=tuple(stages))

    @cached_property
    def history(self) -> History:
        """Its temperatures, which are all that one model knows of it."""
        T0 = None if self.named else self.start.T
        return History.of(T0, (stage.temperatures for stage in self.stages), self.named)

    @cached_property
    def temperatures_by_member(self) -> dict[float, list[float]]:
        """For each value of the key that it holds, and for one within each ramp of the key."""
        inside = (stage.at_share(INSIDE_A_RAMP) for stage in self.stages if stage.axis.key)
        found = defaultdict[float, list[float]](list)
        for each in (*self.conditions, *inside):
            found[each.X].append(each.T)
        return {X: sorted(set(temperatures)) for X, temperatures in found.items()}

    def checked(self) -> Self:
        """Refuses a model that the kernels or the solvers would not follow through it."""
        for stage in self.stages:
            if stage.first.X * stage.last.X < 0:
                self.family.at(0.0)  # a key may leave this one value out, as J does
        for X, temperatures in self.temperatures_by_member.items():
            self.family.at(X).validate_at(temperatures)
        self.family.require_same_states(self.temperatures_by_member)
        return self

    # Its beginning.

    @property
    def starts(self) -> Starts:
        """What draws the first configurations. Refuses a beginning that cannot be prepared."""
        history = History.of(self.history.T0, [Schedule.held(self.start.T, 0)], self.named)
        return self.start.model.equilibrium_part.starts_of(history)

    def beginning(self, levels: States[Any]) -> Array:
        """The probability of each level at time 0."""
        return np.asarray(levels.of(self.start).beginning_of(self.history))

    # Estimates, by which a run chooses its times and its method. Rough ones will do.

    @property
    def origin(self) -> Array:
        """A value near that of the energy, and of each listed observable."""
        return self.last.model.equilibrium_part.origin_of(self.history)

    def expected_rate(self, condition: Condition) -> float:
        """The jumps per unit time in one of its conditions."""
        family, X = self.family, condition.X
        if family.key and (levels := family.levels):
            p = self.beginning(levels) if levels.is_driven() else levels.equilibrium(condition)
            return float(levels.of(condition).exit_rates(condition.T) @ p)
        if X not in family.settings:
            between = np.linspace(min(family.settings), max(family.settings), _ESTIMATES).tolist()
            known = [*family.settings, *filter(family.allows, between[1:-1])]
            X = min(known, key=lambda setting: abs(setting - condition.X))
        return family.at(X).equilibrium_part.expected_rate(condition.T, self.history)

    def fastest_rates(self, condition: Condition) -> tuple[float, float]:
        """The highest rates of one site in any state that matters: of all its jumps, and of those
        that change the energy. Under a key, any jump may change what is followed."""
        rates = condition.model.equilibrium_part.fastest_rates(condition.T, self.history)
        return (max(rates), max(rates)) if self.family.key and self.family.levels else rates

    @property
    def expected_variance(self) -> float:
        """The variance of one trajectory's energy."""
        ends = {each.X: each.model for each in (self.start, self.last)}
        return max(
            model.equilibrium_part.expected_variance(self.history) for model in ends.values()
        )


class Jumps(NamedTuple):
    """The Kovacs protocol: from the first of the values on an axis to the second, and after a wait
    to the last. Without a `waiting_time`, the wait ends at the equilibrium value of the last."""

    axis: Axis
    values: tuple[float, float, float]
    waiting_time: float | None = None

    @property
    def start(self) -> Condition:
        return self.axis.at(self.values[0])

    @property
    def wait(self) -> Condition:
        return self.axis.at(self.values[1])

    @property
    def end(self) -> Condition:
        return self.axis.at(self.final)

    @property
    def final(self) -> float:
        return self.values[2]

    @property
    def x(self) -> float:
        """The value of φ at which linear response ends the wait."""
        first, second, last = self.values
        return (last - second) / (first - second)

    @property
    def finite(self) -> bool:
        """Linear response needs finite jumps."""
        return INFINITE not in self.values

    @property
    def rises_first(self) -> bool:
        return self.values[0] < self.final

    def of_shares(self, first: float, second: float) -> "Jumps":
        """Others to the same end, from so many of the axis's scale above it, with no given wait."""
        start, wait = (self.axis.stepped(self.final, share) for share in (first, second))
        return Jumps(self.axis, (start, wait, self.final))

    def protocol(self, t_w: float = 0.0, s_max: float = 0.0) -> Protocol:
        return Protocol.of(self.start, (self.wait, t_w), (self.end, s_max))


@dataclass(frozen=True, eq=False)
class Timeline:
    """A protocol in the user's own numbers, as a result stores and shows it. Arrays are [stage],
    and what is not given is NaN."""

    T0: float
    X0: float
    T: Array
    X: Array
    duration: Array
    rate: Array
    key: str = ""
    named: str | None = None

    @property
    def letter(self) -> str:
        return "X" if self.key else "T"

    def _schedules(self, first: float, ends: Array) -> list[Schedule]:
        starts = np.where(self.rate * self.duration > 0, np.append(first, ends[:-1]), ends)
        return list(map(Schedule, starts.tolist(), ends.tolist(), self.duration.tolist()))

    @property
    def temperatures(self) -> list[Schedule]:
        return self._schedules(self.T0, self.T)

    @property
    def settings(self) -> list[Schedule]:
        return self._schedules(self.X0, self.X)

    @property
    def has_ramps(self) -> bool:
        return any(each.ramps for each in (*self.temperatures, *self.settings))

    def lasting(self, durations: Sequence[float]) -> Self:
        return replace(self, duration=np.array(durations, float))

    def at(self, marks: Marks) -> tuple[Array, Array]:
        """[mark]: the temperature, and the value of the key."""
        return values_at(self.temperatures, marks), values_at(self.settings, marks)

    def of_model(self, model: Model, k_B: float = 1.0) -> Protocol:
        """The protocol for that model, checked. This is the one place where units are converted."""
        T0, *T = (
            stand_in(k_B * T) if T >= 0 else ANY_TEMPERATURE for T in [self.T0, *self.T.tolist()]
        )
        X0, *X = np.nan_to_num([self.X0, *self.X]).tolist()
        family, stages = Family(model, self.key and checked_key(model, self.key), [X0, *X]), []
        by_stage = zip(
            self._schedules(T0, np.array(T)), self._schedules(X0, np.array(X)), strict=True
        )
        for of_T, of_X in by_stage:
            by_key = Stage(KeyAxis(family, of_T.end), of_X)
            stages.append(by_key if of_X.ramps else Stage(TemperatureAxis(family, of_X.end), of_T))
        return Protocol(Condition(family, T0, X0), tuple(stages), self.named).checked()
