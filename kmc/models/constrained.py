"""Kinetically constrained rings: a spin can flip only beside an excited one."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.models.ring import Ring, Spins, centre, left, right


class _Constrained(Ring):
    excited: ClassVar[Indices] = centre
    facilitation: ClassVar[Array]  # [pattern]

    @cached_property
    def level_energies(self) -> Array:
        return np.arange(self.size + 1) / self.size

    def flip_rates(self, T: float) -> Array:
        return np.asarray(self.facilitation * expit((2 * centre - 1) / T))

    def allowed(self, counts: Indices) -> NDArray[np.bool_]:
        return counts > 0  # the empty ring is never entered or left

    def spins(self, excitations: Spins, source: np.random.Generator) -> Spins:
        return excitations


class East(_Constrained):
    """The East model: a spin flips while its left neighbour is excited."""

    kind: ClassVar[str] = "east"
    facilitation: ClassVar[Array] = left.astype(float)


class FredricksonAndersen(_Constrained):
    """The Fredrickson–Andersen model: a spin flips in proportion to its excited neighbours."""

    kind: ClassVar[str] = "fa"
    facilitation: ClassVar[Array] = (left + right) / 2
