"""Ising spins with any couplings: their equilibria, and the kernels that run them."""

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.bonds_in_bits import MAX_DEGREE, Bonds
from kmc.kernels.lanes import LANES
from kmc.kernels.multispin import Flat
from kmc.kernels.nfold import Law, flip_by_lists, kinds
from kmc.kernels.rates import Kinetics
from kmc.kernels.tree import FlipRates, flip_by_tree
from kmc.models.base import Bundles, Dynamics, Randomness, Starts
from kmc.models.rounding import NEVER
from kmc.models.spins.annealing import annealed
from kmc.models.spins.bond_energy import BondEnergy
from kmc.models.spins.bundles import (
    MAX_BUNDLE_ROWS,
    BitBundles,
    packed,
    random_words,
    with_cache_misses,
    without_bonds,
)
from kmc.models.spins.enumeration import all_configurations
from kmc.models.spins.family import Spins
from kmc.models.spins.lane_bundles import MAX_DRAWN_BONDS, LaneBundles
from kmc.protocol import Course, History
from kmc.settings import INFINITE, ZERO

_ANNEALING_ATTEMPTS = 20.0  # of each site, at each temperature


class _Census(NamedTuple):
    """Every configuration, sorted into levels."""

    lowest: float  # energy
    heights: Array  # [level], above that
    counts: Indices  # [level]
    spins: Spins  # in the order of their levels


class Coupled(BondEnergy):
    """Equilibrium is known for a few spins, by listing them all. A subclass may know more."""

    # Equilibrium, where it is known.

    @property
    def is_enumerable(self) -> bool:
        return super().is_enumerable and self.fixed_couplings is not None

    @property
    def has_levels(self) -> bool:
        return self.is_enumerable

    @cached_property
    def _census(self) -> _Census:
        if not self.has_levels:
            raise InputError(
                f"no formula gives the equilibrium of this {self.kind} model; a run simulates it"
            )
        spins = all_configurations(self.sites, 2)
        lowest, heights = self.heights_of_energies(spins)
        distinct, counts = np.unique(heights, return_counts=True)
        return _Census(lowest, distinct, counts, spins[heights.argsort(kind="stable")])

    @property
    def level_energies(self) -> Array:
        return self._census.lowest + self._census.heights

    @property
    def level_energies_for_differences(self) -> Array:
        return self._census.heights

    @property
    def log_weights(self) -> Array:
        return np.asarray(np.log(self._census.counts))

    def _stored(self, spins: Spins) -> Spins:
        return spins.astype(np.uint8 if self._listed else float)

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        *_, counts, spins = self._census
        return self._stored(
            spins[(counts.cumsum() - counts)[levels] + source.integers(counts[levels])]
        )

    def exit_rates(self, T: float) -> Array:
        """Of one configuration in each level."""
        *_, counts, spins = self._census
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
        return self._constant_energy / self.sites if T == INFINITE else None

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
        return np.array(replicas[self.heights_of_energies(replicas)[1].argmin()])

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
                self.alpha, course, 1 / hot, 1 / cold, metropolis, self._width_of_a_tie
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
    def _strongest_bonds(self) -> list[Array]:
        """|J| at the site that is held most strongly, or at a typical one if they are drawn. A
        field counts as two bonds, since no other site shares its energy. Terms that are far larger
        may all be frozen, so the same follows without them."""
        if (couplings := self.fixed_couplings) is None:
            field = np.repeat(np.abs(self.fields).max(), 2 * self.has_fields)
            return [np.append(np.ones(self.geometry.degrees[0]), field)]
        (_, site, bond), found, limit = self.geometry.links, [], math.inf
        while limit >= self.scales_of_terms.smallest:
            sizes, fields = (
                np.abs(a) * (np.abs(a) <= limit) for a in (couplings[bond], self.fields)
            )
            strongest = sizes[site == np.bincount(site, sizes).argmax()]
            found.append(np.append(strongest, np.repeat(fields.max(), 2 * self.has_fields)))
            limit = max(sizes.max(), fields.max()) / NEVER
        return found

    def _change_without_loops(self, cold: Array, hot: Array) -> Array:
        """In the energy of that site."""
        changes = [
            sum(J / 2 * (np.tanh(J / cold) - np.tanh(J / hot)) for J in bonds)
            for bonds in self._strongest_bonds
        ]
        return np.asarray(np.max(changes, axis=0))

    def replica_bundles(self) -> Bundles | None:
        return self._bundles_of_bits() or self._bundles_of_lanes()

    def _bundles_of_lanes(self) -> Bundles | None:
        if self.fixed_couplings is None and self.geometry.bonds > MAX_DRAWN_BONDS:
            return None
        return LaneBundles(
            self.geometry,
            self.alpha,
            self.rule == "metropolis",
            self._width_of_a_tie,
            self.fixed_couplings,
            self.fields if self.has_fields else np.empty(0),
            self.draw_couplings,
            self._spins_at,
            self._change_without_loops,
            self._constant_energy / self.sites,
        )

    def why_without_bundles(self) -> str:
        bonds = self.geometry.bonds
        return f"takes at most {MAX_DRAWN_BONDS:,} drawn bonds, and this lattice has {bonds:,}"

    def _negative_words(self, randomness: Randomness) -> Flat:
        """The rows that a bundle's bonds point to."""
        return without_bonds(randomness)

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
            offset=(self._constant_energy - J * geometry.bonds) / self.sites,
            unit=2 * J / self.sites,
            spins=self._equilibrium_words,
            negative=self._negative_words,
            rough_change=self._change_without_loops,
        )
