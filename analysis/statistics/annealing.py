"""Draws from a posterior on the unit cube, by sequential Monte Carlo."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from kmc.arrays import Array, Indices

_KEPT = 0.5  # of the particles' effective number, in each step
_MAX_STEPS = 80


class Posterior(NamedTuple):
    points: Array  # [particle, dimension]
    log_likelihood: Array


def resampled(weights: Array, count: int) -> Indices:
    """Evenly, so that each gets its share to within one."""
    return np.asarray(np.cumsum(weights)[:-1].searchsorted((np.arange(count) + 0.5) / count))


def _step(log_likelihood: Array, most: float) -> float:
    def spare(step: float) -> float:
        return float(
            1 / (softmax(step * log_likelihood) ** 2).mean() / len(log_likelihood) ** 2 - _KEPT
        )

    return most if spare(most) >= 0 else float(brentq(spare, 0, most, xtol=1e-9, rtol=1e-2))


def anneal(
    log_likelihood: Callable[[Array], Array], shape: tuple[int, int], source: np.random.Generator
) -> Posterior:
    """The prior is uniform. The likelihood's power rises from 0 to 1, and between its steps each
    particle moves along the difference of two others, which follows a thin ridge."""
    points, (count, dimensions) = source.random(shape), shape
    values, power = log_likelihood(points), 0.0
    for steps in range(_MAX_STEPS, 0, -1):
        step = _step(values, 1 - power) if steps > 1 else 1 - power
        kept, power = resampled(softmax(step * values), count), power + step
        points, values = points[kept], values[kept]
        for _ in range(dimensions + 3):
            a, b = source.integers(count, size=(2, count))
            stride = 10 ** source.uniform(-1.5, 0.1, (count, 1))
            tried = points + stride * (points[a] - points[b]) + source.normal(0, 1e-6, shape)
            inside = np.flatnonzero(((tried > 0) & (tried < 1)).all(axis=1))
            found = log_likelihood(tried[inside])
            better = power * (found - values[inside]) > -source.standard_exponential(len(inside))
            points[inside[better]], values[inside[better]] = tried[inside[better]], found[better]
        if power >= 1 - 1e-12:
            break
    return Posterior(points, values)
