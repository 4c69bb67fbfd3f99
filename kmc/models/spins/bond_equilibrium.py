"""The equilibrium of Ising spins with any couplings."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.core.enumeration import all_configurations
from kmc.core.equilibrium import FiniteSize, Levels, Starts
from kmc.core.history import History
from kmc.core.kernel import Randomness
from kmc.kernels.call import INFINITE, ZERO
from kmc.kernels.multispin import Flat
from kmc.models.spins.bond_energy import BondEnergy
from kmc.models.spins.bundles import packed, random_words
from kmc.models.spins.family import Geometry, SpinEquilibrium, SpinKernels, Spins

# A configuration of low energy, by simulated annealing with cluster flips.
#
# Single flips alone leave a strongly bound cluster as it froze, however weak bonds would turn it.
# Swendsen and Wang's flips turn whole clusters, so every scale of the couplings gets its turn.
_COOLING = 1.15  # the ratio of one temperature to the next
_MOST_STEPS = 200
_FROZEN = 0.2  # T/|J|, at which a bond is broken with the chance 5e-5
_MOST_REPLICAS, _REPLICAS_SITES = 64, 2**14


def _flip_clusters(
    geometry: Geometry,
    couplings: Array,
    fields: Array,
    spins: Spins,
    T: float,
    source: np.random.Generator,
) -> None:
    """Flip clusters of spins[replica, site], in place."""
    alike = spins[:, geometry.tails] == spins[:, geometry.heads]
    satisfied = alike == (couplings > 0)
    holds = source.random(alike.shape) > np.exp(-2 * np.abs(couplings) / T)
    replica, bond = np.nonzero(satisfied & holds)
    ends = [replica * geometry.sites + end[bond] for end in (geometry.tails, geometry.heads)]
    links = sparse.coo_array((np.ones(len(bond)), ends), (spins.size, spins.size))
    count, cluster = csgraph.connected_components(links, directed=False)
    rises = np.bincount(cluster, ((4.0 * spins - 2) * fields).ravel())  # if a cluster turns
    turned = source.random(count) < expit(-rises / T)
    spins[:] = spins != turned[cluster].reshape(spins.shape)


def annealed(
    geometry: Geometry,
    couplings: Array,
    fields: Array,
    draw: Callable[[np.random.Generator, int], Spins],
    relax: Callable[[Spins, float, np.random.Generator], object],
) -> Spins:
    """Some replicas, each cooled from above its strongest field to below its weakest bond.

    `draw` gives so many random ones, and `relax` makes single flips at a temperature, in place.
    """
    source, sizes = np.random.default_rng(0), np.abs(couplings)
    _, site, bond = geometry.links
    hot = (np.bincount(site, sizes[bond], geometry.sites) + np.abs(fields)).max()
    cold = _FROZEN * np.abs(fields[fields != 0]).min(initial=sizes.min())
    steps = min(math.ceil(math.log(hot / cold, _COOLING)), _MOST_STEPS)
    spins = draw(source, min(math.ceil(_REPLICAS_SITES / geometry.sites), _MOST_REPLICAS))
    for T in np.geomspace(hot, cold, steps).tolist():
        _flip_clusters(geometry, couplings, fields, spins, T, source)
        relax(spins, T, source)
    return spins


_ANNEALING_ATTEMPTS = 20.0  # of each site, at each temperature
_MOST_QUENCHED_SITES = 50_000  # the rate of a larger system is a cautious guess


class Census(Levels):
    """Every configuration of a few spins, sorted into levels."""

    def __init__(self, model: BondEnergy) -> None:
        spins = all_configurations(model.sites, 2)
        self._model, (self._lowest, heights) = model, model.heights_of_energies(spins)
        self._heights, self._counts = np.unique(heights, return_counts=True)
        self._spins = spins[heights.argsort(kind="stable")]

    @property
    def sites(self) -> int:
        return self._model.sites

    @property
    def level_energies(self) -> Array:
        return np.asarray(self._lowest + self._heights)

    @property
    def level_energies_for_differences(self) -> Array:
        return self._heights

    @property
    def log_weights(self) -> Array:
        return np.asarray(np.log(self._counts))

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        firsts = self._counts.cumsum() - self._counts
        return self._model.as_stored(
            self._spins[firsts[levels] + source.integers(self._counts[levels])]
        )

    def exit_rates(self, T: float) -> Array:
        """The rate of one configuration in each level."""
        lasts = self._spins[self._counts.cumsum() - 1]
        return np.asarray(self._model.flip_rates(lasts, T).sum(axis=1))


class BondEquilibrium(SpinEquilibrium):
    """It is listed for a few spins, and otherwise known only at the extremes of temperature."""

    def __init__(self, model: BondEnergy, finite_size: FiniteSize | None = None) -> None:
        super().__init__(model.sites, finite_size)
        self._model = model

    @property
    def _kernels(self) -> SpinKernels:
        return self._model.kernel_part

    @property
    def _why_unlisted(self) -> str:
        kind = self._model.kind
        return f"no formula gives the equilibrium of this {kind} model; a run simulates it"

    @cached_property
    def levels(self) -> Levels | None:
        return Census(self._model) if self._model.is_enumerable else None

    def _is_ground_state_at(self, T: float) -> bool:
        return T == ZERO and self._model.ground_state is not None

    def known_energy(self, T: float) -> float | None:
        model = self._model
        if self.levels is not None:
            return self.levels.equilibrium_energy(T)
        if self._is_ground_state_at(T):
            return model.energy_of(np.asarray(model.ground_state))
        return model.constant_energy / self.sites if T == INFINITE else None

    def can_draw(self, T: float) -> bool:
        return super().can_draw(T) or self._is_ground_state_at(T)

    def _extreme_spins(self, T: float, source: np.random.Generator, count: int) -> Spins:
        """Spins at random, or else in the ground state or its opposite."""
        spins = source.integers(2, size=(count, self.sites if T == INFINITE else 1), dtype=np.uint8)
        if T == INFINITE:
            return spins
        return np.asarray((spins & self._model.flips_freely) ^ np.asarray(self._model.ground_state))

    def draw(self, T: float, source: np.random.Generator, count: int) -> Spins:
        model = self._model
        spins = model.as_stored(self._extreme_spins(T, source, count))
        if model.fixed_couplings is not None:
            return spins
        couplings = model.draw_couplings(source, count)
        return np.hstack([spins, couplings < 0 if model.has_few_rates else couplings])

    def spins_at(self, T: float) -> Starts:
        """What draws the spins alone, without any couplings of their own."""
        if self.levels is not None and T != INFINITE:
            return self.listed_starts(T)
        return partial(self._extreme_spins, T)

    def draw_words(self, T: float, randomness: Randomness) -> Flat:
        if T == INFINITE:
            return random_words(self.sites, 0.5, randomness.stream)
        return packed(partial(self.spins_at(T), randomness.source), self.sites)

    @cached_property
    def low_state(self) -> Spins | None:
        model = self._model
        if model.ground_state is not None:
            return model.as_stored(model.ground_state)
        if model.fixed_couplings is None:
            return None
        replicas = annealed(
            model.geometry,
            model.fixed_couplings,
            model.fields,
            partial(self.draw, INFINITE),
            partial(self._kernels.relax, attempts=_ANNEALING_ATTEMPTS),
        )
        return np.array(replicas[model.heights_of_energies(replicas)[1].argmin()])

    @property
    def rough_variance(self) -> float:
        return self._kernels.energy_unit**2 / 2 / self.sites

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        return self._model.alpha, self._model.alpha

    def rough_rate(self, T: float) -> float:
        if self.sites <= _MOST_QUENCHED_SITES:
            return self.quenched_rate(T)
        active = 0.02 + 0.4 * math.exp(-2 * self._kernels.energy_unit / T)
        return self._model.alpha * self.sites * active
