"""result.nc: an xarray dataset of plain arrays and text, with a checksum over all of it."""

from __future__ import annotations

import hashlib
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from analysis.store.folder import CHECKPOINT, PILOTS, RESULT, Location, remove, write
from analysis.store.format import FORMAT_VERSION, upgraded
from kmc.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

STORED_NAMES = (RESULT, CHECKPOINT)


class Damaged(InputError):
    """A stored file cannot be read."""


def _checksum(dataset: xr.Dataset) -> str:
    digest = hashlib.sha256(str(dataset.attrs["settings"]).encode())
    for name in sorted(map(str, dataset.variables)):
        if (values := dataset[name].values).dtype.kind in "iuf":
            digest.update(name.encode() + np.nan_to_num(values.astype("<f8")).tobytes())
    return digest.hexdigest()


def save(dataset: xr.Dataset, path: Path) -> None:
    # Built in memory: HDF5 then takes no file locks, which fail on some cluster disks.
    sealed = dataset.assign_attrs(checksum=_checksum(dataset))
    write(path, bytes(sealed.to_netcdf(engine="h5netcdf")))


def save_result(result: xr.Dataset, folder: Path) -> None:
    """The checkpoint and the pilots go only once the result is safe."""
    save(result, folder / RESULT)
    remove(folder / CHECKPOINT)
    remove(folder / PILOTS)


def file_of(path: Location) -> Path:
    """The file that holds the result, given that file or its folder."""
    if not (file := Path(path)).is_dir():
        return file
    return next((file / name for name in STORED_NAMES if (file / name).exists()), file / RESULT)


def load(path: Location) -> xr.Dataset:
    """Open a stored result, given its file or its folder. A killed run gives its checkpoint."""
    import xarray as xr

    file = file_of(path)
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"no result at {file}: {error.strerror}; give a run's folder") from None
    if file.suffix.lower() != ".nc" and not content.startswith((b"CDF", b"\x89HDF")):
        raise InputError(
            f"{file} is not a stored result; give a run's folder. kovacs plot takes a table of "
            "measurements with --data"
        )
    damaged = Damaged(f"{file} is damaged or cut off; restore it from a copy, or run again")
    engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"  # netCDF 3, or 4
    try:
        dataset = xr.load_dataset(io.BytesIO(content), engine=engine)
    except Exception:  # HDF5 fails in many ways
        raise damaged from None
    described = {"settings", "summary"} <= dataset.attrs.keys()
    version = dataset.attrs.get("format_version")
    if not isinstance(version, int | np.integer) or version < 1 or not described:
        raise InputError(f"{file} is not a result of kovacs-kmc: it has no valid format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format_version {version}, and this kovacs-kmc reads up to "
            f"{FORMAT_VERSION}; upgrade it"
        )
    # What a user saved with `to_netcdf` has no checksum.
    if "checksum" in dataset.attrs and dataset.attrs.pop("checksum") != _checksum(dataset):
        raise Damaged(
            f"{file} is damaged, or its numbers were edited; restore it from a copy, or run again"
        )
    return upgraded(dataset)
