"""The equilibrium of a model whose control is not the temperature alone."""

from functools import cached_property

import numpy as np

from kmc.arrays import Array
from kmc.control import Control, PathControl
from kmc.models.base import Model
from kmc.models.controlled.family import Family
from kmc.models.controlled.levels import ControlledChain, ControlledLevels
from kmc.models.parts.equilibrium import Equilibrium
from kmc.models.parts.levels import Levels, Starts
from kmc.models.parts.master_equation import MasterEquation
from kmc.protocol import History

_ESTIMATES = 8  # over the range of the key's values; on a lattice each one takes a simulation


class _LevelsAt:
    def __init__(self, family: Family) -> None:
        self._family = family

    def __call__(self, X: float) -> Levels:
        levels = self._family.at(X).equilibrium_part.levels
        assert levels is not None
        return levels


def _common_levels(family: Family, control: Control, values: list[float]) -> Levels | None:
    """A lattice's levels are of equal energy, so its members do not share them."""
    levels = family.reference.equilibrium_part.levels
    if levels is None or not family.reference.kernel_part.records_levels:
        return None
    kind = ControlledChain if isinstance(levels, MasterEquation) else ControlledLevels
    return kind(_LevelsAt(family), control, values)  # type: ignore[arg-type]


class ControlledEquilibrium(Equilibrium[Model]):
    """Where it has to be simulated, that is done with the `thermal_model`."""

    def __init__(self, family: Family, control: Control, values: list[float]) -> None:
        super().__init__(family.reference.sites, _common_levels(family, control, values))
        self._family, self._control, self._values = family, control, values
        self.has_own_start = any(each.equilibrium_part.has_own_start for each in family.members)
        self._rates: dict[tuple[float, float], float] = {}

    def thermal_model(self, T: float) -> Model:
        return self._family.at(self._control.setting(T))

    def _held(self, value: float) -> tuple[Equilibrium[Model], float]:
        return self.thermal_model(value).equilibrium_part, self._control.temperature(value)

    def _thermal(self, history: History) -> History:
        return history.mapped(self._control.temperature)

    def require(self, T: float) -> None:
        member, temperature = self._held(T)
        member.require(temperature)

    def known_energy(self, T: float) -> float | None:
        member, temperature = self._held(T)
        return member.known_energy(temperature)

    def can_draw(self, T: float) -> bool:
        member, temperature = self._held(T)
        return member.can_draw(temperature)

    def starts_of(self, history: History) -> Starts:
        if history.start is None:
            return self._held(history.values[0])[0].starts_of(self._thermal(history))
        is_path = isinstance(self._control, PathControl)  # whose first corner is the beginning
        member, T = self._held(1.0 if is_path else history.values[0])
        return member.starts_of(History.of(None, (T, 0.0), start=history.start))

    @property
    def draw_work(self) -> float:
        return self._family.reference.equilibrium_part.draw_work

    def hindrance(self, T: float) -> str | None:
        """That at any of the key's values, of which none is known to be the slowest."""
        temperature, members = self._control.temperature(T), self._family.members
        return next(
            filter(None, (m.equilibrium_part.hindrance(temperature) for m in members)), None
        )

    @cached_property
    def _estimated_at(self) -> list[float]:
        settings = self._family.settings
        between = np.linspace(min(settings), max(settings), _ESTIMATES)[1:-1].tolist()
        return [*settings, *filter(self._family.allows, between)]

    def expected_rate(self, T: float, history: History) -> float:
        if self.levels is not None:
            return self.levels.expected_rate(T, history)
        X = self._control.setting(T)
        X = min(self._estimated_at, key=lambda setting: abs(setting - X))
        if (held := (X, self._control.temperature(T))) not in self._rates:
            member = self._family.at(X).equilibrium_part
            self._rates[held] = member.expected_rate(held[1], self._thermal(history))
        return self._rates[held]

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        if self.levels is not None:
            return self.levels.fastest_rates(T, history)
        member, temperature = self._held(T)
        return member.fastest_rates(temperature, self._thermal(history))

    def expected_variance(self, history: History) -> float:
        ends = (self._held(value)[0] for value in (history.values[0], history.values[-1]))
        return max(member.expected_variance(self._thermal(history)) for member in ends)

    def origin_of(self, history: History) -> Array:
        return self._held(history.values[-1])[0].origin_of(self._thermal(history))
