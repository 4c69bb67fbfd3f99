"""One run out of a stack of them."""

import xarray as xr

from analysis.presentation.page import Trace
from analysis.records.results import Thermogram
from kmc.arrays import Array


def stacked_trace(cut: xr.Dataset, label: str, unit: str = "") -> Trace:
    """A hump's simulation is drawn only if it is resolved."""

    def curve(name: str) -> Array | None:
        return cut[name].values if name in cut else None

    hump = "s" in cut
    return Trace(
        label,
        hump,
        cut["s" if hump else "t"].values,
        curve("exact"),
        curve("linear"),
        curve("kmc") if cut.resolved or not hump else None,
        curve("kmc_error"),
        (cut.stage.values, cut.stage_time.values) if "stage" in cut else None,
        Thermogram.within(cut),
        unit,
    )
