"""What the exact solvers need. A model may offer either form, or neither."""

from typing import Protocol

from kmc.arrays import Array
from kmc.models.base import Model
from kmc.models.chain import Chain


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


def closed_form_of(model: Model) -> ClosedForm | None:
    """From the model's method `closed_form`, if it has one."""
    return model.closed_form() if hasattr(model, "closed_form") else None


def master_equation_of(model: Model) -> Chain | None:
    """From the model's method `master_equation`: a chain with the same energy statistics that is
    small enough to write down."""
    return model.master_equation() if hasattr(model, "master_equation") else None
