"""How a plan's timeline is stored."""

import numpy as np
import xarray as xr

from analysis.storage.format.draft import Draft, array
from kmc.protocol import Timeline


def write_timeline(draft: Draft, timeline: Timeline) -> None:
    draft.attrs["T0"] = np.nan if timeline.named else timeline.T0
    draft.add("stage_T", "stage", timeline.T)
    draft.add("stage_duration", "stage", timeline.duration)
    if (timeline.rate > 0).any():
        draft.add("stage_rate", "stage", timeline.rate)
    if timeline.key:
        draft.attrs |= {"control": timeline.key, "X0": np.nan if timeline.named else timeline.X0}
        draft.add("stage_X", "stage", timeline.X)


def read_timeline(stored: xr.Dataset, named: str | None) -> Timeline:
    nothing, attrs = np.full(stored.sizes["stage"], np.nan), stored.attrs
    names = "stage_T", "stage_X", "stage_duration", "stage_rate"
    T, X, duration, rate = (array(stored, name) if name in stored else nothing for name in names)
    T0, X0 = float(attrs["T0"]), float(attrs.get("X0", np.nan))
    return Timeline(T0, X0, T, X, duration, rate, attrs.get("control", ""), named)
