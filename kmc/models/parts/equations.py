"""What the exact solvers need of a model: a closed form, a master equation or a quadrature."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from kmc.arrays import Array
from kmc.history import History
from kmc.models.continuous.density import GaussLegendre
from kmc.models.continuous.mixing import Mixing
from kmc.models.parts.master_equation import MasterEquation


class ClosedForm(ABC):
    """Linear equations that the energy obeys, in coordinates where nothing cancels."""

    @property
    @abstractmethod
    def energy(self) -> Array:
        """The energy per unit of each coordinate."""

    @property
    def quantities(self) -> Array:
        """A row like `energy` for that, and for each listed observable."""
        return self.energy[None]

    @abstractmethod
    def equilibrium(self, T: float) -> Array:
        """Its coordinates."""

    def shift_from(self, other: Self, T: float) -> Array:
        """Its equilibrium minus that of a form with the same coordinates."""
        return self.equilibrium(T) - other.equilibrium(T)

    @abstractmethod
    def modes(self, T: float) -> tuple[Array, Any]:
        """Decay rates, and a matrix of orthonormal modes (None if the coordinates are modes)."""

    @abstractmethod
    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        """Equilibrium at T_a minus equilibrium at T_b."""

    @abstractmethod
    def equilibrium_slope(self, T: float) -> Array:
        """The derivative of the equilibrium with respect to T."""

    @property
    def cheap_generator(self) -> Callable[[float], Mixing] | None:
        """The generator in a form that is cheaper than a matrix, if it has one."""
        return None


@dataclass(frozen=True)
class Equations:
    """A model may have any of the three, or none."""

    closed_form: ClosedForm | None = None
    # It gives a chain with the model's statistics, or None if that is too large to write down.
    master_equation: Callable[[], MasterEquation | None] = lambda: None
    # For a density: equations on the nodes of that rule, which hold through that history, or None
    # if they would need too many nodes.
    quadrature: Callable[[History, GaussLegendre], "Equations | None"] | None = None
    why_no_master_equation: str = "it has too many states"
    attempt_rate: float = 1.0  # the scale of the times that a quadrature must reach
    starts_stationary: bool = True  # whether the equilibrium at T = ∞ is stationary there
