"""exp(Wt) by repeated squaring of a matrix of probabilities.

Nothing is ever subtracted, and each square is scaled back to conserve probability. So every entry
keeps its relative precision whatever the stiffness, with or without detailed balance.
"""

import math

import numpy as np
from scipy import sparse

from analysis.theory.solvers.base import EPSILON, ChainSolver, OutOfReach, Relaxation
from kmc.arrays import Array, Sparse
from kmc.core.conditions import Condition

_TERMS = 16  # of a series in x ≤ 1/2
_NEGLIGIBLE = 1e-150  # products of smaller entries are subnormal, and slow
_MEMORY_BYTES = 6e8
_MAX_STRIDE = 4
_MAX_LEVELS = 900
_COLUMNS = 512


class Powers:
    """The propagators over tick·2^level. If memory is short, only every `stride`-th is kept."""

    def __init__(self, generator: Sparse) -> None:
        size, fastest = generator.shape[0], float(-generator.diagonal().min())
        self.tick = 2.0 ** -math.ceil(math.log2(2 * max(fastest, 1e-290)))
        # exp(W·tick) = exp(−1/2)·exp(hop), and hop has no negative entry.
        hop = generator * self.tick + sparse.eye_array(size) / 2
        self._hop = hop.toarray() if size < 100 or hop.nnz > size**2 / 10 else hop
        self._top = self._within_tick(np.eye(size), np.ones(size))
        self._top /= self._top.sum(axis=0)
        self._kept, self._stride = [self._top], 1
        self.level, self._settled = 0, False

    def _within_tick(self, columns: Array, fractions: Array) -> Array:
        total = term = columns
        for order in range(1, _TERMS):
            term = self._hop @ term * (fractions / order)
            total = total + term
        return total * np.exp(-fractions / 2)

    def reach(self, time: float) -> float:
        """Square until `time` is covered or nothing changes any more, and return the earlier."""
        while self.tick * 2.0**self.level < time and not self._settled:
            square = self._top @ self._top
            square[square < _NEGLIGIBLE] = 0
            square /= square.sum(axis=0)
            # On a metastable plateau the small entries still double, so compare them relatively.
            self._settled = bool((np.abs(square - self._top) <= 1e-9 * square + 1e-140).all())
            self._top, self.level = square, self.level + 1
            if self.level % self._stride == 0:
                self._kept.append(square)
            if len(self._kept) * square.nbytes > _MEMORY_BYTES:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
            if self._stride > _MAX_STRIDE or self.level > _MAX_LEVELS:
                self._settled = False
                raise OutOfReach("its time scales span too many decades for its size")
        return min(time, self.tick * 2.0**self.level)

    def apply(self, vector: Array, times: Array) -> Array:
        """The vector at each time, as columns: one product for each digit of time/tick."""
        ticks = np.minimum(times, self.reach(times.max())) / self.tick
        columns = np.repeat(vector[:, None], len(times), axis=1)
        if (ticks % 1).any():
            columns = self._within_tick(columns, ticks % 1)
        radix = 2.0**self._stride
        digits = np.floor(ticks / radix ** np.arange(len(self._kept))[:, None]) % radix
        for place in np.flatnonzero(digits.any(axis=1)):
            for repeat in range(int(digits[place].max())):
                chosen = digits[place] > repeat
                columns[:, chosen] = self._kept[place] @ columns[:, chosen]
        return columns


class _Propagated(Relaxation):
    def __init__(self, powers: Powers, energies: Array, vector: Array) -> None:
        self._powers, self._energies, self._start = powers, energies, vector

    @property
    def span(self) -> tuple[float, float]:
        return self._powers.tick, self._powers.reach(math.inf)

    def measure(self, quantities: Array, times: Array) -> Array:
        batches = np.array_split(times, len(times) // _COLUMNS + 1)
        return np.hstack([quantities @ self._powers.apply(self._start, t) for t in batches])

    def energy(self, times: Array) -> Array:
        return self.measure(self._energies, times)

    def vector(self, time: float) -> Array:
        return self._powers.apply(self._start, np.array([time]))[:, 0]

    def noise(self, time: float) -> float:
        unsigned = self._powers.apply(np.abs(self._start), np.array([time]))[:, 0]
        return EPSILON * (self._powers.level + _TERMS) * float(self._energies @ unsigned)


class SquaringSolver(ChainSolver[Powers]):
    method = "matrix squaring"

    def prepare(self, held: Condition) -> Powers:
        return Powers(self.generator(held))

    def relax(self, held: Condition, vector: Array) -> Relaxation:
        return _Propagated(self.at(held), self.energies, vector)
