"""An equilibrium that is a known distribution over a list of energy levels."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.history import History, stand_in
from kmc.models import boltzmann

_NEGLIGIBLE = 1e-6
NO_NAMED_STATES = "protocol.start: this model has no named states; use T0"

# Draws so many configurations, along the first axis.
Starts: TypeAlias = Callable[[np.random.Generator, int], NDArray[Any]]


def difference(p: Array, q: Array) -> Array:
    """That of two distributions, made to sum to 0."""
    shift = p - q
    shift[q.argmax()] -= shift.sum()  # the likeliest level has the largest rounding error
    return shift


class Levels(ABC):
    """Configurations are sorted into *levels*: those in one level have the same energy and are
    equally likely in equilibrium. A level is a state of a chain, or a ring's count of excitations.
    """

    @property
    def sites(self) -> int:
        """The energies are per site."""
        return 1

    @property
    @abstractmethod
    def level_energies(self) -> Array: ...

    @property
    def level_energies_for_differences(self) -> Array:
        """The same less any constant. A large one, as of a pinned spin, would cost digits."""
        return self.level_energies

    @property
    def log_weights(self) -> Array | None:
        """ln g of each level, if equilibrium is g·exp(−E/T) with detailed balance."""
        return None

    @property
    def observables(self) -> Mapping[str, Array]:
        """Further quantities to record, by name: a value for each level."""
        return {}

    @property
    def optional_observables(self) -> Mapping[str, Array]:
        """More of them, which a run records only if it is asked to."""
        return {}

    @abstractmethod
    def configurations(self, levels: Indices, source: np.random.Generator) -> NDArray[Any]:
        """One configuration drawn uniformly from each of the levels."""

    @abstractmethod
    def exit_rates(self, T: float) -> Array:
        """Jumps per unit time from each level; an estimate will do."""

    def level_named(self, name: str) -> int:
        raise InputError(NO_NAMED_STATES)

    @property
    def observable_names(self) -> tuple[str, ...]:
        return tuple(self.observables)

    @property
    def level_values(self) -> Array:
        """The energy, then each observable: [quantity, level]."""
        columns = *self.observables.values(), *self.optional_observables.values()
        return np.array([self.level_energies, *columns])

    @property
    def is_driven(self) -> bool:
        """Whether a stationary state stands in for Boltzmann's weights."""
        return False

    def require_equilibrium(self, T: float) -> None:
        """Refuses a temperature at which there is none."""
        return

    def rare_steps(self, history: History) -> Array | None:
        """[quantity]: how much a rare event may change one trajectory, if the levels tell that."""
        return None

    def beginning_of(self, history: History) -> Array:
        """The probability of each level at time 0."""
        if history.T0 is not None:
            return self.equilibrium(history.T0)
        levels = np.arange(len(self.level_energies))
        return np.asarray(levels == self.level_named(str(history.start)), float)

    def starts_among(self, weights: Array) -> Starts:
        """Configurations whose levels are drawn in proportion to the positive weights."""
        return _LevelStarts(self, weights)

    def origin_of(self, history: History) -> Array:
        """The equilibrium of the last stage, or the named start."""
        if history.T0 is None:
            return self.level_values @ self.beginning_of(history)
        return self.level_values @ self.equilibrium(history.stages[-1].T)

    def expected_rate(self, T: float, history: History) -> float:
        p = self.beginning_of(history) if self.log_weights is None else self.equilibrium(T)
        return float(self.exit_rates(T) @ p)

    def levels_that_matter(self, history: History) -> NDArray[np.bool_]:
        """Those with some probability, or some share of the energy, in any of its equilibria."""
        if history.T0 is None:  # such a chain need have no equilibrium
            return np.ones(len(self.level_energies), bool)
        temperatures = [history.T0, *(stage.T for stage in history.stages)]
        p = sum(map(self.equilibrium, temperatures[1:]), self.equilibrium(temperatures[0]))
        weights = p * np.abs(self.level_energies - self.level_energies[p.argmax()])
        return np.asarray((p > _NEGLIGIBLE) | (weights > _NEGLIGIBLE * weights.max()))

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        matters = self.levels_that_matter(history)
        rates = np.array([self.exit_rates(T), self._energetic_rates(T)])
        any_jump, energetic = rates[:, matters].max(axis=1) / self.sites
        return any_jump, energetic

    def _energetic_rates(self, T: float) -> Array:
        """Each state's rate of the jumps that change the energy."""
        return self.exit_rates(T)

    def expected_variance(self, history: History) -> float:
        energies, start = self.level_energies, self.beginning_of(history)
        if history.T0 is None:
            return float(np.ptp(energies)) ** 2 / 4 / self.sites
        at_first = float(start @ (energies - start @ energies) ** 2)
        return max(at_first, self.energy_variance(history.stages[-1].T))

    def equilibrium(self, T: float) -> Array:
        """The probability of each level."""
        return boltzmann.distribution(*self._spectrum(), stand_in(T))

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        """equilibrium(T_a) − equilibrium(T_b), to full precision however close they are."""
        return boltzmann.shift(*self._spectrum(), T_a, T_b)

    def shift_from(self, other: Self, T: float) -> Array:
        """Its equilibrium less that of another model with the same levels."""
        return difference(self.equilibrium(T), other.equilibrium(T))

    def equilibrium_slope(self, T: float) -> Array:
        """The derivative of equilibrium(T)."""
        return boltzmann.slope(*self._spectrum(), stand_in(T))

    def _spectrum(self) -> tuple[Array, Array]:
        if self.log_weights is None:
            raise NotImplementedError("a model needs log_weights or an equilibrium of its own")
        return self.log_weights, self.level_energies_for_differences * self.sites

    def equilibrium_energy(self, T: float) -> float:
        return float(self.equilibrium(T) @ self.level_energies)

    def energy_variance(self, T: float) -> float:
        """The variance in equilibrium of the energy as it is reported."""
        p, energies = self.equilibrium(T), self.level_energies_for_differences
        return float(p @ (energies - p @ energies) ** 2)


class _LevelStarts:
    def __init__(self, listed: Levels, weights: Array) -> None:
        self._listed = listed
        self._levels: Indices = np.flatnonzero(weights > 0)
        self._cumulative = np.cumsum(weights[self._levels])

    def __call__(self, source: np.random.Generator, count: int) -> NDArray[Any]:
        points = source.random(count) * self._cumulative[-1]
        levels = self._levels[np.searchsorted(self._cumulative[:-1], points, "right")]
        return self._listed.configurations(levels, source)
