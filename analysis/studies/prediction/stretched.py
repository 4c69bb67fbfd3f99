"""The linear-response hump of a stretched exponential."""

import math

import numpy as np
import xarray as xr

from analysis.records.findings import Predicted
from analysis.studies.prediction.result import POINTS, Linear, PredictedHump, PredictionSummary
from analysis.theory.search import at, peaks, scan_times
from kmc.arrays import Array
from kmc.errors import InputError


def from_stretched(tau: float, beta: float, x: float) -> PredictedHump:
    if not 1e-100 <= tau <= 1e100:
        raise InputError(f"--kww: TAU = {tau:g} is not allowed: it should be a positive time")
    if not 0.05 <= beta <= 1:
        raise InputError(f"--kww: BETA = {beta:g} is not allowed: it should be from 0.05 to 1")
    wait = (-math.log(x)) ** (1 / beta)  # times are in units of tau here

    def gain(s: Array) -> Array:
        """ln(φ(s + t_w)/(x φ(s))), with the larger time's power cancelled by hand."""
        small, large = np.minimum(s, wait), np.maximum(s, wait)
        return np.asarray(small**beta - large**beta * np.expm1(beta * np.log1p(small / large)))

    def hump(s: Array) -> Array:
        return np.asarray(-np.exp(-((s + wait) ** beta)) * np.expm1(-gain(s)) / (1 - x))

    def rising(s: Array) -> Array:
        """Has the sign of the slope: ln(x φ′(s)/φ′(s + t_w))."""
        return np.asarray((1 - beta) * np.log1p(wait / s) - gain(s))

    times = scan_times(min(wait, 1) * 1e-12, 40 ** (1 / beta))
    s_k = peaks(times, hump(times), hump, rising)[0] if beta < 1 else None
    s = np.geomspace((s_k or 1) / 1000, max(8 ** (1 / beta), 10 * (s_k or 1)), POINTS)
    curves = xr.Dataset(
        {"linear": ("s", hump(s) * (beta < 1)), "fit": ("t", np.exp(-(s**beta)))},
        {"s": tau * s, "t": tau * s},
    )
    figures = Predicted(t_w=tau * wait, s_k=s_k and tau * s_k, K_max=at(hump, s_k) if s_k else 0.0)
    warnings = (
        [] if s_k else ["There is no hump: with BETA = 1 the relaxation is a single exponential."]
    )
    summary = PredictionSummary(exact=None, linear=figures, kmc=None, x=x, warnings=warnings)
    best = Linear(
        lambda t: np.exp(-((t / tau) ** beta)),
        lambda s: hump(s / tau) * (beta < 1),
        tau * wait,
        figures.s_k,
    )
    return PredictedHump(curves, summary, best)
