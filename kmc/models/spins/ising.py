"""The Ising model, with one coupling on every bond."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from pydantic import Field
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.core.equations import ClosedForm, Equations
from kmc.core.equilibrium import FiniteSize, Levels
from kmc.core.history import stand_in
from kmc.core.kernel import Randomness
from kmc.core.lattices import Sites
from kmc.core.tables import Torus
from kmc.kernels.multispin import Flat
from kmc.models.spins.bond_equilibrium import BondEquilibrium
from kmc.models.spins.bond_kernels import Coupled
from kmc.models.spins.bundles import random_words, until_allowed
from kmc.models.spins.family import FELT_SIZE, Coupling, Spins, excite, ways

# The energy of the periodic square ferromagnet, at any size.
#
# Kaufman's partition function (Phys. Rev. 76, 1232), for L × L spins and K = J/T, is
#
#     Z = ½ (2 sinh 2K)^(L²/2) · Σ Π_q 2 f(L γ_q / 2).
#
# The sum has four terms: f is cosh or sinh, and q runs over the odd or the even multiples of π/L
# below 2π. Here cosh γ_q = cosh 2K coth 2K − cos q, except that γ_0 = 2K + ln tanh K.
_ORDERED = 12.0  # a larger K leaves excitations below the rounding of the ground state's energy
_DISORDERED = 1e-4  # below this K the formula cancels; −2K is good to 1e-11 from a side of 4


def square_energy(side: int, K: float) -> float:
    """The energy per spin in units of J, which is −(d ln Z/dK)/L²."""
    if K > _ORDERED:
        return -2.0
    if K < _DISORDERED:
        return -2 * K
    sinh, cosh = math.sinh(2 * K), math.cosh(2 * K)
    q = np.pi * np.arange(1, 2 * side) / side
    gamma = np.arccosh(cosh**2 / sinh - np.cos(q))
    slope = 2 * cosh * (1 - sinh**-2) / np.sinh(gamma)  # dγ/dK
    x = side / 2 * np.append(2 * K + math.log(math.tanh(K)), gamma)
    x_slope = side / 2 * np.append(2 + 2 / sinh, slope)

    # Each product of cosh has a product of sinh beside it, which is a factor Π tanh x smaller.
    logs, values, slopes = [], [], []
    for first in (0, 1):
        own, own_slope = x[first::2], x_slope[first::2]
        tanh = np.tanh(own)
        # tanh x_0 is 0 at the critical point, so it is kept out of the divisions.
        others = tanh[1:].prod()
        sinh_slope = others * (own_slope[0] + tanh[0] * (own_slope[1:] / tanh[1:]).sum())
        logs.append(np.logaddexp(own, -own).sum())
        values.append(1 + tanh[0] * others)
        slopes.append(own_slope @ tanh + sinh_slope)
    weights = np.exp(np.array(logs) - max(logs))
    return float(-cosh / sinh - (weights @ slopes) / (weights @ values) / side**2)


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
