"""The Ising ring with Glauber's dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.models.base import MAX_RATE
from kmc.models.ring import Ring, Spins, centre, left, right
from kmc.models.solvable import ClosedForm
from kmc.settings import Number, Positive


class Ising(Ring):
    """Energy −J Σ σ_i σ_{i+1}, with Glauber's rates. Its excitations are domain walls."""

    kind: ClassVar[str] = "ising"
    excited: ClassVar[Indices] = centre ^ right
    J: Number = Field(default=1.0, description="the coupling", ge=-1e90, le=1e90)
    alpha: Positive = Field(default=1.0, description="twice a free spin's flip rate", le=MAX_RATE)

    @model_validator(mode="after")
    def _coupled(self) -> Self:
        if self.J == 0:
            raise InputError("model.J = 0 leaves no energy to relax; give a coupling")
        return self

    @cached_property
    def level_energies(self) -> Array:
        return self.J * (2 * np.arange(self.size + 1) / self.size - 1)

    def flip_rates(self, T: float) -> Array:
        walls = (left ^ centre) + (centre ^ right)
        return np.asarray(self.alpha * expit(4 * self.J * (walls - 1) / T))

    def allowed(self, counts: Indices) -> NDArray[np.bool_]:
        return np.asarray(counts % 2 == 0)

    def spins(self, excitations: Spins, source: np.random.Generator) -> Spins:
        first = source.integers(2, size=(len(excitations), 1), dtype=np.uint8)
        return np.asarray(np.bitwise_xor.accumulate(excitations, axis=1) ^ first)

    def closed_form(self) -> ClosedForm:
        return _Correlations(self)


@dataclass(frozen=True)
class _Correlations:
    """Coordinates: the sine modes of ⟨σ_i σ_{i+n}⟩, with wave numbers q = π(1, 3, 5, ...)/N.

    With g = tanh(2J/T), mode q decays at the rate 2α(1 − g cos q), towards
    (2/N) sin q · g/(1 − g cos q).
    """

    model: Ising

    @cached_property
    def _q(self) -> Array:
        return np.pi * np.arange(1, self.model.size, 2) / self.model.size

    @cached_property
    def energy(self) -> Array:
        return -self.model.J * np.sin(self._q)

    def _gap(self, T: float) -> Array:
        """1 − g cos q, as a sum of positive terms."""
        x = 4 * self.model.J / T
        return np.asarray(
            2 * (expit(x) * np.sin(self._q / 2) ** 2 + expit(-x) * np.cos(self._q / 2) ** 2)
        )

    def _response(self, T_a: float, T_b: float) -> Array:
        """The change of the equilibrium per change of g."""
        return 2 / self.model.size * np.sin(self._q) / (self._gap(T_a) * self._gap(T_b))

    def modes(self, T: float) -> tuple[Array, None]:
        return 2 * self.model.alpha * self._gap(T), None

    def shift(self, T_a: float, T_b: float) -> Array:
        J = self.model.J
        small, large = sorted((4 * abs(J) / T_a, 4 * abs(J) / T_b))
        apart = 4 * abs(J) * abs(T_a - T_b) / (T_a * T_b)
        change = 2 * expit(-small) * expit(large) * math.expm1(-apart)
        return math.copysign(change, J * (T_b - T_a)) * self._response(T_a, T_b)

    def slope(self, T: float) -> Array:
        x = 4 * self.model.J / T
        return float(-2 * x / T * expit(x) * expit(-x)) * self._response(T, T)
