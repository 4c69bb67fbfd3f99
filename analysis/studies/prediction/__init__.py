"""The hump that a given relaxation function implies, in linear response and beyond."""

import math
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from analysis.inputs.curves import curve_of, read_curve
from analysis.inputs.units import Temperatures, activation_in_kelvin
from analysis.store.findings import Predicted, Provenance
from analysis.studies.prediction.measured import from_measured
from analysis.studies.prediction.result import (
    POINTS,
    Linear,
    PredictedHump,
    Prediction,
    PredictionSummary,
)
from analysis.studies.prediction.spectrum import spread
from analysis.theory.linear import ReducedTime
from analysis.theory.search import at, peaks, scan_times
from kmc.arrays import Array
from kmc.core.jumps import GivenJumps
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


__all__ = ["Options", "Prediction", "predict_hump"]

_LINEAR = (
    "It assumes jumps so small that the rates are those at T throughout. In a glass, 10 K can "
    "change t_w several times over; --activation and --nonlinearity allow for that."
)


@dataclass(frozen=True, kw_only=True)
class Options:
    kww: tuple[float, float] | None = None
    initial: float | None = None
    final: float | None = None
    time: str | int | None = None
    value: str | int | None = None
    lines: str | None = None
    activation: float | str | None = None
    nonlinearity: float | None = None


def _clock(temperatures: Temperatures, options: Options) -> ReducedTime | None:
    """The reduced time that was asked for."""
    if options.activation is None:
        if options.nonlinearity is not None:
            raise InputError("--nonlinearity needs --activation; give that too")
        return None
    H = activation_in_kelvin(options.activation, temperatures)
    jumps = GivenJumps(T0=temperatures.T0, T1=temperatures.T1, T=temperatures.T)
    X = 1.0 if options.nonlinearity is None else options.nonlinearity
    return ReducedTime(jumps, H, X)


def _in_real_time(found: PredictedHump, clock: ReducedTime) -> PredictedHump:
    """The errors grow from the linear ones as the scatter of the replicas does."""

    def times(each: Linear) -> Array:
        s_k = clock.after(each.hump, np.array([each.s_k]))[0] if each.s_k else np.nan
        return np.array([[each.t_w, each.s_k or np.nan], [clock.wait(each.phi, each.t_w), s_k]])

    linear, own = found.summary.linear, times(found.best)
    t_w, s_k = own[1].tolist()
    changes = {"t_w": t_w, "s_k": s_k if linear.s_k else linear.s_k}
    if found.replicas:
        names = ("t_w_error", "s_k_error") if linear.s_k else ("t_w_error",)
        deviations = np.array(list(map(times, found.replicas))) - own
        before, after = spread(deviations[..., : len(names)])
        errors = np.array(linear.errors[: len(names)]) * after / np.where(before, before, np.nan)
        changes |= dict(zip(names, errors.tolist(), strict=True))
    assumption = (
        f"The reduced time assumes H = {clock.activation:g} K and X = {clock.nonlinearity:g}, and "
        f"that φ is the response to a small jump to T = {clock.jumps.T:g} K."
    )
    summary = {
        "nonlinear": linear.model_copy(update=changes),
        "assumption": assumption,
    }
    arrays = found.arrays.assign(
        nonlinear_s=("s", clock.after(found.best.hump, found.arrays.s.values))
    )
    return found._replace(arrays=arrays, summary=found.summary.model_copy(update=summary))


def predict_hump(
    temperatures: Temperatures,
    data: str | PathLike[str] | tuple[ArrayLike, ArrayLike] | None,
    options: Options,
) -> Prediction:
    if (options.kww is None) == (data is None):
        raise InputError("give either --kww TAU BETA or --data FILE")
    part = options.time, options.value, options.lines
    if not isinstance(data, str | PathLike) and part != (None, None, None):
        raise InputError(
            "--time, --value and --lines choose the lines and columns of a file; remove them"
        )
    clock, name = _clock(temperatures, options), "measured relaxation"
    if options.kww is not None:
        name, found = "stretched exponential", from_stretched(*options.kww, temperatures.x)
    else:
        if isinstance(data, str | PathLike):
            name, curve = Path(data).name, read_curve(Path(data), *part)
        else:
            assert data is not None
            curve = curve_of(np.asarray(data[0], float), np.asarray(data[1], float))
        found = from_measured(curve, temperatures.x, options.initial, options.final)
    found = found._replace(summary=found.summary.model_copy(update={"assumption": _LINEAR}))
    if clock:
        found = _in_real_time(found, clock)

    protocol = {key: getattr(temperatures, key) for key in ("T0", "T1", "T")}
    given = {"data": str(data) if isinstance(data, str | PathLike) else None} | asdict(options)
    settings = {
        "protocol": {key: f"{T!r}K" if temperatures.has_unit else T for key, T in protocol.items()},
        "relaxation": {key: value for key, value in given.items() if value is not None},
    }
    provenance = Provenance(name, settings)
    return Prediction(provenance, found.summary.labelled(provenance), found.arrays)
