"""A measured hump, laid over a result."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from analysis.inputs.curves.humps import MeasuredHump
from analysis.log import warn
from analysis.presentation.labels import SINCE_JUMP, TIME, quantity_axis
from analysis.presentation.page import Picture, Trace
from analysis.presentation.style import (
    DOTS,
    EXACT_NAME,
    GUIDE,
    KMC_NAME,
    LINEAR_NAME,
    PALETTE,
    FigureBase,
    curves,
    known,
    legend,
    time_axis,
)
from kmc.arrays import Array
from kmc.errors import InputError

_MEASURED = {"color": PALETTE[2], "marker": "s", "markersize": 3}


def _at(trace: Trace, curve: Array, times: Array) -> Array:
    """Interpolated in the logarithm of the time, where that is not near 0. NaN beyond the curve."""
    own, first = np.unique(trace.times[np.isfinite(curve)], return_index=True)
    unit = own[own > 0].min()
    places, values = np.arcsinh(own / unit), curve[np.isfinite(curve)][first]
    return np.asarray(CubicSpline(places, values, extrapolate=False)(np.arcsinh(times / unit)))


def _figure(
    trace: Trace, data: MeasuredHump, name: str, residuals: Array, figure: FigureBase
) -> None:
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
    curves(above, trace.times, trace.by_method())
    style = DOTS | _MEASURED
    above.errorbar(*data, label="measured", elinewidth=0.7, zorder=4, **style)
    above.set_ylabel(quantity_axis(trace.shows, trace.unit) if trace.shows else "$K^*$")
    below.plot(data.times, residuals, **style)
    below.axhline(0, **GUIDE)
    summary = f"rms = {np.sqrt(np.nanmean(residuals**2)):.2g}"
    if data.errors is not None:
        below.axhspan(-2, 2, color=PALETTE[0], alpha=0.1, linewidth=0)
        summary = (
            rf"$\chi^2$ = {np.nansum(residuals**2):.3g} for {np.isfinite(residuals).sum()} points"
        )
    below.set_ylabel("residual" if data.errors is None else r"residual/$\sigma$")
    below.set_title(f"measured − {name}: {summary}", size=8)
    time_axis(below, np.append(trace.times, data.times), SINCE_JUMP if trace.hump else TIME)
    legend(above)


def measured_picture(traces: list[Trace], data: MeasuredHump) -> Picture:
    """Residuals are from the exact curve, or else the simulated one, or else the linear one."""
    if len(traces) != 1:
        raise InputError("measurements are laid over one curve; give a single run or prediction")
    (trace,) = traces
    best_first = {EXACT_NAME: trace.exact, KMC_NAME: trace.kmc, LINEAR_NAME: trace.linear}
    for name, curve in best_first.items():
        if curve is None or len(np.unique(trace.times[np.isfinite(curve)])) < 3:
            continue
        if not known(residuals := data.values - _at(trace, curve, data.times)):
            break
        if data.errors is not None:
            own = trace.kmc_error if name == KMC_NAME else None
            residuals /= np.hypot(data.errors, 0 if own is None else _at(trace, own, data.times))
        if outside := np.isnan(residuals).sum():
            warn(
                [f"{outside} measured points lie beyond the result's times, and have no residual."]
            )
        return Picture("", "", "", partial(_figure, trace, data, name, residuals), 4.0, 5.0)
    raise InputError(
        f"the result has no curve at the measured times, {data.times.min():g} to "
        f"{data.times.max():g}; give them in the model's unit, or run it with those as output.times"
    )
