"""Solutions as sums of exponentials: from a model's closed form, or from float64 eigenvectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy import linalg, sparse

from analysis.theory.solvers.base import (
    EPSILON,
    ChainSolver,
    OutOfReach,
    Relaxation,
    Solver,
    Vector,
)
from kmc.arrays import Array, Sparse
from kmc.core.conditions import Condition, States
from kmc.core.equations import ClosedForm

_CELLS = 2**22  # exponentials held in memory at once
_E_FOLDS = 750  # after which a mode underflows
_FROZEN = 1e-297  # a lower rate does nothing in any time
_MANY_MODES = 10_000  # more are condensed
_PANEL, _NODES = 0.25, chebyshev.chebpts1(13)  # in ln rate; they interpolate to the last digit
_CONDENSING_ERROR = 100 * EPSILON  # of the amplitudes' total size, from adding up so many


def _condensed(rates: Array, amplitudes: Array) -> tuple[Array, Array]:
    """Far fewer modes with the same sum at all times. exp(−rate·t) is smooth in ln rate, so each
    mode is shared out among the Chebyshev nodes of its panel, as interpolation would weigh them."""
    moving = rates > _FROZEN
    panel, place = np.divmod(np.log(rates[moving]), _PANEL)
    first, x = panel.min(initial=0), 2 * place / _PANEL - 1
    index = (panel - first).astype(np.int64)
    term, following, moments = amplitudes[moving], amplitudes[moving] * x, []
    for _ in _NODES:
        moments.append(np.bincount(index, term))
        term, following = following, 2 * x * following - term
    used = np.flatnonzero(np.bincount(index))
    shares = np.linalg.solve(
        chebyshev.chebvander(_NODES, len(_NODES) - 1).T, np.array(moments)[:, used]
    )
    nodes = np.exp(_PANEL * (first + used + (_NODES[:, None] + 1) / 2))
    return np.append(nodes, 0), np.append(shares, amplitudes[~moving].sum())


@dataclass(frozen=True)
class Exponentials(Relaxation):
    """E(t) = Σ amplitude·exp(−rate·t). Without detailed balance, terms come in complex pairs."""

    rates: NDArray[Any]
    amplitudes: NDArray[Any]
    # The vector at a time, or its change since time 0.
    rebuild: Callable[[float, bool], Vector]
    method_error: float = 0.0

    @property
    def span(self) -> tuple[float, float]:
        moving = self.rates[self.rates.real > _FROZEN]
        if not len(moving):
            return 1.0, 1.0
        return 1 / float(np.abs(moving).max()), _E_FOLDS / float(moving.real.min())

    @cached_property
    def _summed(self) -> tuple[NDArray[Any], NDArray[Any], float]:
        """The rates and amplitudes that are summed, and the error of using those."""
        if len(self.rates) <= _MANY_MODES:
            return self.rates, self.amplitudes, 0.0
        error = _CONDENSING_ERROR * float(np.abs(self.amplitudes).sum())
        return *_condensed(self.rates, self.amplitudes), error

    def _terms(self, times: Array, of: str) -> NDArray[Any]:
        with np.errstate(over="ignore"):
            exponents = np.multiply.outer(times, -self._summed[0])
        exponents[exponents.real < -_E_FOLDS] = -_E_FOLDS
        if of == "energy_change":
            return np.asarray(np.expm1(exponents))
        return np.asarray(np.exp(exponents) * (exponents if of == "log_slope" else 1))

    def _sum(self, times: Array, of: str) -> Array:
        step = max(_CELLS // len(self._summed[0]), 1)
        if len(times) > step:
            return np.concatenate(
                [self._sum(times[i : i + step], of) for i in range(0, len(times), step)]
            )
        return np.asarray((self._terms(times, of) @ self._summed[1]).real)

    def energy(self, times: Array) -> Array:
        return self._sum(times, "energy")

    def energy_change(self, times: Array) -> Array:
        return self._sum(times, "energy_change")

    def log_slope(self, times: Array) -> Array:
        return self._sum(times, "log_slope")

    def vector(self, time: float) -> Vector:
        return self.rebuild(time, False)

    def vector_change(self, time: float) -> Vector:
        return self.rebuild(time, True)

    def noise(self, time: float) -> float:
        return self.method_error + self._summed[2]

    def rounding(self, time: float, of: str) -> float:
        terms = self._terms(np.array([time]), of) * self._summed[1]
        return 8 * EPSILON * float(np.abs(terms).sum())


def _expand(
    rates: NDArray[Any], modes: NDArray[Any] | None, weights: NDArray[Any]
) -> Callable[[float, bool], Array]:
    def rebuild(time: float, change: bool) -> Array:
        with np.errstate(over="ignore"):
            evolved = weights * (np.expm1 if change else np.exp)(-rates * time)
        return np.asarray((evolved if modes is None else modes @ evolved).real)

    return rebuild


class ClosedFormSolver(Solver[tuple[Array, Any]]):
    method = "closed form"
    gives_modes = True

    def __init__(self, forms: States[ClosedForm], values: Array | None = None) -> None:
        """With `values` for the coordinates, it follows those in place of the energy."""
        super().__init__(forms)
        self._forms, self._values = forms, forms.last.energy if values is None else values

    def prepare(self, held: Condition) -> tuple[Array, Any]:
        return self._forms.of(held).modes(held.T)

    def relax(self, held: Condition, vector: Array) -> Exponentials:
        rates, modes = self.at(held)
        if modes is None:  # vectors are then sums of like terms, which round
            amplitudes = self._values * vector
            error = 4 * EPSILON * float(np.abs(amplitudes).sum())
            return Exponentials(rates, amplitudes, _expand(rates, None, vector), error)
        weights = vector @ modes
        return Exponentials(rates, self._values @ modes * weights, _expand(rates, modes, weights))

    def generator(self, held: Condition) -> Sparse:
        rates, modes = self.prepare(held)
        decay = sparse.diags_array(-rates, format="csr")
        return decay if modes is None else sparse.csr_array(modes @ decay @ modes.T)

    def dense_generator(self, held: Condition) -> Array:
        rates, modes = self.prepare(held)
        return np.diag(-rates) if modes is None else np.asarray(modes @ np.diag(-rates) @ modes.T)

    def energy(self, vector: Array) -> float:
        return float(self._values @ vector)


class _Eigensystem(NamedTuple):
    rates: NDArray[Any]
    left: NDArray[Any]
    right: NDArray[Any]
    relative_error: float


class EigenSolver(ChainSolver[_Eigensystem]):
    """Fast, but every rate is uncertain by eps times the largest, so stiffness defeats it."""

    method = "eigenvectors"
    gives_modes = True

    def prepare(self, held: Condition) -> _Eigensystem:
        p, generator = self.chains.equilibrium(held), self.generator(held).toarray()
        if p.min() < 1e-280:
            raise OutOfReach("some states have no weight in equilibrium")
        root = np.sqrt(p)
        balanced = -generator * root / root[:, None]
        if not self.chains.is_driven():
            rates, right = linalg.eigh((balanced + balanced.T) / 2, driver="evd")
            left, condition = right.T, 1.0
        else:
            rates, right = linalg.eig(balanced)
            order = rates.real.argsort()
            rates, right = rates[order], right[:, order]
            left = linalg.pinv(right)
            condition = float(np.linalg.cond(right))
        error = 2 * EPSILON * condition * float(np.abs(rates).max())
        if not rates[1].real > 10 * error:
            raise OutOfReach("the slowest rate is lost in the rounding of the fastest")
        relative = error / rates[1].real + EPSILON * condition * len(p) ** 0.5
        # A decaying mode has no mass. In the cold, huge weights would magnify its rounding.
        modes = right[:, 1:] * root[:, None]
        modes -= np.outer(p, modes.sum(axis=0))
        return _Eigensystem(rates[1:], left[1:] / root, modes, relative)

    def relax(self, held: Condition, vector: Array) -> Exponentials:
        rates, left, right, relative_error = self.at(held)
        weights, energies = left @ vector, self.energies @ right
        error = relative_error * float(np.linalg.norm(weights) * np.linalg.norm(energies))
        return Exponentials(rates, energies * weights, _expand(rates, right, weights), error)
