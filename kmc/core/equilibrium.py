"""A model's equilibrium: listed, given by a formula, or left to simulation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.history import History, as_given, stand_in
from kmc.errors import InputError
from kmc.kernels.call import INFINITE


def _log_sum(logs: Array) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def log_distribution(log_weights: Array, energies: Array, T: float) -> Array:
    logs: Array = (log_weights - log_weights.max()) - (energies - energies.min()) / T
    logs -= logs.max()
    return logs - _log_sum(logs)


def distribution(log_weights: Array, energies: Array, T: float) -> Array:
    return np.exp(log_distribution(log_weights, energies, T))


def _centred(energies: Array, p: Array) -> Array:
    relative: Array = energies - energies[p.argmax()]
    return relative - p @ relative


def shift(log_weights: Array, energies: Array, T_a: float, T_b: float) -> Array:
    """p(T_a) − p(T_b). Where the two are close, it comes from the logarithm of their ratio."""
    log_a, log_b = (log_distribution(log_weights, energies, T) for T in (T_a, T_b))
    p_a, p_b, likeliest = np.exp(log_a), np.exp(log_b), log_b.argmax()
    if abs(log_a[likeliest] - log_b[likeliest]) > 1:  # far apart, so nothing cancels
        return np.asarray(p_a - p_b)

    def change(log_ratio: Array, scaled: Array) -> Array:
        """scaled − p_b, where scaled = p_b·exp(log_ratio)."""
        return np.where(log_ratio < 1, p_b * np.expm1(np.minimum(log_ratio, 1)), scaled - p_b)

    # p_a is p_b·exp(tilt), over the sum of those.
    tilt = (T_a - T_b) / (T_a * T_b) * (energies - energies[likeliest])
    log_sum = np.log1p(change(tilt, p_a * (p_b[likeliest] / p_a[likeliest])).sum())
    return change(tilt - log_sum, p_a)


def slope(log_weights: Array, energies: Array, T: float) -> Array:
    """dp/dT"""
    p = distribution(log_weights, energies, T)
    return p * _centred(energies, p) / T**2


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

    @property
    def level_labels(self) -> Mapping[str, Array]:
        """What levels can be sorted by, besides their quantities: a value for each, by name."""
        return {}

    @property
    def disorder_spreads(self) -> Mapping[str, tuple[Array, Array]]:
        """To draw its disorder by: the values of each kind of it, and their weights."""
        return {}

    def cell_weight(self, T: float) -> float:
        """Where narrow cells stand for a density: the weight of the largest."""
        return 0.0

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
        return distribution(*self._spectrum(), stand_in(T))

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        """equilibrium(T_a) − equilibrium(T_b), to full precision however close they are."""
        return shift(*self._spectrum(), T_a, T_b)

    def shift_from(self, other: Self, T: float) -> Array:
        """Its equilibrium less that of another model with the same levels."""
        return difference(self.equilibrium(T), other.equilibrium(T))

    def equilibrium_slope(self, T: float) -> Array:
        """The derivative of equilibrium(T)."""
        return slope(*self._spectrum(), stand_in(T))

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


OtherModel = TypeVar("OtherModel", covariant=True)


class FiniteSize(NamedTuple):
    """Below T, a model differs from the infinite one that it stands for."""

    T: float
    cause: str
    otherwise: str = ""  # what there is to do, besides making it larger


class Equilibrium(Generic[OtherModel]):
    """With `levels` it is known at every temperature. Without them a subclass says how to `draw`
    random configurations and gives a `rough_rate`, and a run simulates the rest. It may know more
    than that, such as a formula for the energy."""

    # Whether it is the stationary state that is reached from the model's `initial`. Unless it is
    # listed, it is then simulated from there, and not from an extreme of temperature.
    has_own_start = False

    def __init__(
        self, sites: int = 1, levels: Levels | None = None, finite_size: FiniteSize | None = None
    ) -> None:
        self.sites, self._levels, self.finite_size = sites, levels, finite_size

    @property
    def levels(self) -> Levels | None:
        return self._levels

    def require(self, T: float) -> None:
        """Refuses a temperature at which there is no equilibrium."""
        if self.levels is not None:
            self.levels.require_equilibrium(T)

    def known_energy(self, T: float) -> float | None:
        """The mean energy, if a list or a formula gives it."""
        return None if self.levels is None else self.levels.equilibrium_energy(T)

    # Drawing from it.

    def can_draw(self, T: float) -> bool:
        """Whether a run can begin there without simulating first."""
        return self.levels is not None or T == INFINITE

    def draw(self, T: float, source: np.random.Generator, count: int) -> NDArray[Any]:
        """So many configurations along the first axis, at a temperature where it `can_draw`."""
        raise NotImplementedError

    def starts_of(self, history: History) -> Starts:
        """What draws the configurations at time 0. Refuses a beginning that cannot be prepared."""
        if self.levels is not None:
            return self.levels.starts_among(self.levels.beginning_of(history))
        if history.T0 is None:
            raise InputError(NO_NAMED_STATES)
        if not self.can_draw(history.T0):
            raise InputError(
                f"this model's equilibrium at T0 = {as_given(history.T0):g} cannot be drawn "
                "directly; start from T0 = inf, with a first stage at that temperature"
            )
        return partial(self.draw, history.T0)

    @property
    def draw_work(self) -> float:
        """The cost of a first configuration where a user's code draws it, in events of the
        two-level system."""
        return 0.0

    @property
    def extent(self) -> str:
        """A digest of which configurations it holds, where a key could change that."""
        return ""

    # Simulating it.

    @property
    def low_state(self) -> NDArray[Any] | None:
        """One configuration that is as low in energy as can be found."""
        return None

    def orders_at(self, T: float) -> bool:
        """Whether it is reached sooner from the ground state than from disorder."""
        return False

    def quicker_model(self, T: float) -> OtherModel | None:
        """Another model with the same configurations and equilibrium, which it reaches sooner."""
        return None

    def broken_ergodicity(self, T: float) -> str | None:
        """Why the dynamics may never reach it, as a clause."""
        return None

    # Estimates, by which a run chooses its times and its method. Rough ones will do.

    def rough_rate(self, T: float) -> float:
        """The jumps per unit time, where there are no levels."""
        raise NotImplementedError

    def expected_rate(self, T: float, history: History) -> float:
        """The jumps per unit time in the history's stages at T."""
        return self.rough_rate(T) if self.levels is None else self.levels.expected_rate(T, history)

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        """The highest rates of one site in any state that matters to the history: of all its jumps,
        and of those that change the energy."""
        if self.levels is not None:
            return self.levels.fastest_rates(T, history)
        rate = self.rough_rate(T) / self.sites
        return rate, rate

    @property
    def rough_variance(self) -> float:
        """The variance of the energy, where there are no levels."""
        return 1 / self.sites

    def expected_variance(self, history: History) -> float:
        """The variance of one trajectory's energy."""
        if self.levels is None:
            return self.rough_variance
        return self.levels.expected_variance(history)

    def origin_of(self, history: History) -> Array:
        """A value near that of the energy, and of each listed observable. Samples are deviations
        from these, so that a tiny signal keeps its digits."""
        return np.zeros(1) if self.levels is None else self.levels.origin_of(history)
