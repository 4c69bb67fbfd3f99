"""Does a simulated curve agree with a predicted one?

The statistic is Q = Σ z², over the marks' standardised residuals. They share trajectories, so Q is
not chi-square: it is a sum of chi-squares weighted by the eigenvalues of their correlation matrix.
That matrix is nearly singular for a smooth curve, and this test never has to invert it.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from analysis.records.findings import Verdict
from kmc.arrays import Array

SIGNIFICANCE = 0.05
TOLERANCE = 0.05  # the relative error of linear response that is safe, by default


def weighted_chi_square_tail(weights: Array, value: float) -> float:
    """P(Σ weight·χ²₁ > value), by the saddle-point formula of Barndorff-Nielsen."""
    weights, value = weights / weights.max(), value / weights.max()
    if value < 1e-9:
        return 1.0
    if value > 1e4 + 10 * weights.sum():
        return 0.0
    if abs(value / weights.sum() - 1) < 1e-4:  # the formula is 0/0 at the mean
        value = weights.sum() * (1 + 1e-4)
    point = brentq(
        lambda z: (weights / (1 - 2 * z * weights)).sum() - value,
        -len(weights) / value,
        0.5 - 0.25 / (value + 1),
        xtol=1e-15,
    )
    cumulant = -np.log1p(-2 * point * weights).sum() / 2
    w = math.copysign(math.sqrt(2 * (point * value - cumulant)), point)
    v = point * math.sqrt(2 * ((weights / (1 - 2 * point * weights)) ** 2).sum())
    return float(ndtr(-w - math.log(v / w) / w))


def p_value(residuals: Array, errors: Array, scatter: Array) -> float:
    """`scatter` is a matrix S, [row, mark], with SᵀS in proportion to the residuals' covariance."""
    correlated = scatter / np.linalg.norm(scatter, axis=0)
    weights = np.linalg.svd(correlated, compute_uv=False) ** 2
    return weighted_chi_square_tail(weights, float(((residuals / errors) ** 2).sum()))


def verdict(p: float | None, resolved: bool) -> Verdict:
    """Agreement counts only if the simulation could have seen the signal."""
    if p is not None and p < SIGNIFICANCE:
        return "disagrees"
    return "agrees" if p is not None and resolved else "too noisy to tell"
