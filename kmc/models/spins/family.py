"""What all systems of spins share."""

import math
from abc import abstractmethod
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator
from scipy.special import gammaln

from kmc.activity import pulse
from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.leg import Leg
from kmc.kernels.streams import new_stream
from kmc.models.base import MAX_RATE, Dynamics, Starts
from kmc.models.levels import Levelled
from kmc.models.rounding import above_the_lowest, joined
from kmc.models.rules.tables import Table
from kmc.models.spins.enumeration import Classes, Transitions
from kmc.models.windows import in_windows
from kmc.protocol import Course, History
from kmc.settings import ANY_CASE, INFINITE, Number, Positive, Settings, Whole, as_given

MAX_SPINS = 1_000_000
MAX_SOLVABLE_SPINS = 16
FELT_SIZE = 1e-3  # a finite-size term that is large enough to change a hump by some percent
_MAX_SOLVABLE_CONFIGURATIONS = 2**18
_QUENCH_ATTEMPTS = 20.0  # of each site, before its activity is measured
_QUENCHED_SITES = 500  # in all the systems of that quench together, at least
_ATTEMPTS_IN_A_CALL = 2**21  # a fraction of a second, since compiled code ignores Ctrl-C
_CODED_IN_KERNELS = (
    "flip_rates",
    "energies",
    "allowed",
    "moves",
    "after",
    "energy_of",
    "level_energies",
    "log_weights",
    "observables",
)

Spins = NDArray[Any]  # 0, 1, ... for each site, along the last axis


def _not_zero(J: float) -> float:
    if J == 0:
        raise InputError("model.J = 0 leaves no energy to relax; give a coupling")
    return J


Coupling = Annotated[Number, Field(ge=-1e90, le=1e90), AfterValidator(_not_zero)]


def ways(size: int) -> Array:
    """ln of the number of ways to excite 0, 1, 2, ... of so many places, but for a constant."""
    counts = np.arange(size + 1)
    return np.asarray(-gammaln(counts + 1) - gammaln(size - counts + 1))


def excite(counts: Indices, size: int, source: np.random.Generator) -> NDArray[np.uint8]:
    """Rows with so many ones each, at random places."""
    rows = np.zeros((len(counts), size), np.uint8)
    if size < 256:
        rows[:] = np.arange(size) < counts[:, None]
        source.permuted(rows, axis=1, out=rows)
    else:  # this draws only as many numbers as there are excitations
        for row, count in zip(rows, counts, strict=True):
            row[source.choice(size, count, replace=False, shuffle=False)] = 1
    return rows


class SpinSystem(Settings, Levelled):
    """Energies are per spin. A configuration is the spins, followed by its own couplings if every
    trajectory draws those."""

    records_levels: ClassVar[bool] = False
    size: Whole = Field(default=10, description="the side of the lattice", le=MAX_SPINS)
    dimension: Whole = Field(default=1, description="1 to 3; the lattice is periodic", ge=1, le=3)
    rule: Annotated[Literal["glauber", "metropolis"], ANY_CASE] = Field(
        default="glauber", description="or metropolis"
    )
    alpha: Positive = Field(default=1.0, description="the attempt rate", le=MAX_RATE)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.size < 3:
            raise InputError(
                f"model.size = {self.size} is not allowed: on a periodic lattice a side below 3 "
                "makes a spin its own neighbour, or the same one twice; use 3 or more"
            )
        if self.size**self.dimension > MAX_SPINS:
            raise InputError(
                f"model.size = {self.size} in {self.dimension} dimensions makes "
                f"{self.size**self.dimension:,} spins, and the limit is {MAX_SPINS:,}; use at most "
                f"{math.floor(MAX_SPINS ** (1 / self.dimension) + 1e-9)}"
            )
        return self

    def validate_at(self, temperatures: list[float]) -> None:
        for name in self.redefined(*_CODED_IN_KERNELS)[:1]:
            raise InputError(
                f"{type(self).__name__} has its own {name}, which the kernels and the solvers of "
                "spins would not follow; write the model as a kmc.Lattice, or a kmc.Chain"
            )

    def _in_brief(self) -> dict[str, Any]:
        """A ring is described as it was before there were lattices, so that its runs resume."""
        table, usual = super()._in_brief(), {"dimension": 1, "rule": "glauber"}
        old = type(self).model_fields["dimension"].default == 1
        return {key: value for key, value in table.items() if not (old and usual.get(key) == value)}

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        return [self.size, self.dimension, self.rule, float(self.alpha), self.spin_values]

    @property
    def sites(self) -> int:
        return int(self.size**self.dimension)

    @property
    def value_count(self) -> int:
        """How many values a site can have."""
        return 2

    # What can be measured on it.

    @property
    def is_lattice(self) -> bool:
        return True

    @property
    def spin_values(self) -> Array | None:
        """The number that each value stands for; None if they are only labels."""
        return np.array([-1.0, 1.0])

    @property
    def favours_no_value(self) -> bool:
        return True

    @property
    def alternates(self) -> tuple[bool, ...]:
        """For each axis: whether its order has opposite neighbours there."""
        return (False,) * self.dimension

    @property
    def has_competing_couplings(self) -> bool:
        """Whether some pairs of sites favour another order than that."""
        return False

    @property
    def is_disordered(self) -> bool:
        """Then its order shows only in the overlap of two replicas."""
        return False

    @property
    def own_quantity_names(self) -> list[str]:
        return []

    def own_quantity(self, name: str) -> Table | None:
        """A site's share of one that the model defines."""
        return None

    # The definition, for the master equation.

    @abstractmethod
    def _limbs_of_energies(self, configurations: Spins) -> list[Array]:
        """Of the whole system's energy; see `rounding`."""

    @property
    @abstractmethod
    def _width_of_a_tie(self) -> float:
        """Energies of the whole system that are closer than this differ by rounding."""

    def energies(self, configurations: Spins) -> Array:
        return joined(self._limbs_of_energies(configurations)) / self.sites

    def heights_of_energies(self, configurations: Spins) -> tuple[float, Array]:
        """The lowest of their energies, and how far each lies above it."""
        limbs = self._limbs_of_energies(configurations)
        lowest, heights = above_the_lowest(limbs, self._width_of_a_tie)
        return lowest / self.sites, heights / self.sites

    @abstractmethod
    def jumps_from(self, configurations: Spins) -> Transitions: ...

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        return np.ones(configurations.shape[:-1], bool)

    def energy_of(self, configuration: Spins) -> float:
        return float(self.energies(configuration))

    @property
    def translations(self) -> Indices:
        """[translation, site]: where each site goes, in those that change nothing."""
        shape = (self.size,) * self.dimension
        index, axes = np.arange(self.sites).reshape(shape), tuple(range(self.dimension))
        return np.array([np.roll(index, step, axes).ravel() for step in np.ndindex(shape)])

    @property
    def flips_freely(self) -> bool:
        """Whether turning every spin over changes nothing."""
        return False

    @property
    def is_balanced(self) -> bool:
        """Whether the rates obey detailed balance with Boltzmann's weights."""
        return True

    @property
    def is_enumerable(self) -> bool:
        few = self.sites <= MAX_SOLVABLE_SPINS
        return few and self.value_count**self.sites <= _MAX_SOLVABLE_CONFIGURATIONS

    @cached_property
    def _classes(self) -> Classes:
        return Classes(self)

    def master_equation(self) -> Classes | None:
        return self._classes if self.is_enumerable else None

    # The rejection-free kernel.

    @abstractmethod
    def attempts_at(self, T: float) -> float:
        """Transitions per unit time that one site does not exceed, at T or below."""

    @abstractmethod
    def _thinned(self, course: Course) -> Dynamics:
        """At the highest rates in the course. It also takes a `log`."""

    def dynamics(self, T: float) -> Dynamics:
        return self._thinned(Course.held(T))

    def ramp(self, course: Course) -> Dynamics:
        return in_windows(course, self.attempts_at(max(course.start, course.end)), self._thinned)

    def logging_kernel(self, course: Course) -> Dynamics | None:
        """One that also takes a `log`; None for a subclass that it would not follow."""
        return None if self.redefined(*_CODED_IN_KERNELS) else self._thinned(course)

    def changes_in(self, logged: Indices) -> Indices | None:
        """Rows of (event, site, its new value), from what the kernel logs for some events. None if
        it logs the site that flips."""
        return None

    def relax(self, states: Spins, T: float, source: np.random.Generator, attempts: float) -> int:
        """In place, for so many attempts at each site. Returns the jumps."""
        nothing, carry = (np.array([np.inf]), np.empty((len(states), 0))), self.dynamics(T)
        parts = math.ceil(min(attempts, attempts * len(states) * self.sites / _ATTEMPTS_IN_A_CALL))
        duration, events = attempts / parts / (self.attempts_at(T) or 1), 0
        for _ in range(parts):
            pulse()
            events += carry(
                states, Leg(duration, *nothing, 0, new_stream(source), np.array([2**62]))
            )
        return events

    # Where the equilibrium is not known as a list of levels.

    @abstractmethod
    def draw_starts(self, T0: float, source: np.random.Generator, count: int) -> Spins:
        """At a temperature where it `draws_equilibrium`."""

    def starts_of(self, history: History) -> Starts:
        if self.has_levels or history.T0 is None:
            return super().starts_of(history)
        if not self.draws_equilibrium(history.T0):
            raise InputError(
                f"this model's equilibrium at T0 = {as_given(history.T0):g} cannot be drawn "
                "directly; start from T0 = inf, with a first stage at that temperature"
            )
        return partial(self.draw_starts, history.T0)

    def beginning_of(self, history: History) -> Array:
        if history.T0 is None:
            self.level_named(str(history.start))
        return super().beginning_of(history)

    def origin_of(self, history: History) -> Array:
        return super().origin_of(history) if self.has_levels else np.zeros(1)

    @cached_property
    def _activity(self) -> dict[float, float]:
        return {}

    def quenched_rate(self, T: float) -> float:
        """Transitions per unit time, some time after a quench from infinite temperature."""
        if T not in self._activity:
            source = np.random.default_rng(0)
            states = self.draw_starts(INFINITE, source, math.ceil(_QUENCHED_SITES / self.sites))
            _, later = (self.relax(states, T, source, _QUENCH_ATTEMPTS) for _ in range(2))
            self._activity[T] = later / _QUENCH_ATTEMPTS * self.attempts_at(T) / len(states)
        return self._activity[T]
