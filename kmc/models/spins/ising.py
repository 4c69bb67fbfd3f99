"""The Ising model, with one coupling on every bond."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.kernels.multispin import Flat
from kmc.models.base import FiniteSize, Randomness
from kmc.models.solvable import ClosedForm
from kmc.models.spins.bundles import random_words, until_allowed
from kmc.models.spins.coupled import Coupled
from kmc.models.spins.family import FELT_SIZE, Coupling, Spins, excite, ways
from kmc.models.spins.square import square_energy
from kmc.settings import stand_in

_CRITICAL = {1: 0.0, 2: 2.269, 3: 4.511}  # T/|J|
_DECISIVE = math.log(1e6)  # a free energy over T, which leaves a phase a weight of one in a million


class Ising(Coupled):
    """The Ising model: energy −J Σ σ_i σ_j over nearest neighbours.

    Without a field, a ring's equilibrium is known at any size: level k holds the rings with k
    domain walls.
    """

    kind: ClassVar[str] = "ising"
    J: Coupling = Field(default=1.0, description="the coupling")

    @cached_property
    def fixed_couplings(self) -> Array:
        return np.full(self.geometry.bonds, self.J)

    @property
    def ground_state(self) -> Spins | None:
        if self.J < 0 and (self.size % 2 or self.field):
            return None
        if self.field:
            return np.full(self.sites, self.field > 0, np.uint8)
        chequered = np.indices(self.geometry.shape).sum(axis=0).ravel() % 2
        return np.asarray(chequered * (self.J < 0), np.uint8)

    @property
    def _is_plain_ring(self) -> bool:
        return self.dimension == 1 and not self.field

    @property
    def alternates(self) -> tuple[bool, ...]:
        return (self.J < 0,) * self.dimension

    def finite_size(self) -> FiniteSize | None:
        if not self._is_plain_ring:
            return None
        T = abs(self.J) / math.atanh(FELT_SIZE ** (1 / self.size))
        return FiniteSize(T, f"Correlations reach round a ring of {self.size:,} spins")

    def orders_at(self, T: float) -> bool:
        """A weak field leaves some weight to the opposite order, which lies behind a barrier."""
        critical = _CRITICAL[self.dimension] * abs(self.J)
        if self.ground_state is None or critical <= T:
            return False
        least_magnetisation = math.sqrt(1 - T / critical)
        return (
            not self.field or 2 * abs(self.field) * self.sites * least_magnetisation > _DECISIVE * T
        )

    @property
    def _is_square_ferromagnet(self) -> bool:
        """Or becomes one when every other spin is turned over. Small ones are enumerated."""
        is_square = self.dimension == 2 and not self.field and not self.has_levels
        return is_square and (self.J > 0 or self.size % 2 == 0)

    def known_energy(self, T: float) -> float | None:
        if self._is_square_ferromagnet:
            return self.equilibrium_energy(T)
        return super().known_energy(T)

    def equilibrium_energy(self, T: float) -> float:
        if self._is_square_ferromagnet:
            return abs(self.J) * square_energy(self.size, abs(self.J) / stand_in(T))
        return super().equilibrium_energy(T)

    @property
    def has_levels(self) -> bool:
        return self._is_plain_ring or super().has_levels

    @cached_property
    def level_energies(self) -> Array:
        if not self._is_plain_ring:
            return super().level_energies
        return self.J * (2 * np.arange(self.size + 1) / self.size - 1)

    @property
    def level_energies_for_differences(self) -> Array:
        return self.level_energies if self._is_plain_ring else self._census.heights

    @cached_property
    def log_weights(self) -> Array:
        if not self._is_plain_ring:
            return super().log_weights
        return np.where(np.arange(self.size + 1) % 2, -np.inf, ways(self.size))

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        if not self._is_plain_ring:
            return super().configurations(levels, source)
        walls = excite(levels, self.size, source)
        first = source.integers(2, size=(len(levels), 1), dtype=np.uint8)
        return np.asarray(np.bitwise_xor.accumulate(walls, axis=1) ^ first)

    def exit_rates(self, T: float) -> Array:
        """On a ring, as if walls were independent."""
        if not self._is_plain_ring:
            return super().exit_rates(T)
        density = np.arange(self.size + 1) / self.size
        beside = np.array([(1 - density) ** 2, 2 * density * (1 - density), density**2])
        return np.asarray(self.size * self._rates(self.J * np.array([4.0, 0, -4]), T) @ beside)

    def _equilibrium_words(self, T: float, randomness: Randomness) -> Flat:
        wall = expit(-2 * self.J / T)
        if not self._is_plain_ring or (1 - 2 * wall) ** self.size < -0.5:  # most draws would be odd
            return super()._equilibrium_words(T, randomness)
        walls = until_allowed(
            partial(random_words, self.size, wall, randomness.stream), np.bitwise_xor.reduce
        )
        np.bitwise_xor.accumulate(walls, out=walls)
        walls ^= random_words(1, 0.5, randomness.stream)
        return walls

    def closed_form(self) -> ClosedForm | None:
        return _Correlations(self) if self._is_plain_ring and self.rule == "glauber" else None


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
