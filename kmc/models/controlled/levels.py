"""Levels and master equations whose control is not the temperature alone.

Every member has the same levels. Their probabilities are the member's, and so are their values, but
for `level_energies` and the `observables`, which are those of the last stage.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices, Sparse
from kmc.control import Control, KeyControl
from kmc.errors import InputError
from kmc.kernels.schedule import ZERO, Schedule
from kmc.models.continuous.mixing import Mixing
from kmc.models.parts.levels import Levels
from kmc.models.parts.master_equation import ROUNDINGS, MasterEquation
from kmc.models.spins.enumeration import Classes
from kmc.protocol import History

Member = TypeVar("Member")
OfLevels = TypeVar("OfLevels", bound=Levels)


class ByControl(Generic[Member]):
    """Something that each member has, as a function of the control. `values` are the protocol's."""

    def __init__(
        self, member_at: Callable[[float], Member], control: Control, values: list[float]
    ) -> None:
        self._member_at, self._control, self._values = member_at, control, values

    @property
    def control_part(self) -> Control:
        return self._control

    def held_at(self, T: float) -> tuple[Member, float]:
        return self._member_at(self._control.setting(T)), self._control.temperature(T)

    @cached_property
    def _last(self) -> Member:
        return self.held_at(self._values[-1])[0]

    @property
    def _members(self) -> list[Member]:
        return list(map(self._member_at, dict.fromkeys(map(self._control.setting, self._values))))

    def along(self, schedule: Schedule) -> tuple[Any, Schedule]:
        control = self._control
        if not (of_the_key := schedule.mapped(control.setting)).ramps:
            return self._member_at(of_the_key.end), schedule.mapped(control.temperature)
        held = KeyControl(control.key, control.temperature(schedule.end))
        return type(self)(self._member_at, held, [of_the_key.start, of_the_key.end]), of_the_key


class ControlledLevels(ByControl[OfLevels], Levels):
    @property
    def sites(self) -> int:
        return self._last.sites

    @property
    def level_energies(self) -> Array:
        return self._last.level_energies

    @property
    def level_energies_for_differences(self) -> Array:
        return self._last.level_energies_for_differences

    @property
    def observables(self) -> Mapping[str, Array]:
        return self._last.observables

    @property
    def optional_observables(self) -> Mapping[str, Array]:
        return self._last.optional_observables

    def level_values_at(self, T: float) -> Array:
        return self.held_at(T)[0].level_values

    def configurations(self, levels: Indices, source: np.random.Generator) -> NDArray[Any]:
        return self._last.configurations(levels, source)

    def level_named(self, name: str) -> int:
        return self._last.level_named(name)

    @cached_property
    def is_driven(self) -> bool:
        return any(member.is_driven for member in self._members)

    def require_equilibrium(self, T: float) -> None:
        member, temperature = self.held_at(T)
        member.require_equilibrium(temperature)

    def equilibrium(self, T: float) -> Array:
        member, temperature = self.held_at(T)
        return member.equilibrium(temperature)

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        """The change of the temperature has all its digits. That of the key is a difference."""
        (first, before), (last, after) = self.held_at(T_a), self.held_at(T_b)
        p = last.equilibrium(after)
        shift = first.equilibrium(after) - p
        shift[p.argmax()] -= shift.sum()  # the likeliest level has the largest rounding error
        return shift if before == after else shift + first.equilibrium_shift(before, after)

    def equilibrium_energy(self, T: float) -> float:
        member, temperature = self.held_at(T)
        return member.equilibrium_energy(temperature)

    def energy_variance(self, T: float) -> float:
        member, temperature = self.held_at(T)
        return member.energy_variance(temperature)

    def exit_rates(self, T: float) -> Array:
        member, temperature = self.held_at(T)
        return member.exit_rates(temperature)

    def _energetic_rates(self, T: float) -> Array:
        """Any jump may change what is followed, even where the key leaves the energies level."""
        member, temperature = self.held_at(T)
        return np.maximum(member.exit_rates(temperature), member._energetic_rates(temperature))

    def expected_rate(self, T: float, history: History) -> float:
        p = self.beginning_of(history) if self.is_driven else self.equilibrium(T)
        return float(self.exit_rates(T) @ p)

    def rare_steps(self, history: History) -> Array:
        try:
            matters = self.levels_that_matter(history)
        except InputError:  # a stage has no one stationary state
            matters = np.ones(len(self.level_energies), bool)
        spans = [np.ptp(member.level_values[:, matters], axis=1) for member in self._members]
        return np.asarray(np.max(spans, axis=0))


class ControlledChain(ControlledLevels[MasterEquation], MasterEquation):
    @property
    def state_names(self) -> Sequence[str]:
        return self._last.state_names

    def transitions(self, T: float) -> Any:
        member, temperature = self.held_at(T)
        return member.transitions(temperature)

    def rates(self, T: float) -> Sparse:
        member, temperature = self.held_at(T)
        return member.rates(temperature)

    @property
    def cheap_generator(self) -> Callable[[float], Mixing] | None:
        return self._mixing if self._last.cheap_generator else None

    def _mixing(self, T: float) -> Mixing:
        member, temperature = self.held_at(T)
        assert member.cheap_generator
        return member.cheap_generator(temperature)

    @cached_property
    def starts_stationary(self) -> bool:
        return all(member.starts_stationary for member in self._members)

    @cached_property
    def components(self) -> Indices | None:
        """Those of any member that has some. They may differ from one value to the next."""
        found = (member.components for member in self._members)
        return next((groups for groups in found if groups is not None), None)

    def equilibrium_within_components(self, T: float) -> tuple[Indices, Array]:
        member, temperature = self.held_at(T)
        return member.equilibrium_within_components(temperature)

    def states_allowed(self, hottest: float) -> NDArray[np.bool_]:
        T = self._control.temperature(hottest)
        return np.asarray(np.any([member.states_allowed(T) for member in self._members], axis=0))

    def without_forbidden(self, hottest: float, values: Array | None = None) -> Array:
        """By default it takes the energies of the member in which they lie farthest apart."""
        if values is None:
            energies = (member.level_energies_for_differences for member in self._members)
            values = max(energies, key=lambda each: np.ptp(each[self.states_allowed(hottest)]))
        return super().without_forbidden(hottest, values)

    def shift_rounding(self, T: float) -> Array:
        """A probability inherits the rounding of its exponent."""
        member, temperature = self.held_at(T)
        exponents = np.abs(member.level_energies_for_differences) * self.sites / temperature
        roundings = ROUNDINGS * (1 + (temperature != ZERO) * exponents / 8)
        return np.asarray(np.minimum(roundings, 1) * member.equilibrium(temperature))


class ControlledClasses(ControlledChain, Classes):
    """Those of a small lattice."""

    fills_in: ClassVar[bool] = True

    def __init__(
        self, member_at: Callable[[float], Any], control: Control, values: list[float]
    ) -> None:
        ControlledChain.__init__(self, member_at, control, values)
        assert isinstance(self._last, Classes)
        self.partition = self._last.partition

    @property
    def log_weights(self) -> None:
        return None

    def unmerged(self) -> Self:
        member_at: Any = self._member_at
        unmerged_at = lru_cache(len(self._values) + 1)(lambda X: member_at(X).unmerged())
        return type(self)(unmerged_at, self._control, self._values)
