"""The linear-response hump that a given relaxation function implies."""

import math
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from analysis.inputs.sections import Protocol
from analysis.presentation.publish import publish
from analysis.statistics.relaxation import FittedHump, describe, fit_exponentials, thinned
from analysis.storage.folder import Location, claim
from analysis.storage.netcdf import stamp, to_json
from analysis.studies.normalise import normalise, read_curve
from analysis.theory.search import at, peak, scan_times
from kmc.arrays import Array
from kmc.errors import InputError

_REPLICAS = 100
_RESOLUTION = 5e-3  # a single rate between two of the fit's own can fake a hump this high
_POINTS = 120

Found = tuple[xr.Dataset, dict[str, Any]]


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
    s_k = peak(times, hump(times), rising) if beta < 1 else None
    s = np.geomspace((s_k or 1) / 1000, max(8 ** (1 / beta), 10 * (s_k or 1)), _POINTS)
    curves = xr.Dataset(
        {"linear": ("s", hump(s) * (beta < 1)), "fit": ("t", np.exp(-(s**beta)))},
        {"s": tau * s, "t": tau * s},
    )
    figures = {"t_w": tau * wait, "s_k": s_k and tau * s_k, "K_max": at(hump, s_k) if s_k else 0.0}
    warnings = (
        [] if s_k else ["There is no hump: with BETA = 1 the relaxation is a single exponential."]
    )
    return curves, {"linear": figures, "warnings": warnings}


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
    figures: dict[str, Any] = describe(hump, replicas)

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
            "curve may "
            "oscillate, be compressed or be normalised wrongly, and the prediction is then "
            "unreliable."
        )
    if hump.K_max < 3 * figures["K_max_error"] or hump.K_max < _RESOLUTION:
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
    normalisation = {
        "initial": curve.initial.value,
        "final": curve.final.value,
        "explanation": curve.explanation,
    }
    return curves, {
        "linear": figures,
        "normalisation": normalisation,
        "fit_rms": misfit,
        "warnings": warnings,
    }


def predict(
    *,
    T0: float,
    T1: float,
    T: float,
    kww: tuple[float, float] | None = None,
    data: Location | tuple[ArrayLike, ArrayLike] | None = None,
    initial: float | None = None,
    final: float | None = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """The hump for φ = exp(−(t/tau)^beta), given `kww` = (tau, beta), or for a measured curve.

    `data` is a table of times and values, or the two arrays. `initial` and `final` are its values
    at time 0 and in equilibrium, where the curve itself does not show them.
    """
    if (kww is None) == (data is None):
        raise InputError("give either --kww TAU BETA or --data FILE")
    protocol = Protocol(T0=T0, T1=T1, T=T)
    x, given = (T - T1) / (T0 - T1), {"kww": kww, "initial": initial, "final": final}
    if not 0 < x < 1:
        raise InputError("one jump is too small beside the other for float64; change T0 or T1")
    with claim(out, overwrite=overwrite) as folder:
        name = "stretched exponential" if kww else "measured relaxation"
        if kww is not None:
            curves, found = _stretched(*kww, x)
        elif isinstance(data, str | PathLike):
            t, values, warnings = read_curve(Path(data))
            curves, found = _measured(t, values, x, initial, final)
            found["warnings"], name = warnings + found["warnings"], Path(data).name
        else:
            assert data is not None
            curves, found = _measured(
                np.asarray(data[0], float), np.asarray(data[1], float), x, initial, final
            )
        settings = {
            "protocol": protocol.model_dump(exclude_none=True),
            "relaxation": {key: value for key, value in given.items() if value is not None},
        }
        found = {"exact": None, "kmc": None, "x": x} | found
        result = curves.assign_attrs(stamp("prediction", name, settings), summary=to_json(found))
        publish(result, folder)
    return result
