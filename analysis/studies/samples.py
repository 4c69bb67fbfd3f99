"""The average over disorder, in a sweep over model.seed."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from analysis.store.findings import FIGURES, Figures, Measured, RunSummary

SEED = "model.seed"
AVERAGES = ("mean", "mean_error", "spread", "thermal_error")  # each figure has all of these
_STANDARD_ERRORS = 2 * 1.96  # in a 95% interval


def _with_errors(figures: Figures | None, is_solved: bool) -> list[Sequence[float | None]]:
    """The top of a curve that is only noise is biased, unless the theory said where to read it."""
    if figures is None or (isinstance(figures, Measured) and not (figures.resolved or is_solved)):
        return [(None,) * 3] * 2
    of_t_w, of_s_k, of_K_max = (error or 0.0 for error in figures.errors)
    if isinstance(figures, Measured) and figures.s_k_interval:
        of_s_k = float(np.diff(np.array(figures.s_k_interval, float))[0]) / _STANDARD_ERRORS
    return [figures.values, (of_t_w, of_s_k, of_K_max)]


def over_samples(runs: Sequence[RunSummary], status: xr.DataArray) -> xr.Dataset:
    """Each figure's mean over the samples that were run, and their spread: the standard deviation
    of their values, less the part that their own errors explain. A figure that one of them lacks
    has neither."""
    found = [[_with_errors(each, bool(run.exact)) for each in run.by_method] for run in runs]
    shaped = np.reshape(np.array(found, float), (*status.shape, 3, 2, len(FIGURES)))
    both = xr.DataArray(shaped, dims=(*status.dims, "by", "part", "figure"))
    is_run = (status == "done").drop_vars(status.coords)
    values, errors = (both[..., part, :].where(is_run, 0) for part in range(2))
    count = is_run.sum(SEED)

    def total(each: xr.DataArray) -> xr.DataArray:
        return each.where(is_run, 0).sum(SEED, skipna=False)

    mean, thermal = (total(each) / count.where(count > 0) for each in (values, errors**2))
    variance = total((values - mean) ** 2) / (count - 1).where(count > 1)
    squares = variance / count, (variance - thermal).clip(0), thermal
    averages = dict(zip(AVERAGES, [mean, *(each**0.5 for each in squares)], strict=True))
    variables = {
        f"{figure}_{name}": each[..., index]
        for index, figure in enumerate(FIGURES)
        for name, each in averages.items()
    }
    return xr.Dataset(variables | {"samples": count})
