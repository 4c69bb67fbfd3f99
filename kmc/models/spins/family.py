"""What all systems of spins share."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.special import gammaln

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.models.base import Dynamics
from kmc.models.chain import Chain
from kmc.models.levels import Levelled
from kmc.models.spins.enumeration import Classes
from kmc.models.spins.geometry import Geometry
from kmc.models.windows import in_windows
from kmc.protocol import Course
from kmc.settings import Settings, Whole

MAX_SPINS = 1_000_000
MAX_SOLVABLE_SPINS = 16
FELT_SIZE = 1e-3  # a finite-size term that is large enough to change a hump by some percent
MAX_BUNDLE_WORDS = 2**18  # spins and bonds, of 128 bytes each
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

Spins = NDArray[Any]  # 0 or 1 for each site, along the last axis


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
    mutual: ClassVar[bool] = True  # whether both ends of a bond feel each other
    size: Whole = Field(default=10, description="the side of the lattice", le=MAX_SPINS)
    dimension: Whole = Field(default=1, description="1 to 3; the lattice is periodic", ge=1, le=3)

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
                "spins would not follow; write the model as a kmc.Chain"
            )

    def describe(self) -> dict[str, Any]:
        """A ring is described as it was before there were lattices, so that its runs resume."""
        table, usual = super().describe(), {"dimension": 1, "rule": "glauber"}
        old = type(self).model_fields["dimension"].default == 1
        return {key: value for key, value in table.items() if not (old and usual.get(key) == value)}

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.lattice(self.size, self.dimension, self.mutual)

    @property
    def sites(self) -> int:
        return int(self.size**self.dimension)

    @property
    def is_uniform(self) -> bool:
        """Whether moving the lattice by a step changes nothing."""
        return True

    @property
    def flips_freely(self) -> bool:
        """Whether turning every spin over changes nothing."""
        return False

    @abstractmethod
    def flip_rates(self, configurations: Spins, T: float) -> Array:
        """Of every site, straight from the definition."""

    @abstractmethod
    def energies(self, configurations: Spins) -> Array: ...

    @property
    def _attempts(self) -> float:
        """At one site, per unit time."""
        return 1.0

    @abstractmethod
    def _thinned(self, course: Course) -> Dynamics:
        """The rejection-free kernel, at the highest rates in the course."""

    def dynamics(self, T: float) -> Dynamics:
        return self._thinned(Course.held(T))

    def ramp(self, course: Course) -> Dynamics:
        return in_windows(course, self._attempts, self._thinned)

    def logging_kernel(self, course: Course) -> Dynamics | None:
        """One that also takes a `log`; None for a subclass that it would not follow."""
        return None if self.redefined(*_CODED_IN_KERNELS) else self._thinned(course)

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        return np.ones(configurations.shape[:-1], bool)

    def moves(self, configuration: Spins, T: float) -> tuple[Indices, Array]:
        return np.arange(self.sites), self.flip_rates(configuration, T)

    def after(self, configuration: Spins, move: int) -> Spins:
        flipped = configuration.copy()
        flipped[move] = 1 - flipped[move]
        return flipped

    def energy_of(self, configuration: Spins) -> float:
        return float(self.energies(configuration))

    def master_equation(self) -> Chain | None:
        return Classes(self) if self.sites <= MAX_SOLVABLE_SPINS and self.has_levels else None
