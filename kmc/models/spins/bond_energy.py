"""Ising spins with the energy −Σ J_ij σ_i σ_j − Σ h_i σ_i, whatever their couplings."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field
from scipy import sparse

from kmc.arrays import Array, Indices
from kmc.core.enumeration import Transitions
from kmc.core.kernel import Randomness
from kmc.core.rounding import Scales, joined, limbs_of
from kmc.core.settings import Number
from kmc.kernels.multispin import Flat
from kmc.kernels.rates import flip_chance
from kmc.models.spins.bundles import without_bonds
from kmc.models.spins.family import Geometry, Spins, SpinSystem

_MAX_LISTED_DEGREE = 12  # beyond it, a tree is faster than so many lists
_DRIFT = 1e-11  # of the largest term: what rounding may gather in a spin's running field
STRONGEST_DRAWN = 3.0  # about, of Gaussian couplings
_HUGE = 1e10  # times the smallest term: a sum with such a one keeps only six digits of that

# None is no field, so that a model without one is described as it was before there were fields.
UniformField = Annotated[
    Annotated[Number, Field(ge=-1e90, le=1e90)] | None, AfterValidator(lambda h: h or None)
]


class BondEnergy(SpinSystem):
    """The definition: terms, their scales, and the rates of flips."""

    field: UniformField = Field(
        default=None, description="adds −field · s to each spin's energy", examples=[0.1]
    )

    @cached_property
    def fields(self) -> Array:
        """[site]"""
        return np.full(self.sites, self.field or 0.0)

    @cached_property
    def has_fields(self) -> bool:
        return bool(self.fields.any())

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry.lattice(self.size, self.dimension)

    @property
    @abstractmethod
    def fixed_couplings(self) -> Array | None:
        """[bond]; None if every trajectory draws its own."""

    @property
    def strength(self) -> float | None:
        """|J|, if it is the same on every bond."""
        assert self.fixed_couplings is not None
        sizes = np.abs(self.fixed_couplings)
        return float(sizes[0]) if (sizes == sizes[0]).all() else None

    def draw_couplings(self, source: Any, count: int) -> Array:
        """[trajectory, bond], where they are not fixed."""
        raise NotImplementedError

    def draw_negative_words(self, randomness: Randomness) -> Flat:
        """The rows that a bundle's bonds point to."""
        return without_bonds(randomness)

    @property
    def ground_state(self) -> Spins | None:
        """One that satisfies every bond and field, if there is one."""
        return None

    @property
    def flips_freely(self) -> bool:
        return not self.has_fields

    @cached_property
    def has_few_rates(self) -> bool:
        """Whether the rates take few enough values for the n-fold way."""
        is_even = self.strength is not None and np.ptp(self.fields) == 0
        return bool(is_even and self.geometry.degrees.max() <= _MAX_LISTED_DEGREE)

    def as_stored(self, spins: Spins) -> Spins:
        """The spins in the type that their kernel takes."""
        return spins.astype(np.uint8 if self.has_few_rates else float)

    @property
    def is_enumerable(self) -> bool:
        return super().is_enumerable and self.fixed_couplings is not None

    @cached_property
    def scales_of_terms(self) -> Scales:
        couplings = [STRONGEST_DRAWN] if self.fixed_couplings is None else self.fixed_couplings
        return Scales.of_terms(np.append(couplings, self.fields))

    @property
    def width_of_a_tie(self) -> float:
        return self.scales_of_terms.tie(_DRIFT)

    @property
    def constant_energy(self) -> float:
        """The energy of the whole system beside that of its bonds and fields."""
        return 0.0

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        """Couplings that each trajectory draws are known by one draw."""
        couplings = self.fixed_couplings
        if couplings is None:
            couplings = self.draw_couplings(np.random.RandomState(0), 1)  # its stream is frozen
        bonds = self.geometry.tails, self.geometry.heads, couplings
        return [*super().defining_numbers(temperatures), *bonds, self.fields]

    def why_not_simulated(self) -> str | None:
        """The kernels add up a spin's field in plain float64."""
        if self.fixed_couplings is None or not self.scales_of_terms.are_far_apart:
            return None
        (_, site, bond), (largest, smallest) = self.geometry.links, self.scales_of_terms
        is_huge = [
            np.abs(terms) > _HUGE * smallest for terms in (self.fixed_couplings, self.fields)
        ]
        if (np.bincount(site, is_huge[0][bond], self.sites) + is_huge[1]).max() < 2:
            return None
        return (
            f"some spins feel several terms of up to {largest:.3g}, beside others of "
            f"{smallest:.3g}. Where the large ones cancel, simulation would lose the small; make "
            f"them no more than {_HUGE:.0e} times as large"
        )

    def _couplings_of(self, configurations: Spins) -> Array:
        if self.fixed_couplings is not None:
            return self.fixed_couplings
        own = configurations[..., self.sites :]
        return np.asarray(1 - 2.0 * own if self.has_few_rates else own)

    def _terms(self, configurations: Spins) -> Iterator[tuple[Array, Array]]:
        """The energy of each bond and that of each spin in its field, limb by limb."""
        alike = configurations[..., self.geometry.tails] == configurations[..., self.geometry.heads]
        of_bonds, of_spins = np.where(alike, -1.0, 1.0), 1 - 2.0 * configurations[..., : self.sites]
        if self.fixed_couplings is None:
            yield of_bonds * self._couplings_of(configurations), of_spins * self.fields
            return
        for limb in limbs_of(np.append(self.fixed_couplings, self.fields), self.width_of_a_tie):
            yield of_bonds * limb[: -self.sites], of_spins * limb[-self.sites :]

    def _limbs_of_energies(self, configurations: Spins) -> list[Array]:
        terms = self._terms(configurations)
        limbs = [bonds.sum(axis=-1) + fields.sum(axis=-1) for bonds, fields in terms]
        return [*limbs, np.full_like(limbs[0], self.constant_energy)]

    def rates_of_rises(self, rises: Array, T: float) -> Array:
        rises = np.where(np.abs(rises) > self.width_of_a_tie, rises, 0)
        return np.asarray(self.alpha * flip_chance(self.rule == "metropolis", rises / T))

    @cached_property
    def _ends(self) -> Any:
        """[bond, site]"""
        _, site, bond = self.geometry.links
        return sparse.csr_array(
            (np.ones(len(site)), (bond, site)), (self.geometry.bonds, self.sites)
        )

    def _rises(self, configurations: Spins) -> Array:
        """What a flip of each spin would add to the energy."""
        terms = self._terms(configurations)
        return -2 * joined([bonds @ self._ends + fields for bonds, fields in terms])

    def flip_rates(self, configurations: Spins, T: float) -> Array:
        return self.rates_of_rises(self._rises(configurations), T)

    def jumps_from(self, configurations: Spins) -> Transitions:
        source, site = np.indices(configurations.shape).reshape(2, -1)
        steps = (1 - 2 * configurations.ravel().astype(np.int64)) << site
        return Transitions(
            source, steps, partial(self.rates_of_rises, self._rises(configurations).ravel())
        )

    def moves(self, configuration: Spins, T: float) -> tuple[Indices, Array]:
        return np.arange(self.sites), self.flip_rates(configuration, T)

    def after(self, configuration: Spins, move: int) -> Spins:
        flipped = configuration.copy()
        flipped[move] = 1 - flipped[move]
        return flipped
