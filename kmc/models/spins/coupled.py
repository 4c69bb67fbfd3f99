"""Ising spins with the energy −Σ J_ij σ_i σ_j − Σ h_i σ_i, whatever their couplings."""

import math
from abc import abstractmethod
from functools import cached_property, partial
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field
from scipy import sparse

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.bonds_in_bits import MAX_DEGREE, Bonds
from kmc.kernels.lanes import LANES
from kmc.kernels.multispin import Flat
from kmc.kernels.nfold import Law, flip_by_lists, kinds
from kmc.kernels.rates import Kinetics, flip_chance
from kmc.kernels.tree import FlipRates, flip_by_tree
from kmc.models.base import Bundles, Dynamics, Randomness, Starts
from kmc.models.spins.annealing import annealed
from kmc.models.spins.bundles import (
    MAX_BUNDLE_ROWS,
    BitBundles,
    packed,
    random_words,
    with_cache_misses,
    without_bonds,
)
from kmc.models.spins.enumeration import Transitions, all_configurations
from kmc.models.spins.family import Spins, SpinSystem
from kmc.models.spins.geometry import Geometry
from kmc.models.spins.lane_bundles import MAX_DRAWN_BONDS, LaneBundles
from kmc.protocol import Course, History
from kmc.settings import INFINITE, ZERO, Number

_MAX_LISTED_DEGREE = 12  # beyond it, a tree is faster than so many lists
_TIE = 1e-11  # of the largest coupling
_ANNEALING_ATTEMPTS = 20.0  # of each site, at each temperature

# None is no field, so that a model without one is described as it was before there were fields.
UniformField = Annotated[
    Annotated[Number, Field(ge=-1e90, le=1e90)] | None, AfterValidator(lambda h: h or None)
]


class Coupled(SpinSystem):
    """Equilibrium is known for a few spins, by listing them all. A subclass may know more."""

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

    def _negative_words(self, randomness: Randomness) -> Flat:
        """The rows that a bundle's bonds point to."""
        return without_bonds(randomness)

    @property
    def ground_state(self) -> Spins | None:
        """One that satisfies every bond and field, if there is one."""
        return None

    @property
    def flips_freely(self) -> bool:
        return not self.has_fields

    @property
    def favours_no_value(self) -> bool:
        return not self.has_fields

    @cached_property
    def _listed(self) -> bool:
        """Whether the rates take few enough values for the n-fold way."""
        is_even = self.strength is not None and np.ptp(self.fields) == 0
        return bool(is_even and self.geometry.degrees.max() <= _MAX_LISTED_DEGREE)

    @cached_property
    def _largest(self) -> float:
        J = 3.0 if self.fixed_couplings is None else np.abs(self.fixed_couplings).max()
        return float(max(J, np.abs(self.fields).max()))

    @property
    def event_cost(self) -> float:
        touched = 1 + self.geometry.degrees.mean()
        return float(touched * (3 if self._listed else 3 + math.log2(self.sites) / 3) + 4)

    @cached_property
    def event_size(self) -> float:
        bonds = (self.strength or self._largest) * int(self.geometry.degrees.max())
        return 2 * float(bonds + np.abs(self.fields).max()) / self.sites

    @cached_property
    def energy_unit(self) -> float:
        """The typical field on a spin: the temperature above which nothing is slow."""
        couplings = self.fixed_couplings
        squares = self.geometry.bonds if couplings is None else (couplings**2).sum()
        return math.sqrt((2 * squares + self.fields @ self.fields) / self.sites)

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        """Couplings that each trajectory draws are known by one draw."""
        couplings = self.fixed_couplings
        if couplings is None:
            couplings = self.draw_couplings(np.random.RandomState(0), 1)  # its stream is frozen
        bonds = self.geometry.tails, self.geometry.heads, couplings
        return [*super().defining_numbers(temperatures), *bonds, self.fields]

    # The definition.

    def _couplings_of(self, configurations: Spins) -> Array:
        if self.fixed_couplings is not None:
            return self.fixed_couplings
        own = configurations[..., self.sites :]
        return np.asarray(1 - 2.0 * own if self._listed else own)

    def _bond_energies(self, configurations: Spins) -> Array:
        alike = configurations[..., self.geometry.tails] == configurations[..., self.geometry.heads]
        return np.asarray(np.where(alike, -1.0, 1.0) * self._couplings_of(configurations))

    def _field_energies(self, configurations: Spins) -> Array:
        return np.asarray((1 - 2.0 * configurations[..., : self.sites]) * self.fields)

    def energies(self, configurations: Spins) -> Array:
        """Rounded, so that equal energies are equal, which matters at T = 0."""
        step = 2.0 ** math.floor(math.log2(1e-13 * self._largest))
        exact = self._bond_energies(configurations).sum(axis=-1)
        exact += self._field_energies(configurations).sum(axis=-1)
        return np.asarray(np.round(exact / step) * step / self.sites)

    def _rates(self, rises: Array, T: float) -> Array:
        rises = np.where(np.abs(rises) > _TIE * self._largest, rises, 0)
        return np.asarray(self.alpha * flip_chance(self.rule == "metropolis", rises / T))

    @cached_property
    def _ends(self) -> Any:
        """[bond, site]"""
        _, site, bond = self.geometry.links
        return sparse.csr_array(
            (np.ones(len(site)), (bond, site)), (self.geometry.bonds, self.sites)
        )

    def flip_rates(self, configurations: Spins, T: float) -> Array:
        bonds = self._bond_energies(configurations) @ self._ends
        return self._rates(-2 * (bonds + self._field_energies(configurations)), T)

    def jumps_from(self, configurations: Spins) -> Transitions:
        source, site = np.indices(configurations.shape).reshape(2, -1)
        steps = (1 - 2 * configurations.ravel().astype(np.int64)) << site
        return Transitions(source, steps, lambda T: self.flip_rates(configurations, T).ravel())

    def moves(self, configuration: Spins, T: float) -> tuple[Indices, Array]:
        return np.arange(self.sites), self.flip_rates(configuration, T)

    def after(self, configuration: Spins, move: int) -> Spins:
        flipped = configuration.copy()
        flipped[move] = 1 - flipped[move]
        return flipped

    # Equilibrium, where it is known.

    @property
    def is_enumerable(self) -> bool:
        return super().is_enumerable and self.fixed_couplings is not None

    @property
    def has_levels(self) -> bool:
        return self.is_enumerable

    @cached_property
    def _census(self) -> tuple[Array, Indices, Spins]:
        """Each energy, how many configurations have it, and all of those in that order."""
        if not self.has_levels:
            raise InputError(
                f"no formula gives the equilibrium of this {self.kind} model; a run simulates it"
            )
        spins = all_configurations(self.sites, 2)
        energies = self.energies(spins)
        return *np.unique(energies, return_counts=True), spins[energies.argsort(kind="stable")]

    @property
    def level_energies(self) -> Array:
        return self._census[0]

    @property
    def log_weights(self) -> Array:
        return np.asarray(np.log(self._census[1]))

    def _stored(self, spins: Spins) -> Spins:
        return spins.astype(np.uint8 if self._listed else float)

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        _, counts, spins = self._census
        return self._stored(
            spins[(counts.cumsum() - counts)[levels] + source.integers(counts[levels])]
        )

    def exit_rates(self, T: float) -> Array:
        """Of one configuration in each level."""
        _, counts, spins = self._census
        return np.asarray(self.flip_rates(spins[counts.cumsum() - 1], T).sum(axis=1))

    # Without it.

    def _extreme_spins(self, T0: float, source: np.random.Generator, count: int) -> Spins:
        spins = source.integers(
            2, size=(count, self.sites if T0 == INFINITE else 1), dtype=np.uint8
        )
        if T0 == INFINITE:
            return spins
        return np.asarray((spins & self.flips_freely) ^ np.asarray(self.ground_state))

    def draw_starts(self, T0: float, source: np.random.Generator, count: int) -> Spins:
        spins = self._extreme_spins(T0, source, count)
        if self.fixed_couplings is not None:
            return self._stored(spins)
        couplings = self.draw_couplings(source, count)
        return np.hstack([self._stored(spins), couplings < 0 if self._listed else couplings])

    def known_energy(self, T: float) -> float | None:
        if self.has_levels:
            return self.equilibrium_energy(T)
        if T == ZERO and self.ground_state is not None:
            return self.energy_of(self.ground_state)
        return 0.0 if T == INFINITE else None

    def draws_equilibrium(self, T: float) -> bool:
        return self.has_levels or T == INFINITE or (T == ZERO and self.ground_state is not None)

    @cached_property
    def low_state(self) -> Spins | None:
        if self.ground_state is not None:
            return self._stored(self.ground_state)
        if self.fixed_couplings is None:
            return None
        replicas = annealed(
            self.geometry,
            self.fixed_couplings,
            self.fields,
            partial(self.draw_starts, INFINITE),
            partial(self.relax, attempts=_ANNEALING_ATTEMPTS),
        )
        return np.array(replicas[self.energies(replicas).argmin()])

    def expected_variance(self, history: History) -> float:
        if self.has_levels:
            return super().expected_variance(history)
        return self.energy_unit**2 / 2 / self.sites

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        return self.alpha, self.alpha

    def expected_rate(self, T: float, history: History) -> float:
        """From a short quench, or for a large system a cautious guess."""
        if self.has_levels:
            return super().expected_rate(T, history)
        if self.sites > 50_000:
            return self.alpha * self.sites * (0.02 + 0.4 * math.exp(-2 * self.energy_unit / T))
        return self.quenched_rate(T)

    # The kernels.

    def attempts_at(self, T: float) -> float:
        return self.alpha

    def _thinned(self, course: Course) -> Dynamics:
        (cold, hot), metropolis = sorted((course.start, course.end)), self.rule == "metropolis"
        graph, couplings = self.geometry.graph, self.fixed_couplings
        couplings = np.empty(0) if couplings is None else couplings
        if not self._listed:
            rule = FlipRates(
                self.alpha, course, 1 / hot, 1 / cold, metropolis, _TIE * self._largest
            )
            return partial(flip_by_tree, graph, rule, np.array(couplings), self.fields)
        degrees, which = np.unique(self.geometry.degrees, return_inverse=True)
        lengths, J = 2 * degrees + 2, self.strength or 0.0
        blanks = lengths.cumsum() - lengths
        count, spin = np.divmod(np.arange(lengths.sum()) - np.repeat(blanks, lengths), 2)
        # In units of J. A bond's energy is shared between its two ends, and a field's is not.
        of_bonds = -(2 * spin - 1.0) * (2 * count - np.repeat(degrees, lengths))
        of_field = -(2 * spin - 1.0) * self.fields[0] / J
        rises = -2 * (of_bonds + of_field)
        table = kinds(
            blanks[which].astype(np.uint8),
            np.maximum(self._rates(J * rises, cold), self._rates(J * rises, hot)),
            of_bonds / 2 + of_field,
            rises,
            J / self.sites,
        )
        law = Law(course, metropolis, J)
        return partial(flip_by_lists, graph, table, law, (couplings < 0).astype(np.uint8))

    def _spins_at(self, T: float) -> Starts:
        """In equilibrium, and without any couplings of their own."""
        if self.has_levels and T != INFINITE:
            return self.starts_among(self.equilibrium(T))
        return partial(self._extreme_spins, T)

    def _equilibrium_words(self, T: float, randomness: Randomness) -> Flat:
        if T == INFINITE:
            return random_words(self.sites, 0.5, randomness.stream)
        return packed(partial(self._spins_at(T), randomness.source), self.sites)

    @cached_property
    def _strongest_bonds(self) -> Array:
        """|J| at the site that is held most strongly, or at a typical one if they are drawn. A
        field counts as two bonds, since no other site shares its energy."""
        field = np.repeat(np.abs(self.fields).max(), 2 * self.has_fields)
        if (couplings := self.fixed_couplings) is None:
            return np.append(np.ones(self.geometry.degrees[0]), field)
        _, site, bond = self.geometry.links
        sizes = np.abs(couplings)[bond]
        return np.append(sizes[site == np.bincount(site, sizes).argmax()], field)

    def _change_without_loops(self, cold: Array, hot: Array) -> Array:
        """In the energy of that site."""
        changes = (J / 2 * (np.tanh(J / cold) - np.tanh(J / hot)) for J in self._strongest_bonds)
        return np.asarray(sum(changes))

    def replica_bundles(self) -> Bundles | None:
        return self._bundles_of_bits() or self._bundles_of_lanes()

    def _bundles_of_lanes(self) -> Bundles | None:
        if self.fixed_couplings is None and self.geometry.bonds > MAX_DRAWN_BONDS:
            return None
        return LaneBundles(
            self.geometry,
            self.alpha,
            self.rule == "metropolis",
            _TIE * self._largest,
            self.fixed_couplings,
            self.fields if self.has_fields else np.empty(0),
            self.draw_couplings,
            self._spins_at,
            self._change_without_loops,
        )

    def _bundles_of_bits(self) -> Bundles | None:
        geometry, couplings, J = self.geometry, self.fixed_couplings, self.strength
        degree, words = int(geometry.degrees[0]), self.sites + geometry.bonds * (couplings is None)
        regular = degree in range(2, MAX_DEGREE + 1, 2) and (geometry.degrees == degree).all()
        if J is None or self.has_fields or not regular or words > MAX_BUNDLE_ROWS:
            return None
        felt, bond = geometry.neighbours
        rows = bond if couplings is None else (couplings < 0)[bond].astype(np.uint32)
        metropolis, rises = self.rule == "metropolis", 4 * J * np.arange(4.0)
        return BitBundles(
            layout=partial(Bonds, felt * LANES, rows * LANES, metropolis, self.sites),
            chances=Kinetics(np.ones(4), np.zeros(4), rises, metropolis),
            sites=self.sites,
            site_rate=self.alpha,
            attempt_work=with_cache_misses(20 + 3.5 * degree, self.sites * (1 + degree)),
            offset=-J * geometry.bonds / self.sites,
            unit=2 * J / self.sites,
            spins=self._equilibrium_words,
            negative=self._negative_words,
            rough_change=self._change_without_loops,
        )
