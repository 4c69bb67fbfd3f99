"""Which quantities a run records, and what is known of the one that it follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array
from kmc.core.conditions import Condition, Family, States
from kmc.core.enumeration import Classes
from kmc.core.equations import MasterEquation
from kmc.core.equilibrium import Levels
from kmc.core.jumps import same_in_both
from kmc.core.model import Model
from kmc.core.observables import OF_THE_DISTRIBUTION, Measure
from kmc.core.protocol import Protocol
from kmc.core.settings import suggest
from kmc.errors import InputError, NeverCrosses
from kmc.kernels.call import INFINITE

_ROUNDING = 1e-12  # of an observable's spread, in the difference of two of its means
_RATE_ROUNDING = 4e-15  # relative, for each unit of a rate's exponent


class Listed(NamedTuple):
    """An equilibrium over levels, and a quantity's value in each."""

    levels: States[Levels]
    values: Array


@dataclass(frozen=True, eq=False)
class Quantities:
    """Rows are picked from: the energy, the model's observables, and what the measures give. The
    first is the *followed* one, which the Kovacs condition, K* and the statistics are about."""

    family: Family
    rows: tuple[int, ...]
    measures: tuple[Measure, ...] = ()
    hottest: float = INFINITE  # the highest temperature at which they are recorded

    @classmethod
    def of(
        cls, family: Family, followed: str | None = None, asked: Sequence[str] | None = None
    ) -> Self:
        """The quantities that are asked for; by default, the energy and the model's usual
        observables."""
        found = cls(family, tuple(range(1 + len(family.observables.usual_names))))
        rows = list(found.rows) if asked is None else [0]
        for name in asked or ():
            found, more = found._with(name, "output.observables")
            rows += more
        if followed is not None:
            found, more = found._with(followed, "protocol.observable")
            rows = [found._row_of_a_state(followed, "protocol.observable"), *rows, *more]
        return replace(found, rows=tuple(dict.fromkeys(rows)))

    @classmethod
    def through(
        cls, protocol: Protocol, followed: str | None = None, asked: Sequence[str] | None = None
    ) -> Self:
        """The same, for a run of that protocol."""
        found = cls.of(protocol.family, followed, asked)
        return replace(found, hottest=max(protocol.history.temperatures))

    @property
    def model(self) -> Model:
        return self.family.model

    @property
    def _available(self) -> list[str]:
        measured = (name for measure in self.measures for name in measure.names)
        observables = self.family.observables
        return [observables.first_name, *observables.listed_names, *measured]

    def _with(self, name: str, key: str) -> tuple[Self, list[int]]:
        """With whatever measures that quantity, and the rows that come with it."""
        known, observables = self._available, self.family.observables
        for spell in (str, str.lower):
            if spell(name) in (spelled := list(map(spell, known))):
                return self, [spelled.index(spell(name))]
        name = name.lower().replace("magnetization", "magnetisation")
        if measure := observables.measure(name):
            if measure.names[0] in known:
                return self, []
            rows = list(range(len(known), len(known) + len(measure.names)))
            return replace(self, measures=(*self.measures, measure)), rows
        known = [observables.first_name, *observables.listed_names, *observables.measured_names]
        known += OF_THE_DISTRIBUTION if key == "output.observables" else ()
        raise InputError(
            f"{key}: this model has no quantity named {name!r}; {suggest(name, known)}"
        )

    def has(self, name: str) -> bool:
        """Whether the model has a quantity of that name."""
        known = *self._available, *self.family.observables.measured_names
        return name.lower() in map(str.lower, known)

    def resolving(self, name: str) -> tuple[Self, str]:
        """With the quantity that is to be sorted into bins, and its proper name."""
        found, more = self._with(name, "output.resolve")
        row = found._row_of_a_state(name, "output.resolve")
        rows = tuple(dict.fromkeys([*self.rows, row, *more]))
        return replace(found, rows=rows), found._available[row]

    def _row_of_a_state(self, name: str, key: str) -> int:
        found, rows = self._with(name, key)
        spelled = name.lower().replace("magnetization", "magnetisation")
        rows = rows or [row for row, each in enumerate(found._available) if each == spelled]
        if not rows or ((measure := self._measure_of(rows[0])) and measure.needs != "now"):
            raise InputError(
                f"{key} = {name!r} is not one number for each state, so it can only "
                "be recorded; list it in output.observables"
            )
        return rows[0]

    def _measure_of(self, row: int) -> Measure | None:
        name = self._available[row]
        is_measured = row > len(self.family.observables.listed_names)
        return next((each for each in self.measures if is_measured and name in each.names), None)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._available[row] for row in self.rows)

    @property
    def follows_energy(self) -> bool:
        return self.rows[0] == 0

    @property
    def is_monotonic(self) -> bool:
        """Whether the followed one must rise with the control, as the energy does with T."""
        is_thermal = not (self.family.key or self.family.has_own_start)
        return self.follows_energy and is_thermal

    @cached_property
    def only_followed(self) -> "Quantities":
        """The followed quantity alone."""
        if (measure := self._measure_of(self.rows[0])) is None:
            return replace(self, rows=self.rows[:1], measures=())
        row = 1 + len(self.family.observables.listed_names) + measure.names.index(self.names[0])
        return replace(self, rows=(row,), measures=(measure,))

    @cached_property
    def of_one_state(self) -> "Quantities":
        """Without those that compare two times or two replicas, which have no stationary value."""
        measures = tuple(each for each in self.measures if each.needs == "now")
        available = replace(self, measures=measures)._available
        rows = tuple(available.index(name) for name in self.names if name in available)
        return replace(self, rows=rows, measures=measures)

    def slow_order(self, held: Condition) -> "Quantities | None":
        """The magnetisation, if a start has to be tested in that too. Two phases may have nearly
        one energy, and then only their order shows whether each has its due weight. Where a model
        favours no value, symmetry sees to that. The order shows in what is measured, and in the
        energy once a key has moved."""
        model, order = held.model, "magnetisation"
        shows = (self.measures or self.family.key) and not self.family.has_own_start
        sites = model.observables_part.sites if shows and self.names[0] != order else None
        if sites is None or sites.favours_no_value or model.equilibrium_part.orders_at(held.T):
            return None
        return Quantities.of(held.family, order).only_followed

    @property
    def digest(self) -> str:
        """A digest of the quantities that a user's code defines; empty if there are none."""
        return self.family.observables.digest(self.names)

    # For the estimators.

    def picked(self, of_the_model: Array, measured: Array | None = None) -> Array:
        """The rows, from the model's own and the measures'. By default those are 0."""
        count = sum(len(measure.names) for measure in self.measures)
        rest = np.zeros((count, *of_the_model.shape[1:])) if measured is None else measured
        return np.concatenate([of_the_model, rest])[list(self.rows)]

    @cached_property
    def _measured_steps(self) -> Array:
        steps = np.concatenate([np.empty(0), *(measure.steps for measure in self.measures)])
        most_changed = max(member.kernel_part.most_changed for member in self.family.members)
        return steps * most_changed / self.model.sites

    def _spans(self, levels: States[Levels], protocol: Protocol) -> Array:
        """How far apart the values of the levels that matter lie, in any member."""
        holds = (
            (each, Protocol.of(each, (each, 0), named=protocol.named))
            for each in protocol.conditions
        )
        try:
            matters = np.any(
                [levels.of(c).levels_that_matter(hold.history) for c, hold in holds], 0
            )
        except InputError:  # a stage has no one stationary state
            matters = np.ones(len(levels.last.level_energies), bool)
        spans = [np.ptp(member.level_values[:, matters], axis=1) for member in levels.members]
        return np.asarray(np.max(spans, axis=0))

    def rare_steps(self, protocol: Protocol) -> Array:
        """[row]: how much a rare event may change one trajectory; 0 where nothing rare stands apart
        from what is common."""
        if self.family.key and self.family.levels:
            steps = self._spans(self.family.levels, protocol)
        elif (known := self.family.observables.rare_steps(protocol.history)) is not None:
            steps = known
        else:
            steps = np.nan_to_num(self._own_grains, posinf=0)
        steps[0] = min(steps[0], self.energy_grain)
        return self.picked(steps, self._measured_steps)

    @cached_property
    def energy_grain(self) -> float:
        """The most that one event changes the energy."""
        return max(member.kernel_part.event_size(self.hottest) for member in self.family.members)

    @property
    def _own_grains(self) -> Array:
        return np.append(self.energy_grain, self.family.observables.event_sizes(self.hottest))

    @property
    def grains(self) -> Array:
        """[row]: the most that one event changes it."""
        return self.picked(self._own_grains, self._measured_steps)

    @property
    def event_size(self) -> float:
        return float(self.grains[0]) or np.inf

    def origin_of(self, protocol: Protocol) -> Array:
        """A value near that of each recorded quantity, taken from the model. A measured quantity
        has 0, unless it is followed and listed."""
        origin = self.picked(protocol.origin)
        if self._measure_of(self.rows[0]) and self.listed:
            origin[0] = self.known(protocol.last)
        return origin

    def expected_variance(self, protocol: Protocol) -> float:
        """The variance of the followed quantity in one trajectory; an estimate will do."""
        if self.follows_energy:
            most = self.energy_grain**2 * self.model.sites
            return min(protocol.expected_variance, most)
        if self.listed:
            return float(np.ptp(self.listed.values)) ** 2 / 4 / self.model.sites
        return self.event_size**2 * self.model.sites / 4

    # The followed quantity in equilibrium.

    @cached_property
    def listed(self) -> Listed | None:
        family, row, measure = self.family, self.rows[0], self._measure_of(self.rows[0])
        if not measure and family.levels:
            return Listed(family.levels, family.levels.last.level_values[row])
        if not (family.chain and isinstance(classes := family.chain.last, Classes)):
            return None
        if not measure:
            return Listed(family.chain, classes.level_energies)
        return Listed(family.chain, classes.values_of(measure)[measure.names.index(self.names[0])])

    def known(self, condition: Condition) -> float | None:
        """Its mean, if that needs no simulation."""
        if self.follows_energy:
            return condition.model.equilibrium_part.known_energy(condition.T)
        listed = self.listed
        return float(listed.levels.equilibrium(condition) @ listed.values) if listed else None

    def _above_the_likeliest(self, condition: Condition) -> Array:
        """Each level's value, less that of the likeliest level."""
        assert self.listed
        levels, values = self.listed
        values = levels.last.level_energies_for_differences if self.follows_energy else values
        return np.asarray(values - values[levels.equilibrium(condition).argmax()])

    def shift(self, a: Condition, b: Condition) -> float:
        """known(a) − known(b), free of cancellation. This and what follows need a list."""
        assert self.listed
        return float(self.listed.levels.shift(a, b) @ self._above_the_likeliest(b))

    def variance(self, condition: Condition) -> float:
        assert self.listed
        p, values = self.listed.levels.equilibrium(condition), self.listed.values
        return float(p @ (values - p @ values) ** 2)

    def _rounding(self, start: Condition, end: Condition) -> float:
        """What rounding may leave in the `shift` between them."""
        assert self.listed
        (levels, values), ends = self.listed, (start, end)
        if levels.has_precise_shifts():
            moved = 0 * values if self.follows_energy else np.abs(levels.shift(start, end))
            return float(_ROUNDING * (moved @ np.abs(values)))
        if not self.follows_energy:
            return float(_ROUNDING * (sum(map(levels.equilibrium, ends)) @ np.abs(values)))
        if not isinstance(levels.last, MasterEquation):
            return 0.0
        p, T = np.maximum(*map(levels.equilibrium, ends)), self.family.letter
        if np.count_nonzero(p) == 1:
            raise NeverCrosses(
                f"the state {levels.last.state_names[int(p.argmax())]!r} is the stationary state "
                f"at both protocol.{T}0 and {T}, as a sink is at every temperature, so there is no "
                "hump to measure; give it a way out, or use protocol.start and protocol.stages"
            )
        # Each probability is as uncertain as the rates, and a rate as its exponent.
        rates = np.concatenate([levels.of(each).rates(each.T).data for each in ends])  # type: ignore[attr-defined]
        exponent = np.abs(np.log(rates)).max(initial=0)
        return float(_RATE_ROUNDING * (1 + exponent) * (p @ np.abs(values - values[p.argmax()])))

    def scale(self, start: Condition, end: Condition) -> float:
        """Its change at K* = 1. Refuses one that is only rounding."""
        if not abs(shift := self.shift(start, end)) > self._rounding(start, end) + 1e-290:
            raise same_in_both(self.names[0], self.family.letter)
        return shift

    def _depends_on_the_key(self) -> bool:
        """Whether the followed one does, unless it is measured."""
        row = self.rows[0]
        if (levels := self.family.levels) is None:
            return row == 0 and self.family.energy_per_setting > 0
        values = levels.last.level_values[row]
        return not all(np.array_equal(each.level_values[row], values) for each in levels.members)

    def require_a_hump(self, protocol: Protocol) -> None:
        """Refuses a Kovacs protocol whose quantity is not one function of the state, or is known
        not to move."""
        family, name, remedy = self.family, self.names[0], ""
        inputs = {
            each.model.observables_part.inputs_of(name, each.T) for each in protocol.conditions
        }
        if len(inputs) > 1:
            remedy = "name one"
        elif family.key and not self.only_followed.measures and self._depends_on_the_key():
            named = *family.observables.listed_names, *family.observables.measured_names
            other = next((each for each in named if each != name), None)
            remedy = f'add one, as in observable = "{other}"' if other else "give the model one"
        if remedy:
            moved = f"model.{family.key}" if family.key else "T"
            raise InputError(
                f"{moved} changes the {name} of a state, so the Kovacs condition needs a "
                f"protocol.observable that it leaves alone; {remedy}, or use protocol.stages"
            )
        # With detailed balance, equilibrium follows from the energy, unless a list has weights too.
        has_one_energy = family.key and not (family.levels or family.energy_per_setting)
        if has_one_energy and family.starts_stationary:
            raise same_in_both(name, family.letter)
