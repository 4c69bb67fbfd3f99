"""The settings that repeat a result."""

from typing import Any

import xarray as xr

from analysis.storage.netcdf import settings_of, summary


def repeating_settings(result: xr.Dataset) -> dict[str, Any]:
    """A run's stopping rules give way to the count at which they stopped it."""
    settings = settings_of(result)
    if result.attrs["kind"] == "run":
        ensemble, kmc = settings["ensemble"], summary(result)["kmc"]
        for rule in ("target_error", "max_seconds"):
            ensemble.pop(rule, None)
        ensemble["trajectories"] = kmc["trajectories"] if kmc else 0
    return settings
