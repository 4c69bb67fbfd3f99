"""Results on disk.

The names here are imported on first use, so that a run shows its answer before xarray is loaded.
"""

from typing import TYPE_CHECKING

from kmc.lazy import lazy_names

if TYPE_CHECKING:
    from analysis.storage.format import (
        from_dataset,
        pilots_from_dataset,
        pilots_to_dataset,
        to_dataset,
    )
    from analysis.storage.netcdf import Damaged, file_of, load, save, save_result

_IN_FORMAT = ("from_dataset", "pilots_from_dataset", "pilots_to_dataset", "to_dataset")
_IN_NETCDF = ("Damaged", "file_of", "load", "save", "save_result")

__all__ = [
    "Damaged",
    "file_of",
    "from_dataset",
    "load",
    "pilots_from_dataset",
    "pilots_to_dataset",
    "save",
    "save_result",
    "to_dataset",
]
__getattr__, __dir__ = lazy_names(
    __name__, dict.fromkeys(_IN_FORMAT, "format") | dict.fromkeys(_IN_NETCDF, "netcdf")
)
