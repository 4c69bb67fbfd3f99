"""What the exact solvers need. A model may offer a closed form, a master equation
or a quadrature.
"""

from typing import Any, Protocol, runtime_checkable

from kmc.arrays import Array
from kmc.models.base import Model
from kmc.models.chain import Chain
from kmc.models.continuous.density import GaussLegendre
from kmc.protocol import History


class ClosedForm(Protocol):
    """Linear equations that the energy obeys, in coordinates where nothing cancels. With
    observables, it also has `quantities`, a row like `energy` for that and for each of them."""

    @property
    def energy(self) -> Array:
        """The energy per unit of each coordinate."""

    def modes(self, T: float) -> tuple[Array, Any]:
        """Decay rates, and a matrix of orthonormal modes (None if the coordinates are modes)."""

    def shift(self, T_a: float, T_b: float) -> Array:
        """Equilibrium at T_a minus equilibrium at T_b."""

    def slope(self, T: float) -> Array:
        """The derivative of the equilibrium with respect to T."""


@runtime_checkable
class Continuous(Protocol):
    """A model with a density."""

    def quadrature(self, history: History, rule: GaussLegendre) -> Any:
        """A chain or a closed form that stands for it through the history, and has an
        `equilibrium_energy`. None if it would need too many nodes."""


def closed_form_of(model: Model) -> ClosedForm | None:
    """From the model's method `closed_form`, if it has one."""
    return model.closed_form() if hasattr(model, "closed_form") else None


def master_equation_of(model: Model) -> Chain | None:
    """From the model's method `master_equation`: a chain with the same energy statistics that is
    small enough to write down."""
    return model.master_equation() if hasattr(model, "master_equation") else None
