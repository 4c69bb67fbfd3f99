"""One run out of a stack of them."""

import xarray as xr

from analysis.presentation.page import Trace
from analysis.records.results import Curves, Thermogram
from kmc.arrays import Array


def stacked_trace(cut: xr.Dataset, label: str, unit: str = "", control: str = "") -> Trace:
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
        control=control,
        X=curve("X"),
    )


def observed_trace(trace: Trace, cut: xr.Dataset, name: str) -> Trace:
    """The same run's curve of an observable."""
    own = cut.sel(observable=name)
    return trace.of_observable(
        name, Curves(*(own[f"observable_{f}"].values for f in Curves._fields))
    )
