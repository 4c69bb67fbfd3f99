"""The paper's formulas for the two-level system (Prados and Brey, sections 5 and 6)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from analysis.theory.linear import Modes
from kmc.arrays import Array
from kmc.core.history import checked_temperature
from kmc.errors import InputError
from kmc.models.two_level.tls import TLS


class TwoLevelTheory:
    """Linear response of a TLS with two equally likely barriers, at the temperature T."""

    def __init__(self, model: TLS, T: float) -> None:
        form = model.equations_part.closed_form
        if form is None or model.chances[0] != model.chances[1]:
            raise InputError("these formulas need two equally likely barriers; use modes()")
        self._model, self._T = model, checked_temperature(T)
        self._rates, vectors = form.modes(T)
        assert vectors is not None
        self._mean, self._contrast = vectors

    @property
    def eigenvalues(self) -> Array:
        """λ1, λ2 and λ3 = 2γ."""
        return np.append(self._rates, 2 * self._model.gamma)

    @property
    def eigenvectors(self) -> Array:
        """ψ1, ψ2 and ψ3 as rows, over `model.state_names`, with Σ ψ²/p_eq = 1."""
        p = self._model.equilibrium(self._T)
        by_barrier = np.transpose([self._mean + self._contrast, self._mean - self._contrast])
        carrying = np.kron(by_barrier, [-1, 1]) * math.sqrt(p[0] * p[1])
        return np.vstack([carrying, p * [1, 1, -1, -1]])

    @property
    def modes(self) -> Modes:
        """λ1 and λ2 with their weights b1 and b2."""
        return Modes(self._rates, self._mean**2)

    def K0(self, t_w: float) -> float:
        """The hump's dependence on the wait: K* = K0(t_w)·K1(s)."""
        weights, rates = self._mean**2, self._rates
        if t_w == 0:
            return float(weights.prod() * (rates[1] - rates[0]) / (weights @ rates))
        return float(weights.prod() * self.K1(t_w) / -(weights @ np.expm1(-rates * t_w)))

    def K1(self, s: ArrayLike) -> Array:
        """exp(−λ1 s) − exp(−λ2 s)"""
        (slow, fast), times = self._rates, np.asarray(s, float)
        return np.asarray(-np.exp(-slow * times) * np.expm1((slow - fast) * times))

    @property
    def s_k(self) -> float:
        """ln(λ2/λ1)/(λ2 − λ1)"""
        slow, fast = self._rates
        return float(math.log1p((fast - slow) / slow) / (fast - slow) if fast > slow else 1 / slow)

    def K_max(self, t_w: float) -> float:
        return self.K0(t_w) * float(self.K1(self.s_k))

    @property
    def fast_limit(self) -> Modes:
        """The modes for γ ≫ δ(1 + ρ): one level behind an average barrier, and a trace of a fast
        mode."""
        k, gamma = self._model.relaxation_rates(self._T), self._model.gamma
        if not gamma:
            raise InputError("static disorder has no fast limit; give model.gamma")
        trace = (np.ptp(k) / (4 * gamma)) ** 2
        return Modes(k.mean() + np.array([0, 2 * gamma]), np.array([1 - trace, trace]))

    @property
    def static_limit(self) -> Modes:
        """The modes for γ ≪ δ(1 + ρ), where the two populations are independent."""
        return Modes(np.sort(self._model.relaxation_rates(self._T)), np.array([0.5, 0.5]))
