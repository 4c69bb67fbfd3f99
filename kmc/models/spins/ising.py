"""The Ising model, with one coupling on every bond."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.history import stand_in
from kmc.kernels.multispin import Flat
from kmc.models.parts.equations import ClosedForm, Equations
from kmc.models.parts.equilibrium import FiniteSize
from kmc.models.parts.kernels import Randomness
from kmc.models.parts.levels import Levels
from kmc.models.rules.tables import Torus
from kmc.models.spins.bond_equilibrium import BondEquilibrium
from kmc.models.spins.bundles import random_words, until_allowed
from kmc.models.spins.coupled import Coupled
from kmc.models.spins.family import FELT_SIZE, Coupling, excite, ways
from kmc.models.spins.kernels import Spins
from kmc.models.spins.square import square_energy
from kmc.recording.sites import Sites

_CRITICAL = {1: 0.0, 2: 2.269, 3: 4.511}  # T/|J|
_DECISIVE = math.log(1e6)  # a free energy over T, which leaves a phase a weight of one in a million


class Ising(Coupled):
    """The Ising model: energy −J Σ σ_i σ_j over nearest neighbours.

    Without a field, a ring's equilibrium is known at any size.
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

    @cached_property
    def equilibrium_part(self) -> BondEquilibrium:
        return _OfARing(self) if self._is_plain_ring else _OfALattice(self)

    @property
    def equations_part(self) -> Equations:
        form = _Correlations(self) if self._is_plain_ring and self.rule == "glauber" else None
        return replace(super().equations_part, closed_form=form)

    def _sites_to_measure(self) -> Sites:
        return Sites(
            self.sites,
            2,
            self.spin_values,
            Torus(self.size, self.dimension),
            alternates=(self.J < 0,) * self.dimension,
            favours_no_value=not self.has_fields,
        )


class _OfALattice(BondEquilibrium):
    _model: Ising

    def orders_at(self, T: float) -> bool:
        """A weak field leaves some weight to the opposite order, which lies behind a barrier."""
        model = self._model
        critical = _CRITICAL[model.dimension] * abs(model.J)
        if model.ground_state is None or critical <= T:
            return False
        if not model.field:
            return True
        least_magnetisation = math.sqrt(1 - T / critical)
        return 2 * abs(model.field) * self.sites * least_magnetisation > _DECISIVE * T

    def known_energy(self, T: float) -> float | None:
        """The square ferromagnet has a formula. So has an antiferromagnet that becomes one when
        every other spin is turned over."""
        model = self._model
        is_square = model.dimension == 2 and not model.field and not model.is_enumerable
        if is_square and (model.J > 0 or model.size % 2 == 0):
            return abs(model.J) * square_energy(model.size, abs(model.J) / stand_in(T))
        return super().known_energy(T)


class _DomainWalls(Levels):
    """Level k holds the rings with k domain walls."""

    def __init__(self, ring: Ising) -> None:
        self._ring = ring

    @property
    def sites(self) -> int:
        return self._ring.size

    @cached_property
    def level_energies(self) -> Array:
        return self._ring.J * (2 * np.arange(self.sites + 1) / self.sites - 1)

    @cached_property
    def log_weights(self) -> Array:
        return np.where(np.arange(self.sites + 1) % 2, -np.inf, ways(self.sites))

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        walls = excite(levels, self.sites, source)
        first = source.integers(2, size=(len(levels), 1), dtype=np.uint8)
        return np.asarray(np.bitwise_xor.accumulate(walls, axis=1) ^ first)

    def exit_rates(self, T: float) -> Array:
        """Each level's exit rate, as if the walls were independent."""
        density = np.arange(self.sites + 1) / self.sites
        beside = np.array([(1 - density) ** 2, 2 * density * (1 - density), density**2])
        rates = self._ring.rates_of_rises(self._ring.J * np.array([4.0, 0, -4]), T)
        return np.asarray(self.sites * rates @ beside)


class _OfARing(BondEquilibrium):
    _model: Ising

    def __init__(self, ring: Ising) -> None:
        T = abs(ring.J) / math.atanh(FELT_SIZE ** (1 / ring.size))
        super().__init__(
            ring, FiniteSize(T, f"Correlations reach round a ring of {ring.size:,} spins")
        )

    @cached_property
    def levels(self) -> Levels:
        return _DomainWalls(self._model)

    def draw_words(self, T: float, randomness: Randomness) -> Flat:
        wall = expit(-2 * self._model.J / T)
        if (1 - 2 * wall) ** self.sites < -0.5:  # most draws would have an odd number of walls
            return super().draw_words(T, randomness)
        walls = until_allowed(
            partial(random_words, self.sites, wall, randomness.stream), np.bitwise_xor.reduce
        )
        np.bitwise_xor.accumulate(walls, out=walls)
        walls ^= random_words(1, 0.5, randomness.stream)
        return walls


@dataclass(frozen=True)
class _Correlations(ClosedForm):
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

    def equilibrium(self, T: float) -> Array:
        g = math.tanh(2 * self.model.J / T)
        return 2 / self.model.size * np.sin(self._q) * g / self._gap(T)

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        J = self.model.J
        small, large = sorted((4 * abs(J) / T_a, 4 * abs(J) / T_b))
        apart = 4 * abs(J) * abs(T_a - T_b) / (T_a * T_b)
        change = 2 * expit(-small) * expit(large) * math.expm1(-apart)
        return math.copysign(change, J * (T_b - T_a)) * self._response(T_a, T_b)

    def equilibrium_slope(self, T: float) -> Array:
        x = 4 * self.model.J / T
        return float(-2 * x / T * expit(x) * expit(-x)) * self._response(T, T)
