"""Kinetically constrained spins: one can flip only beside an excited one."""

import math
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.kernels.digits import digits_of
from kmc.kernels.lanes import LANES
from kmc.kernels.multispin import Acceptance, Flat, Lattice
from kmc.kernels.nfold import Law, flip_by_lists, kinds
from kmc.models.base import Bundles, Chance, Dynamics, FiniteSize
from kmc.models.spins.bundles import SpinBundles, packed, random_words, until_allowed
from kmc.models.spins.family import FELT_SIZE, MAX_BUNDLE_WORDS, Spins, SpinSystem, excite, ways
from kmc.protocol import Course


def _acceptance(T: float) -> Acceptance:
    return Acceptance(digits_of([expit(-1 / T)]), False)


def _excited_share(T: Array) -> Array:
    return np.asarray(expit(-1 / T))


def _no_bonds(chance: Chance) -> Flat:
    return np.zeros(LANES, np.int64)


class _Constrained(SpinSystem):
    """Level k holds the configurations with k excitations. The empty one is never entered."""

    @property
    def _degree(self) -> int:
        return self.dimension * (1 + self.mutual)

    @cached_property
    def level_energies(self) -> Array:
        return np.arange(self.sites + 1) / self.sites

    @cached_property
    def log_weights(self) -> Array:
        return np.append(-np.inf, ways(self.sites)[1:])

    @property
    def event_cost(self) -> float:
        return 6.0 + 2 * self._degree

    @property
    def event_size(self) -> float:
        return 1 / self.sites

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        return excite(levels, self.sites, source)

    def exit_rates(self, T: float) -> Array:
        """Averaged over each level: an excitation lets one of the other sites flip."""
        excited, c = np.arange(self.sites + 1), expit(-1 / T)
        flips = (excited - 1) * (1 - c) + (self.sites - excited) * c
        return np.asarray(excited * flips / (self.sites - 1))

    def finite_size(self) -> FiniteSize:
        """Where the empty lattice would have had some weight."""
        odds = math.expm1(-math.log(FELT_SIZE) / self.sites)
        T = -1 / math.log(odds) if odds < 1 else math.inf
        return FiniteSize(T, f"{self.sites:,} spins hold only a few excitations")

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        return np.asarray(configurations.any(axis=-1))

    def energies(self, configurations: Spins) -> Array:
        return np.asarray(configurations.sum(axis=-1) / self.sites)

    def flip_rates(self, configurations: Spins, T: float) -> Array:
        helped = configurations[..., self.geometry.neighbours[0]].mean(axis=-1)
        return np.asarray(helped * expit((2.0 * configurations - 1) / T))

    def _thinned(self, course: Course) -> Dynamics:
        count, spin = np.divmod(np.arange(2.0 * self._degree + 2), 2)
        chances = np.maximum(*(expit((2 * spin - 1) / T) for T in (course.start, course.end)))
        rates, blank = count / self._degree * chances, np.zeros(self.sites, np.uint8)
        table = kinds(blank, rates, spin, 1 - 2 * spin, 1 / self.sites)
        law, negative = Law(course, False, 1.0), np.zeros(self.geometry.bonds, np.uint8)
        return partial(flip_by_lists, self.geometry.graph, table, law, negative)

    def _equilibrium_words(self, T: float, chance: Chance) -> Flat:
        if (c := expit(-1 / T)) * self.sites < 1:  # most draws would be empty
            return packed(
                partial(self.starts_among(self.equilibrium(T)), chance.source), self.sites
            )
        draw = partial(random_words, self.sites, c, chance.stream)
        return until_allowed(draw, lambda words: ~np.bitwise_or.reduce(words))

    def replica_bundles(self) -> Bundles | None:
        if self.sites > MAX_BUNDLE_WORDS:
            return None
        lattice = Lattice(self.geometry.neighbours[0] * LANES, np.empty((self.sites, 0), np.uint32))
        return SpinBundles(
            lattice,
            1.0,
            0.0,
            1 / self.sites,
            _acceptance,
            np.ones(1),
            self._equilibrium_words,
            _no_bonds,
            _excited_share,
        )


class East(_Constrained):
    """The East model: a spin flips in proportion to its excited neighbours one step back."""

    kind: ClassVar[str] = "east"
    mutual: ClassVar[bool] = False


class FredricksonAndersen(_Constrained):
    """The Fredrickson–Andersen model: a spin flips in proportion to its excited neighbours."""

    kind: ClassVar[str] = "fa"
