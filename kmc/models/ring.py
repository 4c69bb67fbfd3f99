"""Rings of two-state spins whose energy counts excitations and whose rates are local."""

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from scipy import sparse
from scipy.special import gammaln

from kmc.arrays import Array, Indices
from kmc.kernels.ring import CENTRE, LEFT, RIGHT, flip_rings, ring_tables
from kmc.models.base import Dynamics
from kmc.models.chain import Chain
from kmc.models.levels import Levelled
from kmc.settings import Settings, Whole

MAX_SPINS = 1_000_000
MAX_SOLVABLE_SPINS = 15

Spins = NDArray[np.uint8]

# The three spins of each of the eight neighbourhoods.
left, centre, right = ((np.arange(8) & bit > 0).astype(np.int64) for bit in (LEFT, CENTRE, RIGHT))


def _patterns(spins: Spins) -> Spins:
    return np.roll(spins, 1, -1) * LEFT + spins * CENTRE + np.roll(spins, -1, -1) * RIGHT


class Ring(Settings, Levelled):
    """Level k holds the rings with k excitations. Energies are per spin."""

    excited: ClassVar[Indices]  # [pattern]: 1 if the site holds an excitation
    size: Whole = Field(default=10, description="the number of spins", ge=3, le=MAX_SPINS)

    @abstractmethod
    def flip_rates(self, T: float) -> Array:
        """The rate of each pattern."""

    @abstractmethod
    def allowed(self, counts: Indices) -> NDArray[np.bool_]:
        """Which numbers of excitations occur."""

    @abstractmethod
    def spins(self, excitations: Spins, source: np.random.Generator) -> Spins:
        """Rings with their excitations at the given sites."""

    @property
    def sites(self) -> int:
        return self.size

    @property
    def event_cost(self) -> float:
        return 15.0

    @property
    def event_size(self) -> float:
        """A flip makes one excitation, or two domain walls."""
        second, first = np.flatnonzero(self.allowed(np.arange(4)))[1::-1]
        return float(abs(self.level_energies[second] - self.level_energies[first]))

    @cached_property
    def log_weights(self) -> Array:
        counts = np.arange(self.size + 1)
        ways = -gammaln(counts + 1) - gammaln(self.size - counts + 1)
        return np.where(self.allowed(counts), ways, -np.inf)

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        excitations = np.zeros((len(levels), self.size), np.uint8)
        if self.size < 256:
            excitations[:] = np.arange(self.size) < levels[:, None]
            source.permuted(excitations, axis=1, out=excitations)
        else:  # this draws only as many numbers as there are excitations
            for ring, count in zip(excitations, levels, strict=True):
                ring[source.choice(self.size, count, replace=False, shuffle=False)] = 1
        return self.spins(excitations, source)

    def dynamics(self, T: float) -> Dynamics:
        return partial(flip_rings, ring_tables(self.flip_rates(T), self.excited))

    def exit_rates(self, T: float) -> Array:
        """As if sites were independent, which is right for a long ring."""
        density = np.arange(self.size + 1) / self.size
        rates = self.flip_rates(T)
        own, next_ = self.excited, self.excited[np.arange(8) >> 1]  # this site and its left
        cases = [(a, b) for a in (0, 1) for b in (0, 1)]
        chance = (1 - density, density)
        total = sum(
            chance[a] * chance[b] * rates[(own == a) & (next_ == b)].mean() for a, b in cases
        )
        return np.asarray(self.size * total)

    def moves(self, configuration: Spins, T: float) -> tuple[Indices, Array]:
        return np.arange(self.size), self.flip_rates(T)[_patterns(configuration)]

    def after(self, configuration: Spins, move: int) -> Spins:
        flipped = configuration.copy()
        flipped[move] ^= 1
        return flipped

    def energy_of(self, configuration: Spins) -> float:
        return float(self.level_energies[self.excited[_patterns(configuration)].sum()])

    def master_equation(self) -> Chain | None:
        return _Necklaces(self) if self.size <= MAX_SOLVABLE_SPINS else None


class _Necklaces(Chain):
    """A ring's configurations up to rotation, which cuts their number by about its size."""

    kind: ClassVar[str] = "necklaces"

    def __init__(self, ring: Ring) -> None:
        sites, codes = np.arange(ring.size), np.arange(2**ring.size)[:, None]
        smallest_turn = ((codes << sites | codes >> (ring.size - sites)) % 2**ring.size).min(axis=1)
        patterns = _patterns((codes >> sites & 1).astype(np.uint8))
        counts = ring.excited[patterns].sum(axis=1)
        necklaces, turns = np.unique(smallest_turn[ring.allowed(counts)], return_counts=True)

        self._ring = ring
        self._energies: Array = ring.level_energies[counts[necklaces]]
        self._log_turns: Array = np.log(turns)
        self._patterns = patterns[necklaces].ravel()
        self._source = np.repeat(np.arange(len(necklaces)), ring.size)
        # A flip into an excluded ring has rate 0, so it does not matter where that one points.
        self._target = np.searchsorted(necklaces, smallest_turn[necklaces[:, None] ^ 1 << sites])

    @property
    def level_energies(self) -> Array:
        return self._energies

    @property
    def log_weights(self) -> Array:
        return self._log_turns

    @property
    def sites(self) -> int:
        return self._ring.size

    def transitions(self, T: float) -> Any:
        rates = self._ring.flip_rates(T)[self._patterns]
        ends = (self._source, self._target.ravel())
        return sparse.coo_array((rates, ends), shape=(len(self._energies),) * 2)
