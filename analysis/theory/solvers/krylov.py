"""Large sparse chains, by the shift-and-invert Arnoldi method.

Time is cut into windows, each about thirty times as long as all before it. A window costs one
sparse LU and a few dozen solves however long it is, and the next begins where it ends.
"""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from analysis.theory.solvers.base import (
    EPSILON,
    ChainSolver,
    OutOfReach,
    Relaxation,
    within_float64,
)
from kmc.arrays import Array, Sparse
from kmc.core.conditions import Condition
from kmc.core.stationary import factorisable
from kmc.errors import InputError

_GROWTH = 30
_TOLERANCE = 1e-11  # relative to the first vector
_DIMENSIONS = range(10, 81, 5)
_MAX_BYTES = 1.2e9
_MAX_WINDOWS = 200
_CHECKS = np.geomspace(1 / 256, 1, 9)


class _Projection:
    """exp(Wt) e₁ in an Arnoldi basis, where `hessenberg` stands for (1 − pole·W)⁻¹."""

    def __init__(self, hessenberg: Array, pole: float) -> None:
        values, modes = linalg.eig(hessenberg)
        self._size, self._generator = len(values), None
        if np.linalg.cond(modes) < 1e4:
            self._rates = (1 / values - 1) / pole
            self._modes = modes * np.linalg.solve(modes, np.eye(self._size)[0])
        else:  # a drift makes the modes nearly parallel
            self._generator = (np.eye(self._size) - np.linalg.pinv(hessenberg)) / pole

    def __call__(self, times: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # an unconverged basis may blow up
            if self._generator is not None:
                return np.asarray(linalg.expm(times[:, None, None] * self._generator)[:, :, 0].T)
            return np.asarray((self._modes @ np.exp(-np.outer(self._rates, times))).real)


@dataclass(frozen=True)
class _Window:
    start: float
    end: float
    basis: Array  # [dimension, state]
    projection: _Projection
    error: float  # in the energy, since time 0

    def coefficients(self, times: Array) -> Array:
        return self.projection(np.minimum(times, self.end) - self.start)


class _Windowed(Relaxation):
    def __init__(self, generator: Sparse, p: Array | None, energies: Array, vector: Array) -> None:
        self._generator, self._p, self._energies = generator, p, energies
        self._mass, self._scale = float(vector.sum()), float(np.abs(vector).sum())
        self._fastest = max(float(-generator.diagonal().min()), 1e-290)
        self._windows: list[_Window] = []
        self._projected_energy: list[Array] = []
        self._latest, self._length, self._settled = vector, _GROWTH / self._fastest, False
        self._extend()

    @within_float64()
    def _extend(self) -> None:
        windows, vector, size = self._windows, self._latest, len(self._latest)
        if len(windows) == _MAX_WINDOWS or sum(w.basis.nbytes for w in windows) > _MAX_BYTES:
            raise OutOfReach("the Krylov method converges too slowly")
        start, inherited = (windows[-1].end, windows[-1].error) if windows else (0.0, 0.0)
        pole = self._length / 16
        matrix = (sparse.eye_array(size) - pole * self._generator).tocsc()
        try:  # the matrix is diagonally dominant, so it needs no pivoting
            options = {"SymmetricMode": True}
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        except RuntimeError:
            raise OutOfReach("it is too stiff for sparse LU in float64") from None

        # Weighting by 1/p makes W nearly symmetric; adding |vector| keeps the weights moderate.
        settled = np.full(size, 1 / size) if self._p is None else self._p
        root = np.sqrt(settled + np.abs(vector) / (np.abs(vector).sum() or 1) + 1e-30)
        norm = float(np.linalg.norm(vector / root)) or 1.0
        basis = np.zeros((_DIMENSIONS[-1] + 1, size))
        hessenberg = np.zeros((len(basis), len(basis)))
        basis[0] = vector / root / norm if vector.any() else root / np.linalg.norm(root)
        checks, previous = self._length * _CHECKS, np.zeros((len(basis), len(_CHECKS)))
        for dimension in range(1, len(basis)):
            new = factors.solve(basis[dimension - 1] * root) / root
            for _ in range(2):
                overlaps = basis[:dimension] @ new
                new -= overlaps @ basis[:dimension]
                hessenberg[:dimension, dimension - 1] += overlaps
            hessenberg[dimension, dimension - 1] = rest = np.linalg.norm(new)
            if not np.isfinite(rest):  # sparse LU overflows without a word
                raise FloatingPointError
            if rest < 1e-14 or dimension in _DIMENSIONS:
                projection = _Projection(hessenberg[:dimension, :dimension], pole)
                current = projection(checks)
                with np.errstate(over="ignore", invalid="ignore"):
                    change = np.linalg.norm(current - previous[:dimension], axis=0) * norm
                change = np.zeros_like(change) if rest < 1e-14 else change
                good = np.logical_and.accumulate(change <= _TOLERANCE * self._scale)
                previous[:dimension] = current
                if good.all():
                    break
            basis[dimension] = new / rest
        if not good.any():
            self._length *= _CHECKS[0]
            if self._length * self._fastest < 1e-3:
                raise OutOfReach("the Krylov method does not converge")
            return self._extend()

        length = float(checks[good][-1])
        basis = basis[:dimension] * (root * (norm if vector.any() else 0.0))
        # Rounding the diagonal of W leaks probability in proportion to the traffic.
        traffic = float(np.abs(factors.solve(vector)) @ -self._generator.diagonal())
        leak = EPSILON * (traffic * length + self._scale)
        error = (float(change[good].max()) + leak) * float(np.linalg.norm(self._energies * root))
        windows.append(_Window(start, start + length, basis, projection, inherited + error))
        self._projected_energy.append(basis @ self._energies)

        self._latest = current[:, good][:, -1] @ basis
        self._length = _GROWTH * (start + length) if good.all() else 2 * length
        if self._p is not None:
            self._latest += (self._mass - self._latest.sum()) * self._p
            left = np.abs(self._latest - self._mass * self._p).sum()
            self._settled = left <= 10 * _TOLERANCE * self._scale
        return None

    def _window_at(self, time: float) -> int:
        while self._windows[-1].end < time and not self._settled:
            self._extend()
        return min(bisect_left(self._windows, time, key=lambda w: w.end), len(self._windows) - 1)

    @property
    def span(self) -> tuple[float, float]:
        return 1 / self._fastest, self._windows[self._window_at(np.inf)].end

    def _collect(self, times: Array, quantities: Array | None) -> Array:
        owner = np.array([self._window_at(time) for time in times])
        values = np.empty((1 if quantities is None else len(quantities), len(times)))
        for index in np.unique(owner):
            window, inside = self._windows[index], owner == index
            rows = (
                self._projected_energy[index] if quantities is None else quantities @ window.basis.T
            )
            values[:, inside] = rows @ window.coefficients(times[inside])
        return values

    def measure(self, quantities: Array, times: Array) -> Array:
        return self._collect(times, quantities)

    def energy(self, times: Array) -> Array:
        return np.asarray(self._collect(times, None)[0])

    def vector(self, time: float) -> Array:
        window = self._windows[self._window_at(time)]
        return np.asarray(window.coefficients(np.array([time]))[:, 0] @ window.basis)

    def noise(self, time: float) -> float:
        return self._windows[self._window_at(time)].error


class KrylovSolver(ChainSolver[tuple[Sparse, Array | None]]):
    method = "sparse Krylov"

    def prepare(self, held: Condition) -> tuple[Sparse, Array | None]:
        if not factorisable(self.rates(held)):
            raise OutOfReach("it is too highly connected for sparse LU")
        try:
            return self.generator(held), self.chains.equilibrium(held)
        except InputError:  # no unique stationary state, which a run from `start` does not need
            return self.generator(held), None

    def relax(self, held: Condition, vector: Array) -> Relaxation:
        return _Windowed(*self.at(held), self.energies, vector)
