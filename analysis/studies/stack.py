"""Many runs side by side in one dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from analysis.statistics.estimates import METHODS
from analysis.storage.netcdf import summary

_CURVES = ("s", "t", "exact", "linear", "kmc", "kmc_error")

Digest = dict[str, Any]


def digest(result: xr.Dataset) -> Digest:
    """What is kept of a run: its summary and its curves, without the sums."""
    return summary(result) | {
        "curves": {n: result[n].values for n in _CURVES if n in result.variables}
    }


def stack(runs: Sequence[Digest], dimensions: Sequence[str], shape: Sequence[int]) -> xr.Dataset:
    """An empty digest stands for a run that is missing. Runs have their own times, so s is a
    variable along `index`, and shorter curves end in NaN."""

    def shaped(values: Any, *inner: str) -> tuple[tuple[str, ...], Any]:
        array = np.asarray(values)
        return (*dimensions, *inner), array.reshape(*shape, *array.shape[1:])

    def of_kmc(name: str, default: Any) -> list[Any]:
        return [(run.get("kmc") or {}).get(name, default) for run in runs]

    variables = {
        name: shaped(
            np.array([[(run.get(m) or {}).get(name) for m in METHODS] for run in runs], float),
            "by",
        )
        for name in ("t_w", "s_k", "K_max")
    }
    variables |= {
        "K_max_error": shaped(np.array(of_kmc("K_max_error", None), float)),
        "resolved": shaped(of_kmc("resolved", False)),
        "trajectories": shaped(of_kmc("trajectories", 0)),
        "estimator": shaped(of_kmc("estimator", "")),
        "seed": shaped(list(map(str, of_kmc("seed", "")))),
    }
    curves = [run.get("curves", {}) for run in runs]
    length = max((len(curve["exact"]) for curve in curves if curve), default=1)
    for name in _CURVES:
        if any(name in curve for curve in curves):
            padded = np.full((len(runs), length), np.nan)
            for row, curve in zip(padded, curves, strict=True):
                row[: len(curve.get(name, ()))] = curve.get(name, ())
            variables[name] = shaped(padded, "index")
    return xr.Dataset(variables, {"by": METHODS})
