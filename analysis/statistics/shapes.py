"""The shapes by which a relaxation is continued beyond its data. Each runs from 1 to 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kmc.arrays import Array

Window = tuple[float, float]  # the logarithms of the first time after 0, and of the last

# From points u[particle, dimension] of the unit cube, and ln t[particle or 1, time].
Formula = Callable[[Array, Array, Window], Array]

_MARGIN = np.log(100)


class Shape(NamedTuple):
    name: str
    dimensions: int
    formula: Formula


def _scaled(u: Array, log_t: Array, window: Window, outside: float = 0.2) -> Array:
    """ln(t/τ). With the chance `outside`, τ lies before the data, and likewise after them."""
    places = window[0] - _MARGIN, *window, window[1] + _MARGIN
    return np.asarray(log_t - np.interp(u, (0, outside, 1 - outside, 1), places)[:, None])


def _stretching(u: Array, least: float, plain: float) -> Array:
    """β, which is exactly 1 with the chance `plain`."""
    return np.minimum(least + (1 - least) * u / (1 - plain), 1)[:, None]


def _stretched(u: Array, log_t: Array, window: Window) -> Array:
    return np.exp(-np.exp(_stretching(u[:, 1], 0.15, 0.1) * _scaled(u[:, 0], log_t, window)))


def _power_law(u: Array, log_t: Array, window: Window) -> Array:
    """(1 + (t/τ)^β/α)^−α"""
    alpha, beta = 0.15 * 50 ** u[:, 2:], _stretching(u[:, 1], 0.3, 0.6)
    scaled = np.exp(beta * _scaled(u[:, 0], log_t, window))
    return np.asarray(np.exp(-alpha * np.log1p(scaled / alpha)))


def _steps(u: Array, log_t: Array, window: Window, outside: float = 0.15) -> Array:
    """Two stretched exponentials. They are in order of time, so that no fit has a mirror image."""
    early = 1 - np.sqrt(1 - u[:, 0])
    first, second = (
        np.exp(-np.exp(_stretching(beta, 0.3, 0.4) * _scaled(place, log_t, window, outside)))
        for place, beta in ((early, u[:, 2]), (early + (1 - early) * u[:, 1], u[:, 3]))
    )
    return np.asarray(second + (0.05 + 0.9 * u[:, 4:]) * (first - second))


def _steps_within(u: Array, log_t: Array, window: Window) -> Array:
    inset = min(np.log(3), (window[1] - window[0]) / 4)
    return _steps(u, log_t, (window[0] + inset, window[1] - inset), outside=1e-9)


ONE_STEP = Shape("a stretched exponential", 2, _stretched), Shape("a power law", 3, _power_law)
# No data rule out a step beyond them. So one is allowed only if a single step does not fit.
TWO_STEPS_WITHIN = Shape("two stretched exponentials", 5, _steps_within)
TWO_STEPS = TWO_STEPS_WITHIN._replace(formula=_steps)
