"""Which quantities a run records, and what is known of the one that it follows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array
from kmc.control import TEMPERATURE
from kmc.errors import InputError, NeverCrosses
from kmc.models.base import Model
from kmc.models.parts.levels import Levels, same_in_both
from kmc.models.parts.observables import Measure
from kmc.models.spins.enumeration import Classes
from kmc.protocol import History
from kmc.settings import suggest

_ROUNDING = 1e-12  # of an observable's spread, in the difference of two of its means


class Listed(NamedTuple):
    """An equilibrium over levels, and a quantity's value in each."""

    levels: Levels
    values: Array


@dataclass(frozen=True, eq=False)
class Quantities:
    """Rows are picked from: the energy, the model's observables, and what the measures give. The
    first is the *followed* one, which the Kovacs condition, K* and the statistics are about."""

    model: Model
    rows: tuple[int, ...]
    measures: tuple[Measure, ...] = ()
    fastest: float | None = None  # the highest temperature at which they are recorded, if known

    @classmethod
    def of(
        cls, model: Model, followed: str | None = None, asked: Sequence[str] | None = None
    ) -> Self:
        """The quantities that are asked for; by default, the energy and the model's usual
        observables."""
        found = cls(model, tuple(range(1 + len(model.observables_part.usual_names))))
        rows = list(found.rows) if asked is None else [0]
        for name in asked or ():
            found, more = found._with(name, "output.observables")
            rows += more
        if followed is not None:
            found, more = found._with(followed, "protocol.observable")
            rows = [found._row_to_follow(followed), *rows, *more]
        return replace(found, rows=tuple(dict.fromkeys(rows)))

    @property
    def _available(self) -> list[str]:
        measured = (name for measure in self.measures for name in measure.names)
        observables = self.model.observables_part
        return [observables.first_name, *observables.listed_names, *measured]

    def _with(self, name: str, key: str) -> tuple[Self, list[int]]:
        """With whatever measures that quantity, and the rows that come with it."""
        known, observables = self._available, self.model.observables_part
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
        raise InputError(
            f"{key}: this model has no quantity named {name!r}; {suggest(name, known)}"
        )

    def _row_to_follow(self, name: str) -> int:
        found, rows = self._with(name, "protocol.observable")
        spelled = name.lower().replace("magnetization", "magnetisation")
        rows = rows or [row for row, each in enumerate(found._available) if each == spelled]
        if not rows or ((measure := self._measure_of(rows[0])) and measure.needs != "now"):
            raise InputError(
                f"protocol.observable = {name!r} is not one number for each state, so it can only "
                "be recorded; list it in output.observables"
            )
        return rows[0]

    def _measure_of(self, row: int) -> Measure | None:
        name = self._available[row]
        is_measured = row > len(self.model.observables_part.listed_names)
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
        is_thermal = not (self.model.control_part.key or self.model.equilibrium_part.has_own_start)
        return self.follows_energy and is_thermal

    @cached_property
    def only_followed(self) -> "Quantities":
        """The followed quantity alone."""
        if (measure := self._measure_of(self.rows[0])) is None:
            return replace(self, rows=self.rows[:1], measures=())
        row = 1 + len(self.model.observables_part.listed_names) + measure.names.index(self.names[0])
        return replace(self, rows=(row,), measures=(measure,))

    @cached_property
    def of_one_state(self) -> "Quantities":
        """Without those that compare two times or two replicas, which have no stationary value."""
        measures = tuple(each for each in self.measures if each.needs == "now")
        available = replace(self, measures=measures)._available
        rows = tuple(available.index(name) for name in self.names if name in available)
        return replace(self, rows=rows, measures=measures)

    @property
    def digest(self) -> str:
        """A digest of the quantities that a user's code defines; empty if there are none."""
        return self.model.observables_part.digest(self.names)

    # For the estimators.

    def picked(self, of_the_model: Array, measured: Array | None = None) -> Array:
        """The rows, from the model's own and the measures'. By default those are 0."""
        count = sum(len(measure.names) for measure in self.measures)
        rest = np.zeros((count, *of_the_model.shape[1:])) if measured is None else measured
        return np.concatenate([of_the_model, rest])[list(self.rows)]

    @cached_property
    def _measured_steps(self) -> Array:
        steps = np.concatenate([np.empty(0), *(measure.steps for measure in self.measures)])
        return steps * self.model.kernel_part.most_changed / self.model.sites

    def rare_steps(self, history: History) -> Array:
        """[row]: how much a rare event may change one trajectory; 0 where nothing rare stands apart
        from what is common."""
        if (steps := self.model.observables_part.rare_steps(history)) is None:
            steps = np.nan_to_num(self._own_grains, posinf=0)
        steps[0] = min(steps[0], self.energy_grain)
        return self.picked(steps, self._measured_steps)

    @cached_property
    def energy_grain(self) -> float:
        """The most that one event changes the energy."""
        kernels = self.model.kernel_part
        return kernels.event_size() if self.fastest is None else kernels.event_size(self.fastest)

    @property
    def _own_grains(self) -> Array:
        T = TEMPERATURE.disordered if self.fastest is None else self.fastest
        return np.append(self.energy_grain, self.model.observables_part.event_sizes(T))

    @property
    def grains(self) -> Array:
        """[row]: the most that one event changes it."""
        return self.picked(self._own_grains, self._measured_steps)

    @property
    def event_size(self) -> float:
        return float(self.grains[0]) or np.inf

    def origin_of(self, history: History) -> Array:
        """A value near that of each recorded quantity, taken from the model. A measured quantity
        has 0, unless it is followed and listed."""
        origin = self.picked(self.model.equilibrium_part.origin_of(history))
        if self._measure_of(self.rows[0]) and self.listed:
            origin[0] = self.known(history.stages[-1].T)
        return origin

    def expected_variance(self, history: History) -> float:
        """The variance of the followed quantity in one trajectory; an estimate will do."""
        if self.follows_energy:
            most = self.energy_grain**2 * self.model.sites
            return min(self.model.equilibrium_part.expected_variance(history), most)
        if self.listed:
            return float(np.ptp(self.listed.values)) ** 2 / 4 / self.model.sites
        return self.event_size**2 * self.model.sites / 4

    # The followed quantity in equilibrium.

    @cached_property
    def listed(self) -> Listed | None:
        model, row, measure = self.model, self.rows[0], self._measure_of(self.rows[0])
        if not measure and (levels := model.equilibrium_part.levels) is not None:
            return Listed(levels, levels.level_values[row])
        if not isinstance(classes := model.equations_part.master_equation(), Classes):
            return None
        if not measure:
            return Listed(classes, classes.level_energies)
        return Listed(classes, classes.values_of(measure)[measure.names.index(self.names[0])])

    def known(self, T: float) -> float | None:
        """Its mean, if that needs no simulation."""
        if self.follows_energy:
            return self.model.equilibrium_part.known_energy(T)
        return (
            float(self.listed.levels.equilibrium(T) @ self.listed.values) if self.listed else None
        )

    def shift(self, T_a: float, T_b: float) -> float:
        """known(T_a) − known(T_b), free of cancellation. This and what follows need a list."""
        assert self.listed
        levels, values = self.listed
        if self.follows_energy:
            return levels.energy_shift(T_a, T_b)
        likeliest = values[levels.equilibrium(T_b).argmax()]
        return float(levels.equilibrium_shift(T_a, T_b) @ (values - likeliest))

    def variance(self, T: float) -> float:
        assert self.listed
        p, values = self.listed.levels.equilibrium(T), self.listed.values
        return float(p @ (values - p @ values) ** 2)

    def scale(self, T0: float, T: float) -> float:
        """Its change at K* = 1. Refuses one that is only rounding."""
        assert self.listed
        levels, values = self.listed
        if self.follows_energy:
            return levels.kovacs_scale(T0, T)
        if levels.log_weights is None:  # the shift is then a difference of rounded numbers
            moved = levels.equilibrium(T0) + levels.equilibrium(T)
        else:
            moved = np.abs(levels.equilibrium_shift(T0, T))
        if not abs(shift := self.shift(T0, T)) > _ROUNDING * (moved @ np.abs(values)) + 1e-290:
            raise NeverCrosses(same_in_both(self.names[0]))
        return shift
