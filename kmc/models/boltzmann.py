"""Canonical distributions and their differences, without cancellation."""

import numpy as np

from kmc.arrays import Array


def _log_sum(logs: Array) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def log_distribution(log_weights: Array, energies: Array, T: float) -> Array:
    logs: Array = (log_weights - log_weights.max()) - (energies - energies.min()) / T
    logs -= logs.max()
    return logs - _log_sum(logs)


def distribution(log_weights: Array, energies: Array, T: float) -> Array:
    return np.exp(log_distribution(log_weights, energies, T))


def _centred(energies: Array, p: Array) -> Array:
    relative: Array = energies - energies[p.argmax()]
    return relative - p @ relative


def shift(log_weights: Array, energies: Array, T_a: float, T_b: float) -> Array:
    """p(T_a) − p(T_b). Where the two are close, it comes from the logarithm of their ratio."""
    log_a, log_b = (log_distribution(log_weights, energies, T) for T in (T_a, T_b))
    p_a, p_b, likeliest = np.exp(log_a), np.exp(log_b), log_b.argmax()
    if abs(log_a[likeliest] - log_b[likeliest]) > 1:  # far apart, so nothing cancels
        return np.asarray(p_a - p_b)

    def change(log_ratio: Array, scaled: Array) -> Array:
        """scaled − p_b, where scaled = p_b·exp(log_ratio)."""
        return np.where(log_ratio < 1, p_b * np.expm1(np.minimum(log_ratio, 1)), scaled - p_b)

    # p_a is p_b·exp(tilt), over the sum of those.
    tilt = (T_a - T_b) / (T_a * T_b) * (energies - energies[likeliest])
    log_sum = np.log1p(change(tilt, p_a * (p_b[likeliest] / p_a[likeliest])).sum())
    return change(tilt - log_sum, p_a)


def slope(log_weights: Array, energies: Array, T: float) -> Array:
    """dp/dT"""
    p = distribution(log_weights, energies, T)
    return p * _centred(energies, p) / T**2
