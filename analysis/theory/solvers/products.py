"""Chains whose graphs defeat sparse LU, by products with the generator alone.

exp(Wt) is a series in the matrix A = 1 + W/r, for r at least the fastest exit rate. In Chebyshev's
polynomials it takes about 9√(rt) products, and is stable if the spectrum is real, as detailed
balance makes it. In plain powers (uniformisation) it takes rt, and is always stable. One pass gives
the energy in every term, and so at every time.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln, ive, xlogy

from analysis.theory.solvers.base import EPSILON, ChainSolver, OutOfReach, Relaxation
from kmc.arrays import Array, Sparse
from kmc.core.conditions import Condition

_MAX_WORK = 2e10  # entries of the generator that one relaxation may multiply
_MAX_TERMS = 200_000
_MAX_GROWTH = 1e3
_SETTLED = 1e-9  # of the first vector


class _Step(NamedTuple):
    matrix: Sparse  # A
    rate: float  # r


class _Series(Relaxation):
    def __init__(self, step: _Step, energies: Array, vector: Array) -> None:
        self._step, self._energies, self._start = step, energies, vector
        self._size = float(np.abs(vector).sum()) or 1.0
        work = min(_MAX_WORK, len(vector) ** 3 / 4)  # or a dense method is quicker
        self._most = min(int(work / step.matrix.nnz), _MAX_TERMS)
        self._restart(chebyshev=True)

    def _restart(self, chebyshev: bool) -> None:
        self._chebyshev, self._largest = chebyshev, self._size
        # The signs show what is left of the vector where its energy cancels, as at t_w.
        self._probes = np.array([self._energies, np.sign(self._start)])
        self._moments, self._pending = np.empty((0, 2)), self._terms()

    def _terms(self) -> Iterator[Array]:
        matrix, before, term = self._step.matrix, None, self._start
        while True:
            yield term
            product = matrix @ term
            before, term = (
                term,
                product if before is None or not self._chebyshev else 2 * product - before,
            )

    def _needed(self, time: float) -> float:
        x = self._step.rate * time
        return 20 + 9 * math.sqrt(x) + x * (not self._chebyshev)

    def _weights(self, time: float) -> Array:
        x, order = self._step.rate * time, np.arange(int(self._needed(time)))
        if self._chebyshev:
            return np.asarray(np.where(order, 2, 1) * ive(order, x))
        weights = np.exp(xlogy(order, x) - x - gammaln(order + 1))
        return np.asarray(weights / weights.sum())

    def _reach(self, time: float) -> None:
        if self._needed(time) > self._most:
            raise OutOfReach("it relaxes too slowly for a system that is so highly connected")
        found = []
        for term in islice(self._pending, max(int(self._needed(time)) - len(self._moments), 0)):
            found.append(self._probes @ term)
            self._largest = max(self._largest, float(np.abs(term).sum()))
            if self._largest > _MAX_GROWTH * self._size:
                self._restart(chebyshev=False)
                return self._reach(time)
        if found:
            self._moments = np.vstack([self._moments, found])
        return None

    def _sums(self, moments: Array, times: Array) -> Array:
        return np.transpose(
            [(weights := self._weights(t)) @ moments[: len(weights)] for t in times]
        )

    def horizons(self) -> Iterator[float]:
        time = 16 / self._step.rate
        while True:
            yield time
            self._reach(time)
            left = np.abs(self._sums(self._moments, np.array([time / 2, time]))).max(axis=1)
            if (left <= _SETTLED * self._size * np.array([self._energies.max(), 1])).all():
                return
            time *= 2

    @property
    def span(self) -> tuple[float, float]:
        *_, last = self.horizons()
        return self.onset, last

    @property
    def onset(self) -> float:
        return 1 / self._step.rate

    def _limited(self, times: Array) -> Array:
        """Makes the terms that the times need. Past the span, there is nothing left to find."""
        latest = float(times.max())
        if self._needed(latest) > max(2 * len(self._moments), 1000):
            latest = (
                next((latest for end in self.horizons() if end >= latest), None) or self.span[1]
            )
        self._reach(latest)
        return np.minimum(times, latest)

    def energy(self, times: Array) -> Array:
        times = self._limited(times)
        return np.asarray(self._sums(self._moments, times)[0])

    def measure(self, quantities: Array, times: Array) -> Array:
        times = self._limited(times)
        terms = islice(self._terms(), int(self._needed(times.max())))
        return self._sums(np.array([quantities @ term for term in terms]), times)

    def vector(self, time: float) -> Array:
        weights = self._weights(float(self._limited(np.array([time]))[0]))
        return np.asarray(
            sum(weight * term for weight, term in zip(weights, self._terms(), strict=False))
        )

    def noise(self, time: float) -> float:
        """Rounding the diagonal leaks probability at every jump."""
        jumps = min(self._step.rate * time, len(self._moments) ** 2)
        return EPSILON * (30 + jumps / 10) * self._largest * float(self._energies.max())


class ProductSolver(ChainSolver[_Step]):
    method = "products with the generator"

    def prepare(self, held: Condition) -> _Step:
        generator = self.generator(held)
        rate = max(float(-generator.diagonal().min()), 1e-290)
        return _Step((sparse.eye_array(generator.shape[0]) + generator / rate).tocsr(), rate)

    def relax(self, held: Condition, vector: Array) -> Relaxation:
        return _Series(self.at(held), self.energies, vector)
