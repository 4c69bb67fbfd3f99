"""Simple shapes that a measured curve may follow: one exponential, a stretched one, or a power law.

A shape *holds* if it fits the readings as well as any sum of exponentials does. One exponential
then means that there is no hump. Any of them tells how the curve goes on beyond the readings, and
does so the better, the less noise there is in which another shape could hide.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import fdtri

from analysis.studies.prediction.gauss_newton import LEAST_NOISE
from analysis.studies.prediction.readings import Readings
from kmc.arrays import Array

_CONFIDENCE = 0.97  # with which a shape is rejected
_STARTS = 9  # values of τ, from the best of which a fit sets out
_REACH = 14.0  # in ln t: how far beyond the readings a shape's τ may lie, and its spectrum goes
_STEP, _FINE_STEP = 0.3, 0.04  # in ln τ, of that spectrum: everywhere, and near the shape's own τ


class Shape(NamedTuple):
    """φ(t/τ, exponent), with the least and the most that its exponent may be."""

    phi: Callable[[Array, float], Array]
    exponents: tuple[float, float] | None = None


EXPONENTIAL = Shape(lambda x, _: np.exp(-x))
STRETCHED = Shape(lambda x, beta: np.exp(-(x**beta)), (0.1, 1.0))
POWER_LAW = Shape(lambda x, alpha: np.exp(-alpha * np.log1p(x)), (0.1, 30.0))


class FittedShape(NamedTuple):
    shape: Shape
    parameters: Array  # ln τ, and the exponent if it has one
    noise: float  # of one reading, as a share of the fall
    holds: bool

    def phi(self, t: Array) -> Array:
        return _phi(self.shape, self.parameters, t)


def _phi(shape: Shape, parameters: Array, t: Array) -> Array:
    return shape.phi(t * math.exp(-parameters[0]), parameters[-1])


def _height_and_level(design: Array, data: Array) -> tuple[Array, Array]:
    """The best factors of the two columns, and the residuals."""
    factors = np.asarray(np.linalg.lstsq(design, data)[0], float)
    return factors, data - design @ factors


def _closest(shape: Shape, readings: Readings, noise: Array | float = 0.0) -> tuple[Array, Array]:
    """The parameters that fit best, with that added to the data, and the residuals."""
    first, last = readings.log_range

    def residuals(parameters: Array) -> Array:
        design, data = readings.even_rows(_phi(shape, parameters, readings.t)[:, None])
        return _height_and_level(design, data + noise)[1] / LEAST_NOISE

    limits = [(first - _REACH, last + _REACH), *filter(None, [shape.exponents])]
    exponent = [math.sqrt(math.prod(shape.exponents))] if shape.exponents else []
    starts = [np.array([log_tau, *exponent]) for log_tau in np.linspace(first, last, _STARTS)]
    start = min(starts, key=lambda each: float(np.linalg.norm(residuals(each))))
    found = least_squares(residuals, start, bounds=np.transpose(limits))
    return found.x, found.fun * LEAST_NOISE


def fitted(shape: Shape, readings: Readings) -> FittedShape:
    """By an F test against the closest sum of exponentials, each of which has two parameters."""
    parameters, residuals = _closest(shape, readings)
    least_squares_of_any, lines = readings.closest_sum
    freedom = max(len(residuals) - 2 * lines - 1, 2)
    variance = least_squares_of_any / freedom + LEAST_NOISE**2
    gained = 2 if shape is EXPONENTIAL else max(2 * lines - len(parameters) - 1, 2)
    excess = (residuals @ residuals - least_squares_of_any) / variance
    holds = excess < gained * fdtri(gained, freedom, _CONFIDENCE)
    return FittedShape(shape, parameters, math.sqrt(variance), bool(holds))


def spectra_of(
    fit: FittedShape, readings: Readings, count: int, source: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The shape as sums of exponentials, fitted again under so many draws of the noise: rates,
    weights[draw, rate] and constants[draw], on the scale of `Readings.even_rows`."""
    first, last = readings.log_range
    near = fit.parameters[0] + _FINE_STEP * np.arange(-10, 11)
    log_tau = np.union1d(np.arange(first - _REACH, last + _REACH, _STEP), near)
    t = np.append(0, np.exp(np.arange(first - _REACH / 2, last + _REACH / 2, _STEP / 2)))
    rates, weights, constants = np.exp(-log_tau), [], []
    design = np.exp(-np.outer(t, rates))
    for _ in range(count):
        noise = fit.noise * source.standard_normal(readings.row_count)
        parameters, _ = _closest(fit.shape, readings, noise)
        rows, data = readings.even_rows(_phi(fit.shape, parameters, readings.t)[:, None])
        (height, level), _ = _height_and_level(rows, data + noise)
        weights.append(height * nnls(design, _phi(fit.shape, parameters, t), maxiter=100_000)[0])
        constants.append(level)
    return rates, np.array(weights), np.array(constants)
