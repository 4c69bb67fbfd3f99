"""An ensemble's sums as variables of a dataset, and back."""

import numpy as np
import xarray as xr

from kmc.ensemble.driver import Ensemble
from kmc.ensemble.tally import Tally

# Part 0 holds the whole blocks, and part 1 a last, incomplete one.
_DIMENSIONS = {
    "group_counts": ("part", "group"),
    "group_sums": ("part", "group", "mark"),
    "sums": ("part", "quantity", "mark"),
    "squares": ("part", "quantity", "mark"),
    "events": ("part",),
}


def with_sums(plan: xr.Dataset, ensemble: Ensemble) -> xr.Dataset:
    parts = (ensemble.whole, ensemble.tail)
    variables = {
        name: (dimensions, np.array([getattr(part, name) for part in parts]))
        for name, dimensions in _DIMENSIONS.items()
    }
    return plan.assign(variables).assign_attrs(
        seconds=ensemble.seconds, stopped_by=ensemble.stopped_by
    )


def ensemble_of(result: xr.Dataset) -> Ensemble | None:
    if "sums" not in result:
        return None
    counts, group_sums, sums, squares, events = (result[name].values for name in _DIMENSIONS)
    whole, tail = (
        Tally(counts[i], group_sums[i], sums[i], squares[i], int(events[i])) for i in (0, 1)
    )
    return Ensemble(whole, tail, float(result.attrs["seconds"]), result.attrs["stopped_by"])
