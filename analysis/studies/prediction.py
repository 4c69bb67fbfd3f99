"""The linear-response hump that a given relaxation function implies."""

import math
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from analysis.records.findings import Predicted, Record, Summary
from analysis.records.provenance import Provenance
from analysis.records.results import Outcome
from analysis.statistics.relaxation import FittedHump, describe, fit_exponentials, thinned
from analysis.studies.normalise import normalise, read_curve
from analysis.theory.search import at, peaks, scan_times
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.protocol import Jumps

_REPLICAS = 100
_RESOLUTION = 5e-3  # a single rate between two of the fit's own can fake a hump this high
_POINTS = 120


class Normalisation(Record):
    initial: float
    final: float
    explanation: str


class PredictionSummary(Summary):
    exact: None
    linear: Predicted
    kmc: None
    x: float
    normalisation: Normalisation | None = None
    fit_rms: float | None = None


@dataclass(frozen=True, eq=False)
class Prediction(Outcome[PredictionSummary]):
    kind: ClassVar[str] = "prediction"
    summary: PredictionSummary


Found = tuple[xr.Dataset, PredictionSummary]


def _stretched(tau: float, beta: float, x: float) -> Found:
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
    s = np.geomspace((s_k or 1) / 1000, max(8 ** (1 / beta), 10 * (s_k or 1)), _POINTS)
    curves = xr.Dataset(
        {"linear": ("s", hump(s) * (beta < 1)), "fit": ("t", np.exp(-(s**beta)))},
        {"s": tau * s, "t": tau * s},
    )
    figures = Predicted(t_w=tau * wait, s_k=s_k and tau * s_k, K_max=at(hump, s_k) if s_k else 0.0)
    warnings = (
        [] if s_k else ["There is no hump: with BETA = 1 the relaxation is a single exponential."]
    )
    return curves, PredictionSummary(exact=None, linear=figures, kmc=None, x=x, warnings=warnings)


def _measured(
    t: Array, values: Array, x: float, initial: float | None, final: float | None
) -> Found:
    curve = normalise(t, values, initial, final)
    t, phi = thinned(curve.t, curve.phi)
    hump = FittedHump.of(fit_exponentials(t, phi, starts_at_one=True), x)
    fitted = hump.phi.phi(t)
    residuals = phi - fitted

    # Wild bootstrap: each point keeps the size of its own residual, and each end its uncertainty.
    source, replicas = np.random.default_rng(0), []
    inflation = math.sqrt(len(t) / max(len(t) - 2 * len(hump.phi.rates), len(t) / 2))
    end_errors = np.array([curve.initial.error, curve.final.error])
    end_errors = np.minimum(end_errors / abs(curve.initial.value - curve.final.value), 0.1)
    for _ in range(_REPLICAS):
        noisy = fitted + inflation * residuals * source.choice((-1, 1), len(t))
        top, bottom = source.normal((1, 0), end_errors)
        fit = fit_exponentials(t, (noisy - bottom) / (top - bottom), starts_at_one=True)
        replicas.append(FittedHump.of(fit, x))
    figures = describe(hump, replicas)

    first, last, warnings = t[t > 0][0], t[-1], list(curve.warnings)
    earliest, latest = min(hump.t_w, hump.s_k), hump.t_w + hump.s_k
    if earliest < first or latest > last:
        warnings.append(
            f"The prediction needs φ from t = {earliest:.3g} to {latest:.3g}, outside the data, "
            f"which run from {first:.3g} to {last:.3g}. It rests on extrapolation."
        )
    misfit, noise = (
        float(np.sqrt(np.mean(residuals**2))),
        float(np.std(np.diff(residuals)) / math.sqrt(2)),
    )
    if misfit > 2 * noise + 1e-3:
        warnings.append(
            f"Non-negative exponentials miss the data by {misfit:.2g}, more than its noise. The "
            "curve may oscillate, be compressed or be normalised wrongly, and the prediction is "
            "then unreliable."
        )
    if hump.K_max < 3 * (figures.K_max_error or 0) or hump.K_max < _RESOLUTION:
        warnings.append("The data are compatible with a single exponential, which gives no hump.")

    centre = hump.s_k or hump.t_w
    s = np.geomspace(centre / 1000, max(last - hump.t_w, 10 * centre), _POINTS)
    spread = np.sqrt(np.mean([(replica(s) - hump(s)) ** 2 for replica in replicas], axis=0))
    curves = xr.Dataset(
        {
            "linear": ("s", hump(s)),
            "linear_error": ("s", spread),
            "data": ("t", phi),
            "fit": ("t", fitted),
            "weight": ("rate", hump.phi.weights),
        },
        {"s": s, "t": t, "rate": hump.phi.rates},
    )
    ends = Normalisation(
        initial=curve.initial.value, final=curve.final.value, explanation=curve.explanation
    )
    return curves, PredictionSummary(
        exact=None,
        linear=figures,
        kmc=None,
        x=x,
        normalisation=ends,
        fit_rms=misfit,
        warnings=warnings,
    )


def predict_hump(
    jumps: Jumps,
    kww: tuple[float, float] | None,
    data: str | PathLike[str] | tuple[ArrayLike, ArrayLike] | None,
    initial: float | None,
    final: float | None,
) -> Prediction:
    if (kww is None) == (data is None):
        raise InputError("give either --kww TAU BETA or --data FILE")
    if not 0 < jumps.x < 1:
        raise InputError("one jump is too small beside the other for float64; change T0 or T1")
    name = "stretched exponential" if kww else "measured relaxation"
    if kww is not None:
        curves, found = _stretched(*kww, jumps.x)
    elif isinstance(data, str | PathLike):
        t, values, warnings = read_curve(Path(data))
        curves, found = _measured(t, values, jumps.x, initial, final)
        name, found = (
            Path(data).name,
            found.model_copy(update={"warnings": warnings + found.warnings}),
        )
    else:
        assert data is not None
        t, values = np.asarray(data[0], float), np.asarray(data[1], float)
        curves, found = _measured(t, values, jumps.x, initial, final)
    given = {"kww": kww, "initial": initial, "final": final}
    settings = {
        "protocol": jumps.model_dump(exclude_none=True),
        "relaxation": {key: value for key, value in given.items() if value is not None},
    }
    return Prediction(Provenance(name, settings), found, curves)
