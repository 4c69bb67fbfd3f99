"""Interpolate between waiting times to the one at which K*(0) is zero."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from analysis.experiment.statistics.samples import Obstacle, Samples
from kmc.arrays import Array

_FINE = np.linspace(-1.2, 1.2, 2401)  # in units of the bracket's half-width
_CLEAR = 4  # errors, by which K*(0) must fall across the bracket
_MAX_BIAS = 0.03
_NOISY = Obstacle("the samples are too noisy to locate t_w")
_OTHER_WAIT = "change a jump, or give protocol.waiting_time"


class Crossing(NamedTuple):
    t_w: float
    t_w_error: float | None  # None if the samples do not locate it
    obstacle: Obstacle | None  # why not
    weights: Array  # [fork]
    curve: Samples  # at t_w, with the noise of t_w in it
    bias: float  # what interpolating may add, relative to the curve's height
    # [s]: the share of an error in the zero that reaches the curve. The rest only moves t_w.
    leverage: Array


def _weights(nodes: Array, degree: int, at: float | Array, derivative: int = 0) -> Array:
    """What each node's value contributes to the least-squares polynomial."""
    fit = polynomial.polyfit(nodes, np.eye(len(nodes)), degree)
    return np.asarray(polynomial.polyval(at, polynomial.polyder(fit, derivative)))


def cross(forks: Array, starts: Samples, curves: Samples, offset: float = 0.0) -> Crossing:
    """`starts` is K*(0) at each fork, and `curves` holds each fork's curve in turn. The zero of
    them all may be off by `offset`."""
    by_fork = curves.sums.reshape(len(curves.counts), len(forks), -1)
    whole = np.ones(by_fork.shape[2])
    if len(forks) == 1:
        return Crossing(float(forks[0]), None, None, np.ones(1), curves, 0.0, whole)
    centre, width = np.log(forks[[0, -1]]).mean(), math.log(forks[-1] / forks[0]) / 2
    nodes, degree = (np.log(forks) - centre) / width, len(forks) - 1

    steps = curves[: by_fork.shape[2]].rare_steps
    bracket = f"from t = {forks[0]:.4g} to {forks[-1]:.4g}"

    def failed(obstacle: Obstacle) -> Crossing:
        weights = _weights(nodes, degree, 0.0)
        return Crossing(
            math.exp(centre),
            None,
            obstacle,
            weights,
            curves.holding(weights @ by_fork, steps),
            0.0,
            whole,
        )

    trend = starts @ _weights(nodes, 1, 0.0, 1)
    if not trend.mean[0] < -_CLEAR * trend.error[0]:
        return failed(_NOISY)
    values = starts.mean @ _weights(nodes, degree, _FINE)
    falls = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
    if not len(falls):
        if np.abs(starts.mean).min() < _CLEAR * starts.error.max():
            return failed(_NOISY)
        return failed(
            Obstacle(f"t_w lies outside the pilots' bracket, {bracket}", _OTHER_WAIT, True)
        )
    before = falls[0]
    place = float(np.interp(0, values[[before + 1, before]], _FINE[[before + 1, before]]))

    # The value comes from the polynomial through every fork. Slopes only carry errors, and a
    # parabola gives steadier ones.
    weights, slopes = _weights(nodes, degree, place), _weights(nodes, 2, place, 1)
    miss, slope = starts @ weights, starts @ slopes
    if not (miss.trusted[0] and slope.mean[0] < -_CLEAR * slope.error[0]):
        return failed(_NOISY)
    response = slopes @ by_fork.sum(axis=0) / curves.count / slope.mean[0]
    curve = curves.holding(weights @ by_fork - miss.sums * response, steps)

    # Lagrange's remainder, if each derivative in ln t is `pace` times the one before.
    bend = starts @ _weights(nodes, 2, place, 2)
    pace = 1 + max(abs(bend.mean[0]) - 2 * bend.error[0], 0) / abs(slope.mean[0]) / width
    gaps = max(abs(np.prod(place - nodes)), abs(np.prod(nodes)))
    bias = gaps * width ** len(forks) * pace**degree / math.factorial(len(forks))
    if bias > _MAX_BIAS:
        return failed(Obstacle(f"the mean lingers near its target {bracket}", _OTHER_WAIT, True))
    # Fieller's interval for a ratio is wider than the slope's own value suggests.
    steepness = math.sqrt(slope.mean[0] ** 2 - (1.96 * slope.error[0]) ** 2) / width
    t_w = math.exp(centre + width * place)
    t_w_error = t_w * math.hypot(miss.error[0] / steepness, offset / steepness, bias)
    return Crossing(t_w, t_w_error, None, weights, curve, bias * pace, np.abs(1 - response))
