"""Which quantities a run records, and what is known of the one that it follows."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError, NeverCrosses
from kmc.models.base import Model
from kmc.models.levels import Levelled, levelled, same_in_both
from kmc.models.rounding import Scales
from kmc.models.spins.enumeration import Classes
from kmc.models.spins.family import SpinSystem
from kmc.protocol import History
from kmc.recording.batches import Plain
from kmc.recording.measures import BUILT_IN, Look, Measure, measure_named
from kmc.settings import INFINITE, suggest

ENERGY = "energy"
_ROUNDING = 1e-12  # of an observable's spread, in the difference of two of its means


class Listed(NamedTuple):
    """An equilibrium over levels, and a quantity's value in each."""

    levels: Levelled
    values: Array


def values_in(classes: Classes, measure: Measure, flips_freely: bool) -> Array:
    """[name, class]. A class may hold each configuration with its opposite."""
    members = [classes.representatives, *[1 - classes.representatives] * flips_freely]
    values = np.array([np.atleast_2d(measure.function(Look(Plain(each)))) for each in members])
    means = values.mean(axis=0)
    tie = Scales.of_sums(values).tie(_ROUNDING)
    return np.where(np.abs(means) > tie, means, 0)


@dataclass(frozen=True, eq=False)
class Quantities:
    """Rows are picked from: the energy, the model's observables, and what the measures give. The
    first is the *followed* one, which the Kovacs condition, K* and the statistics are about."""

    model: Model
    rows: tuple[int, ...]
    measures: tuple[Measure, ...] = ()
    hottest: float = INFINITE  # of the temperatures at which they are recorded

    @classmethod
    def of(
        cls, model: Model, followed: str | None = None, asked: Sequence[str] | None = None
    ) -> Self:
        """By default, the energy and all the model's observables."""
        found = cls(model, tuple(range(1 + len(model.observable_names))))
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
        return [ENERGY, *self.model.observable_names, *measured]

    def _with(self, name: str, key: str) -> tuple[Self, list[int]]:
        """With whatever measures that quantity, and the rows that come with it."""
        known, model = self._available, self.model
        for spell in (str, str.lower):
            if spell(name) in (spelled := list(map(spell, known))):
                return self, [spelled.index(spell(name))]
        name = name.lower().replace("magnetization", "magnetisation")
        if isinstance(model, SpinSystem):
            if measure := measure_named(model, name):
                if measure.names[0] in known:
                    return self, []
                rows = list(range(len(known), len(known) + len(measure.names)))
                return replace(self, measures=(*self.measures, measure)), rows
            known = [ENERGY, *BUILT_IN, *model.own_quantity_names]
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
        name, is_measured = self._available[row], row > len(self.model.observable_names)
        return next((each for each in self.measures if is_measured and name in each.names), None)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._available[row] for row in self.rows)

    @property
    def follows_energy(self) -> bool:
        return self.rows[0] == 0

    @cached_property
    def only_followed(self) -> "Quantities":
        """As pilots record."""
        if (measure := self._measure_of(self.rows[0])) is None:
            return replace(self, rows=self.rows[:1], measures=())
        row = 1 + len(self.model.observable_names) + measure.names.index(self.names[0])
        return replace(self, rows=(row,), measures=(measure,))

    @property
    def digest(self) -> str:
        """Of the quantities that a user's rule defines; empty if there are none."""
        own = self.model.own_quantity if isinstance(self.model, SpinSystem) else lambda _: None
        tables = [table for name in self.names if (table := own(name)) is not None]
        text = repr([(each.offsets, [f"{x:.9g}" for x in each.entries.flat]) for each in tables])
        return hashlib.sha256(text.encode()).hexdigest()[:16] if tables else ""

    # For the estimators.

    def picked(self, of_the_model: Array, measured: Array | None = None) -> Array:
        """The rows, from the model's own and the measures'. By default those are 0."""
        count = sum(len(measure.names) for measure in self.measures)
        rest = np.zeros((count, *of_the_model.shape[1:])) if measured is None else measured
        return np.concatenate([of_the_model, rest])[list(self.rows)]

    @cached_property
    def _measured_steps(self) -> Array:
        steps = np.concatenate([np.empty(0), *(measure.steps for measure in self.measures)])
        return steps * self.model.most_changed / self.model.sites

    def rare_steps(self, history: History) -> Array:
        steps = self.model.rare_steps(history)
        steps[0] = min(steps[0], self.energy_grain)
        return self.picked(steps, self._measured_steps)

    @cached_property
    def energy_grain(self) -> float:
        """The most that one event changes the energy."""
        return self.model.event_size_up_to(self.hottest)

    @property
    def grains(self) -> Array:
        """[row]: the most that one event changes it."""
        unknown = np.full(len(self.model.observable_names), np.inf)
        return self.picked(np.append(self.energy_grain, unknown), self._measured_steps)

    @property
    def event_size(self) -> float:
        return float(self.grains[0]) or np.inf

    def origin_of(self, history: History) -> Array:
        """As the model's. A measured quantity has 0, unless it is followed and listed."""
        origin = self.picked(self.model.origin_of(history))
        if self._measure_of(self.rows[0]) and self.listed:
            origin[0] = self.known(history.stages[-1].T)
        return origin

    def expected_variance(self, history: History) -> float:
        """Of the followed quantity in one trajectory; an estimate will do."""
        if self.follows_energy:
            most = self.energy_grain**2 * self.model.sites
            return min(self.model.expected_variance(history), most)
        if self.listed:
            return float(np.ptp(self.listed.values)) ** 2 / 4 / self.model.sites
        return self.event_size**2 * self.model.sites / 4

    # The followed quantity in equilibrium.

    @cached_property
    def listed(self) -> Listed | None:
        model, row, measure = self.model, self.rows[0], self._measure_of(self.rows[0])
        if not measure and (levels := levelled(model)):
            return Listed(levels, levels.level_values[row])
        if not isinstance(model, SpinSystem) or (classes := model.master_equation()) is None:
            return None
        if not measure:
            return Listed(classes, classes.level_energies)
        values = values_in(classes, measure, model.flips_freely)
        return Listed(classes, values[measure.names.index(self.names[0])])

    def known(self, T: float) -> float | None:
        """Its mean, if that needs no simulation."""
        if self.follows_energy:
            return self.model.known_energy(T)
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
