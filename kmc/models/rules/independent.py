"""The equilibrium of a rule whose energy is of single sites, which are then independent."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from kmc.arrays import Array, Indices
from kmc.kernels.lanes import LANES, aligned
from kmc.kernels.multispin import Flat
from kmc.kernels.rates import Kinetics
from kmc.kernels.streams import Stream
from kmc.models import boltzmann
from kmc.models.parts.levels import Levels
from kmc.models.rules.in_bits import digits_for
from kmc.models.rules.moves import MoveTable
from kmc.models.spins.bundles import random_words
from kmc.models.spins.family import excite, ways
from kmc.models.spins.kernels import Spins


def occupations(energies: Array, T: float) -> Array:
    """The chance of each value."""
    return boltzmann.distribution(np.zeros(len(energies)), energies, T)


def random_values(chances: Array, shape: tuple[int, int], source: np.random.Generator) -> Spins:
    if not np.ptp(chances):
        return source.integers(len(chances), size=shape, dtype=np.uint8)
    return np.asarray(chances.cumsum()[:-1].searchsorted(source.random(shape), "right"), np.uint8)


def random_value_words(chances: Array, sites: int, stream: Stream) -> Flat:
    """Random values like those of `random_values`, as the words of a bundle. The rarest is drawn
    first, so nothing cancels."""
    digits, (*drawn, commonest) = digits_for(len(chances)), np.argsort(chances, kind="stable")
    words = aligned(sites * digits * LANES, np.int64).reshape(sites, digits, LANES)
    left, weight = np.full((sites, LANES), -1), 1.0
    for value in [*drawn, commonest]:
        taken = left
        if value != commonest:
            taken = left & random_words(sites, chances[value] / weight, stream)
        for digit in range(digits):
            if value >> digit & 1:
                words[:, digit] |= taken
        left, weight = left ^ taken, weight - chances[value]
    return words.reshape(-1, LANES)


class Counts(Levels):
    """The levels of sites with two energies: level k has k sites at the higher one."""

    def __init__(
        self, energies: Array, sites: int, table: MoveTable, kinetics: Kinetics, *, has_empty: bool
    ) -> None:
        """`energies` are those of each value. Level 0 has no weight unless it `has_empty`."""
        self.energies, self._sites, self.table = energies, sites, table
        self._kinetics, self._has_empty = kinetics, has_empty

    @property
    def sites(self) -> int:
        return self._sites

    @cached_property
    def _is_high(self) -> Indices:
        return np.asarray(self.energies > self.energies.min(), np.int64)

    @cached_property
    def level_energies_for_differences(self) -> Array:
        return np.asarray(np.ptp(self.energies) * (np.arange(self.sites + 1) / self.sites))

    @cached_property
    def level_energies(self) -> Array:
        return np.asarray(self.energies.min() + self.level_energies_for_differences)

    @cached_property
    def log_weights(self) -> Array:
        low, high = np.bincount(self._is_high)
        weights: Array = ways(self.sites) + np.arange(self.sites + 1) * np.log(high / low)
        return weights if self._has_empty else np.append(-np.inf, weights[1:])

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        is_high, counts = excite(levels, self.sites, source), np.bincount(self._is_high)
        in_order = np.argsort(self._is_high, kind="stable").astype(np.uint8)
        if len(in_order) == 2:
            return np.asarray(is_high ^ in_order[0])
        return np.asarray(in_order[is_high * counts[0] + source.integers(counts[is_high])])

    @cached_property
    def _census(self) -> list[Array]:
        """For each channel, [high sites among those that it reads, move]: in how many ways that
        move is open, over the number of ways to give the sites their values."""
        found, (low, high) = [], np.bincount(self._is_high)
        for table in (channel.moves for channel in self.table.channels):
            highs, reads = np.zeros((), np.int64), len(table.offsets)
            for _ in table.offsets:
                highs = np.add.outer(highs, self._is_high)
            moves, counts = len(self.table.rates), np.arange(reads + 1.0)[:, None]
            cases = np.bincount((highs * moves + table.entries).ravel(), None, (reads + 1) * moves)
            found.append(cases.reshape(-1, moves) / (high**counts * low ** (reads - counts)))
        return found

    def exit_rates(self, T: float) -> Array:
        """The mean rate over each level."""
        size, total, rates = self.sites, np.zeros(self.sites + 1), self._kinetics.at(T)
        for census in self._census:
            reads = len(census) - 1
            others = ways(size - reads) + gammaln(size - reads + 1) - gammaln(size + 1)
            for highs, rate in enumerate(census @ rates):
                levels = slice(highs, highs + len(others))
                total[levels] += rate * np.exp(others - self._ways[levels])
        return size * total

    @cached_property
    def _ways(self) -> Array:
        return ways(self.sites)
