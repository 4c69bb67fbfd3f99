"""Results as the public dataset and as its file, and back. Only now is xarray loaded, which takes
a while."""

from __future__ import annotations

import dataclasses
import hashlib
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

import numpy as np

from analysis.store.findings import Summary, to_json, unit_of
from analysis.store.folder import CHECKPOINT, PILOTS, RESULT, Location, remove, write
from analysis.store.layout import (
    RUN,
    Draft,
    draft_of,
    parsed,
    provenance_in,
    read_tallies,
    write_tallies,
)
from analysis.store.results import Outcome, Pilots, Result, Run
from kmc.errors import InputError
from kmc.sampling.driver import Ensemble
from kmc.sampling.tally import Tally

if TYPE_CHECKING:
    import xarray as xr

# Raise this with any change that older code could misread, and add a step to `upgraded`.
FORMAT_VERSION = 11
Kind = TypeVar("Kind", bound=Result)


def upgraded(stored: xr.Dataset) -> xr.Dataset:
    """A dataset of any earlier format in the current one. Most formats only add what may be
    absent."""
    changes: dict[str, Any] = {"format_version": FORMAT_VERSION}
    if stored.attrs["format_version"] == 1:  # `warnings` held only those of a run's plan
        changes["warnings"] = to_json(summary(stored)["warnings"])
        if "warnings" in stored.attrs:
            changes["plan_warnings"] = stored.attrs["warnings"]
    if stored.attrs["format_version"] < 11:
        model = (settings := parsed(stored, "settings")).get("model", {})
        gaps = model.get("epsilon") if model.get("kind") == "tls" else None
        if isinstance(gaps, dict) and gaps.get("density") == "gaussian":
            gaps["low"] = 0.0  # it was cut there without saying so
            changes["settings"] = to_json(settings)
    if stored.attrs["kind"] == "validity":
        changes["fingerprint"] = stored.attrs.get("fingerprint", "")  # stored since format 11
    return stored.assign_attrs(changes)


def summary(result: xr.Dataset) -> dict[str, Any]:
    """The headline numbers and warnings of any result: what `--json` prints."""
    return parsed(result, "summary")  # type: ignore[no-any-return]


def _own_fields(study: type[Outcome[Any]]) -> list[str]:
    return [field.name for field in dataclasses.fields(study)[len(dataclasses.fields(Outcome)) :]]


def _unstamped(result: Result | Pilots) -> xr.Dataset:
    import xarray as xr

    if isinstance(result, Outcome):
        own = {name: getattr(result, name) for name in _own_fields(type(result))}
        return result.arrays.assign_attrs(
            {k: int(v) if isinstance(v, bool) else v for k, v in own.items()}
        )
    if isinstance(result, Run):
        draft = draft_of(result)
    else:
        draft = Draft(attrs={"pilots": to_json(list(result.ensembles))})
        for key, ensemble in result.ensembles.items():
            write_tallies(draft, f"pilot_{key}_", [ensemble.whole])
    return xr.Dataset(draft.variables, attrs=draft.attrs)


def to_dataset(result: Result | Pilots) -> xr.Dataset:
    dataset, provenance = _unstamped(result), result.provenance
    found = Summary(warnings=[]) if isinstance(result, Pilots) else result.summary
    for name, variable in dataset.variables.items():
        if unit := unit_of(
            str(name), provenance.unit, provenance.control, hump="s" in dataset.variables
        ):
            variable.attrs = {"units": unit}
    return dataset.assign_attrs(
        format_version=FORMAT_VERSION,
        kind=result.kind,
        name=provenance.name.encode(errors="replace").decode(),
        settings=to_json(provenance.settings),
        versions=to_json(provenance.versions),
        summary=to_json(found),
        warnings=to_json(found.warnings),
    )


def pilots_in(stored: xr.Dataset) -> Pilots:
    tallies = {key: read_tallies(stored, f"pilot_{key}_")[0] for key in parsed(stored, "pilots")}
    ensembles = {key: Ensemble(t, Tally.empty(*t.sums.shape)) for key, t in tallies.items()}
    return Pilots(provenance_in(stored), ensembles)


def _outcome_in(stored: xr.Dataset, study: Any) -> Any:
    import xarray as xr

    types = get_type_hints(study, localns={"xr": xr})
    own = {name: types[name](stored.attrs[name]) for name in _own_fields(study)}
    found = types["summary"].model_validate(summary(stored))
    return study(provenance_in(stored), found, stored.drop_attrs(), **own)


def from_dataset(stored: xr.Dataset, *kinds: type[Kind]) -> Kind | None:
    """The result, or None if it is of none of those kinds."""
    try:
        stored = upgraded(stored)
        kind: Any = next((each for each in kinds if each.kind == stored.attrs["kind"]), None)
        return kind and (RUN.read(stored) if kind is Run else _outcome_in(stored, kind))  # type: ignore[no-any-return]
    except KeyError as missing:
        raise InputError(
            f"this dataset lacks {missing}, so it is not a whole result of kovacs-kmc; give the "
            "result as it was returned"
        ) from None


# result.nc: an xarray dataset of plain arrays and text, with a checksum over all of it.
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
