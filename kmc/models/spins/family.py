"""What all systems of spins share."""

import inspect
import math
from abc import abstractmethod
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator
from scipy.special import gammaln

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.fields import redefined
from kmc.kernels.schedule import Schedule
from kmc.models.base import Model
from kmc.models.parts.equations import Equations
from kmc.models.parts.kernels import Dynamics
from kmc.models.parts.observables import Observables
from kmc.models.rounding import MAX_RATE, above_the_lowest, joined
from kmc.models.spins.enumeration import Classes, Transitions
from kmc.models.spins.equilibrium import SpinEquilibrium
from kmc.models.spins.kernels import SpinKernels, Spins
from kmc.recording.measures import OnSites
from kmc.recording.sites import Sites
from kmc.settings import ANY_CASE, Number, Positive, Settings, Whole

MAX_SPINS = 1_000_000
MAX_SOLVABLE_SPINS = 16
FELT_SIZE = 1e-3  # a finite-size term that is large enough to change a hump by some percent
_MAX_SOLVABLE_CONFIGURATIONS = 2**18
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


def can_be_listed(sites: int, values: int) -> bool:
    return sites <= MAX_SOLVABLE_SPINS and values**sites <= _MAX_SOLVABLE_CONFIGURATIONS


class SpinSystem(Settings, Model):
    """Energies are per spin. A configuration is the spins, followed by its own couplings if every
    trajectory draws those."""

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
        for name in redefined(self, *_CODED_IN_KERNELS)[:1]:
            raise InputError(
                f"{type(self).__name__} has its own {name}, which the kernels and the solvers of "
                "spins would not follow; write the model as a kmc.Lattice, or a kmc.Chain"
            )
        method = inspect.getattr_static(type(self), "initial", None)
        if not inspect.isfunction(method) or self.equilibrium_part.has_own_start:
            return
        if list(inspect.signature(method).parameters)[1:] != ["at"]:  # a quantity of that name
            raise InputError(
                f"{type(self).__name__}.initial would not be used: only a kmc.Lattice starts from "
                "one, which is written as def initial(self, rng). Mend it, or remove it"
            )

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        return [self.size, self.dimension, self.rule, float(self.alpha), self.spin_values]

    @property
    def sites(self) -> int:
        return int(self.size**self.dimension)

    @property
    def value_count(self) -> int:
        """How many values a site can have."""
        return 2

    @property
    def spin_values(self) -> Array | None:
        """The number that each value stands for; None if they are only labels."""
        return np.array([-1.0, 1.0])

    # Its parts.

    @property
    @abstractmethod
    def kernel_part(self) -> SpinKernels: ...

    @property
    @abstractmethod
    def equilibrium_part(self) -> SpinEquilibrium: ...

    @property
    def equations_part(self) -> Equations:
        return Equations(master_equation=lambda: self.classes, starts_stationary=self.is_balanced)

    @cached_property
    def observables_part(self) -> Observables:
        return OnSites(self._sites_to_measure)

    @abstractmethod
    def _sites_to_measure(self) -> Sites: ...

    def equilibrium(self, T: float) -> Array:
        """The probability of each energy level, where they are listed."""
        return self.equilibrium_part.required_levels.equilibrium(T)

    def equilibrium_energy(self, T: float) -> float:
        """The mean energy per spin, where a list or a formula gives it."""
        equilibrium = self.equilibrium_part
        known = equilibrium.known_energy(T)
        return equilibrium.required_levels.equilibrium_energy(T) if known is None else known

    def energy_variance(self, T: float) -> float:
        """The variance of the energy per spin, where a list or a formula gives it."""
        return self.equilibrium_part.energy_variance(T)

    # The definition, for the master equation.

    @abstractmethod
    def _limbs_of_energies(self, configurations: Spins) -> list[Array]:
        """The limbs of the whole system's energy; see `rounding`."""

    @property
    @abstractmethod
    def width_of_a_tie(self) -> float:
        """Energies of the whole system that are closer than this differ by rounding."""

    def energies(self, configurations: Spins) -> Array:
        return joined(self._limbs_of_energies(configurations)) / self.sites

    def heights_of_energies(self, configurations: Spins) -> tuple[float, Array]:
        """The lowest of their energies, and how far each lies above it."""
        limbs = self._limbs_of_energies(configurations)
        lowest, heights = above_the_lowest(limbs, self.width_of_a_tie)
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
        return can_be_listed(self.sites, self.value_count)

    @cached_property
    def classes(self) -> Classes | None:
        """The master equation, if there are few enough configurations to list them."""
        return Classes(self) if self.is_enumerable else None

    def logging_kernel(self, schedule: Schedule) -> Dynamics | None:
        """One that also takes a `log`; None for a subclass that it would not follow."""
        return None if redefined(self, *_CODED_IN_KERNELS) else self.kernel_part.thinned(schedule)
