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


def _scaled_minus_itself(log_p: Array, log_factor: Array) -> Array:
    """p·(e^log_factor − 1), also where p underflows and the factor overflows."""
    small = np.exp(log_p) * np.expm1(np.minimum(log_factor, 1))
    return np.where(log_factor < 1, small, np.exp(log_p + log_factor) - np.exp(log_p))


def shift(log_weights: Array, energies: Array, T_a: float, T_b: float) -> Array:
    """p(T_a) − p(T_b)"""
    log_p = log_distribution(log_weights, energies, T_b)
    tilt = (T_a - T_b) / (T_a * T_b) * _centred(energies, np.exp(log_p))
    if _log_sum(log_p + tilt) > 1:  # the two are far apart, so nothing cancels
        return distribution(log_weights, energies, T_a) - np.exp(log_p)
    return _scaled_minus_itself(log_p, tilt - np.log1p(_scaled_minus_itself(log_p, tilt).sum()))


def slope(log_weights: Array, energies: Array, T: float) -> Array:
    """dp/dT"""
    p = distribution(log_weights, energies, T)
    return p * _centred(energies, p) / T**2
