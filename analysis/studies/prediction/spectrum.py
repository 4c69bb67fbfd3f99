"""The spectrum of relaxation times behind a measured curve, as draws from its posterior.

    value(t) = final + Σ w(τ) exp(−t/τ),   with every w(τ) positive.

Detailed balance gives every relaxation this form. The data fix the spectrum only coarsely, and only
where they have times, so a prior supplies the rest: w is a smooth random function of ln τ, which
falls off as a power of τ beyond the data. How smooth, and by what powers, is inferred too.
Precise data that follow a simple shape are taken to go on doing so; see `shapes`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import fdtri, softmax

from analysis.studies.prediction.gauss_newton import LEAST_NOISE, Prior, draw_around, most_probable
from analysis.studies.prediction.readings import Readings
from kmc.arrays import Array

# Simple shapes that a measured curve may follow: one exponential, a stretched one, or a power law.
#
# A shape *holds* if it fits the readings as well as any sum of exponentials does. One exponential
# then means that there is no hump. Any of them tells how the curve goes on beyond the readings, and
# does so the better, the less noise there is in which another shape could hide.
_CONFIDENCE = 0.97  # with which a shape is rejected
_STARTS = 9  # values of τ, from the best of which a fit sets out
_REACH = 14.0  # in ln t: how far beyond the readings a shape's τ may lie, and its spectrum goes
_COARSE_STEP, _FINE_STEP = 0.3, 0.04  # in ln τ: everywhere, and near the shape's own τ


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
    log_tau = np.union1d(np.arange(first - _REACH, last + _REACH, _COARSE_STEP), near)
    t = np.append(0, np.exp(np.arange(first - _REACH / 2, last + _REACH / 2, _COARSE_STEP / 2)))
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


# The prior. Distances are in ln τ. Its constants were chosen on seeds of the survey that its test
# does not use, so that intervals cover in every subgroup.
_TYPICAL_SUM = 0.3  # of the fall: what w adds up to if it has its typical value everywhere
_SCATTER = 4.0  # of ln w about that value, while it stays near it
_EDGE_DIP, _EDGE_WIDTH = 1.5, 2.5  # ln w is typically so much lower, so near to the data's ends
# These are inferred, each between a least and a most.
_SMOOTHNESS = 0.15, 1.5  # the distance over which w is correlated
_EARLY_POWER, _LATE_POWER = (0.3, 4.0), (0.5, 3.0)  # of τ, by which w falls beyond the data
_LATE_REACH = 3.5  # from 0: how far past the last time w goes on before that fall begins

_STEP, _MOST_STEPS = 0.4, 100  # between relaxation times within the data
_OUTER_STEPS = 1.25 ** np.arange(1, 13)  # beyond them, in those steps
_OUTER_WIDTH = 3  # about how much the two tails add to the spectrum's width
_PRIORS, DRAWS = 64, 200
# Priors are weighted by this power of their evidence. Laplace's approximation of it is rough, and
# at its full weight would stake everything on a few of them.
_TEMPERING = 0.5
# The share of the draws that an interval holds. With 0.95, it covers as often on average, but only
# nine times in ten for the shapes that the prior finds unusual, such as two steps.
_HELD = 0.97
# Of the fall. A slow tail or a second step can pass for a simple shape in more noise than the one,
# or if more than the other is still to come after the last reading.
_TELLING_NOISE, _TELLING_REST = 4e-4, 0.05
_SHAPE_DRAWS = 20


class Spectra(NamedTuple):
    """Draws, in the unit of the values."""

    rates: Array  # [mode]
    weights: Array  # [draw, mode]; all have the sign of the fall
    final: Array  # [draw]

    @property
    def initial(self) -> Array:
        return np.asarray(self.final + self.weights.sum(axis=1))

    def values(self, t: Array) -> Array:
        """[draw, time]"""
        return np.asarray(self.final[:, None] + self.weights @ np.exp(-np.outer(self.rates, t)))


def spread(deviations: Array) -> Array:
    """The standard error whose 95% interval holds the draws, along the first axis."""
    return np.asarray(np.nanquantile(np.abs(deviations), _HELD, axis=0) / 1.96)


def _log_times(first: float, last: float, lines: Array) -> Array:
    """A regular grid would blur a sharp line into a false hump, so the likely ones are added."""
    inner = np.linspace(first, last, min(math.ceil((last - first) / _STEP), _MOST_STEPS) + 1)
    outer = np.cumsum(_STEP * _OUTER_STEPS)
    lines = lines[(first < lines) & (lines < last)]
    return np.unique(np.concatenate([first - outer, inner, lines, last + outer]))


def _between(limits: tuple[float, float], share: Array) -> Array:
    """Evenly in the logarithm."""
    return np.asarray(limits[0] * (limits[1] / limits[0]) ** share)


def _priors(log_tau: Array, first: float, last: float, readings: Readings) -> Prior:
    """One for each of some evenly scattered choices of the smoothness, the powers and the reach."""
    from scipy.stats import qmc

    choices = qmc.Sobol(4, seed=0).random(_PRIORS).T[..., None]
    smoothness = _between(_SMOOTHNESS, choices[0])
    early_fall = _between(_EARLY_POWER, choices[1]) * np.maximum(first - log_tau, 0)
    reach = _LATE_REACH * choices[3] ** 2  # mostly short
    late_fall = _between(_LATE_POWER, choices[2]) * np.maximum(log_tau - last - reach, 0)
    depth = np.maximum(np.minimum(log_tau - first, last - log_tau), 0)
    dip = _EDGE_DIP * np.exp(-depth / _EDGE_WIDTH)
    even_share = _TYPICAL_SUM * np.gradient(log_tau) / (last - first + _OUTER_WIDTH)
    typical = even_share * np.exp(-dip - early_fall - late_fall)

    # Beyond the data, w keeps the level that it has at their end. If the value at that end is
    # given, the weight out there is known, and is free to be whatever it must.
    place = log_tau.clip(
        first if readings.initial is None else None, last if readings.final is None else math.inf
    )
    distance = math.sqrt(3) * np.abs(place[:, None] - place) / smoothness[..., None]
    return Prior(typical, _SCATTER**2 * (1 + distance) * np.exp(-distance))  # Matérn's, ν = 3/2


def _towards_a_shape(
    rates: Array, weights: Array, final: Array, readings: Readings, source: np.random.Generator
) -> tuple[Array, Array, Array]:
    """If a simple shape holds, the draws keep only the share `doubt` of their distance from it.
    Both fit the readings, and so does any mixture."""
    fits = (fitted(shape, readings) for shape in (EXPONENTIAL, STRETCHED, POWER_LAW))
    if (fit := next((each for each in fits if each.holds), None)) is None:
        return rates, weights, final
    rest = fit.phi(readings.t[-1:]).item() if readings.final is None else 0.0
    if (doubt := max(readings.noise / _TELLING_NOISE, rest / _TELLING_REST)) >= 1:
        return rates, weights, final
    own_rates, own_weights, own_final = spectra_of(fit, readings, _SHAPE_DRAWS, source)
    which = np.arange(DRAWS) % _SHAPE_DRAWS
    both = np.hstack([doubt * weights, (1 - doubt) * own_weights[which]])
    every = np.append(rates, own_rates)
    used = np.flatnonzero(both.any(axis=0))
    order = used[np.argsort(-every[used])]
    return every[order], both[:, order], doubt * final + (1 - doubt) * own_final[which]


def infer_spectra(readings: Readings) -> Spectra:
    first, last = readings.log_range
    log_tau = _log_times(first, last, -np.log(readings.likely_rates))
    source = np.random.default_rng(0)
    rates, priors = np.exp(-log_tau), _priors(log_tau, first, last, readings)
    problem = readings.whitened(rates)
    best = most_probable(problem, priors)
    shares = softmax(_TEMPERING * best.log_evidence)
    chosen = shares.cumsum()[:-1].searchsorted((np.arange(DRAWS) + 0.5) / DRAWS)
    weights, final = draw_around(problem, priors.taken(chosen), best.taken(chosen), source)
    if readings.noise < _TELLING_NOISE:
        rates, weights, final = _towards_a_shape(rates, weights, final, readings, source)
    return Spectra(rates, readings.span * weights, readings.end + readings.span * final)
