"""What the engine and the solvers need to know about a model."""

from __future__ import annotations

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.leg import Leg
from kmc.models import boltzmann

if TYPE_CHECKING:
    from kmc.models.chain import Chain

# Products of two rates must stay finite.
MAX_RATE = 1e150

# Carries configurations through one leg in place, and returns the number of events.
Dynamics: TypeAlias = Callable[[NDArray[Any], Leg], int]


class ClosedForm(Protocol):
    """Linear equations that the energy obeys, in coordinates where nothing cancels."""

    @property
    def energy(self) -> Array:
        """The energy per unit of each coordinate."""

    def modes(self, T: float) -> tuple[Array, Array | None]:
        """Decay rates, and orthonormal modes as columns (None if the coordinates are modes)."""

    def shift(self, T_a: float, T_b: float) -> Array:
        """Equilibrium at T_a minus equilibrium at T_b."""

    def slope(self, T: float) -> Array:
        """The derivative of the equilibrium with respect to T."""


class Model(ABC):
    """A Markov process whose rates depend on the temperature. Models are immutable.

    Configurations are sorted into *levels*: those in one level have the same energy and are
    equally likely in equilibrium. A level is a state of a chain, or a ring's count of excitations.
    """

    kind: ClassVar[str]
    table: ClassVar[str] = "model"
    lanes: ClassVar[int] = 1  # trajectories that the kernel advances at once

    @property
    @abstractmethod
    def level_energies(self) -> Array: ...

    @property
    def log_weights(self) -> Array | None:
        """ln g of each level, if equilibrium is g·exp(−E/T) with detailed balance."""
        return None

    @property
    def observables(self) -> Mapping[str, Array]:
        """Further quantities to record, by name: a value for each level."""
        return {}

    @property
    def sites(self) -> int:
        """Energies are reported per site, and a configuration holds one number for each."""
        return 1

    @property
    @abstractmethod
    def event_cost(self) -> float:
        """The work of one event, in units of one event of the two-level system."""

    @abstractmethod
    def dynamics(self, T: float) -> Dynamics: ...

    @abstractmethod
    def configurations(self, levels: Indices, source: np.random.Generator) -> NDArray[Any]:
        """One configuration drawn uniformly from each of the levels."""

    @abstractmethod
    def exit_rates(self, T: float) -> Array:
        """Jumps per unit time from each level; an estimate will do."""

    @abstractmethod
    def moves(self, configuration: Any, T: float) -> tuple[Indices, Array]:
        """The moves that are open to one configuration, and their rates."""

    @abstractmethod
    def after(self, configuration: Any, move: int) -> Any:
        """The configuration that a move leads to."""

    @abstractmethod
    def level(self, configuration: Any) -> int: ...

    def level_named(self, name: str) -> int:
        raise InputError(f"protocol.start: a {self.kind} model has no named states; use T0")

    def closed_form(self) -> ClosedForm | None:
        return None

    def master_equation(self) -> Chain | None:
        """A chain with the same energy statistics that is small enough to write down."""
        return None

    def equilibrium(self, T: float) -> Array:
        """The probability of each level."""
        return boltzmann.distribution(*self._spectrum(), T)

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        """equilibrium(T_a) − equilibrium(T_b), to full precision however close they are."""
        return boltzmann.shift(*self._spectrum(), T_a, T_b)

    def equilibrium_slope(self, T: float) -> Array:
        """The derivative of equilibrium(T)."""
        return boltzmann.slope(*self._spectrum(), T)

    def _spectrum(self) -> tuple[Array, Array]:
        if self.log_weights is None:
            raise NotImplementedError("a model needs log_weights or an equilibrium of its own")
        return self.log_weights, self.level_energies * self.sites

    def equilibrium_energy(self, T: float) -> float:
        return float(self.equilibrium(T) @ self.level_energies)

    def energy_variance(self, T: float) -> float:
        """The variance in equilibrium of the energy as it is reported."""
        p, energies = self.equilibrium(T), self.level_energies
        return float(p @ (energies - p @ energies) ** 2)

    def energy_shift(self, T_a: float, T_b: float) -> float:
        """equilibrium_energy(T_a) − equilibrium_energy(T_b), free of cancellation."""
        energies = self.level_energies
        origin = energies[self.equilibrium(T_b).argmax()]
        return float(self.equilibrium_shift(T_a, T_b) @ (energies - origin))

    def describe(self) -> dict[str, Any]:
        """The [model] table of a run file."""
        own = self.model_dump(mode="json", exclude_none=True) if isinstance(self, BaseModel) else {}
        return {"kind": self.kind, **own}

    def fingerprint(self, temperatures: list[float]) -> str:
        """Equal for two models only if they are the same physics at these temperatures."""
        return hashlib.sha256(json.dumps(self.describe(), sort_keys=True).encode()).hexdigest()
