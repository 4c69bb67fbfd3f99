"""The stored format: typed results as the public dataset, and back.

Datasets hold plain arrays, numbers and text. Nested values are JSON text, and booleans 0 or 1.
"""

import dataclasses
from typing import Any, get_type_hints

import xarray as xr

from analysis.legacy.upgrade import upgraded_attributes
from analysis.records.findings import Summary
from analysis.records.plain import to_json
from analysis.records.provenance import Provenance
from analysis.records.results import Outcome, Pilots, Result, Run
from analysis.records.units import unit_of
from analysis.storage.format.draft import parsed
from analysis.storage.format.run import read_pilots, read_run, write_pilots, write_run
from analysis.studies.kinds import STUDIES
from kmc.errors import InputError

# Raise this with any change that older code could misread, and add a step to `legacy.upgrade`.
FORMAT_VERSION = 10


def _own_fields(study: type[Outcome[Any]]) -> list[str]:
    return [field.name for field in dataclasses.fields(study)[len(dataclasses.fields(Outcome)) :]]


def _write_outcome(outcome: Outcome[Any]) -> xr.Dataset:
    own = {name: getattr(outcome, name) for name in _own_fields(type(outcome))}
    return outcome.arrays.assign_attrs(
        {name: int(value) if isinstance(value, bool) else value for name, value in own.items()}
    )


def _read_outcome(stored: xr.Dataset, provenance: Provenance) -> Outcome[Any]:
    study = STUDIES[stored.attrs["kind"]]
    types = get_type_hints(study, localns={"xr": xr})
    own = {name: types[name](stored.attrs[name]) for name in _own_fields(study)}
    summary = types["summary"].model_validate(parsed(stored, "summary"))
    return study(provenance, summary, stored.drop_attrs(), **own)


def _stamped(dataset: xr.Dataset, kind: str, provenance: Provenance, found: Summary) -> xr.Dataset:
    return dataset.assign_attrs(
        format_version=FORMAT_VERSION,
        kind=kind,
        name=provenance.name.encode(errors="replace").decode(),
        settings=to_json(provenance.settings),
        versions=to_json(provenance.versions),
        summary=to_json(found),
        warnings=to_json(found.warnings),
    )


def _provenance(stored: xr.Dataset) -> Provenance:
    return Provenance(stored.attrs["name"], parsed(stored, "settings"), parsed(stored, "versions"))


def to_dataset(result: Result) -> xr.Dataset:
    dataset = write_run(result) if isinstance(result, Run) else _write_outcome(result)
    energy, control = result.provenance.unit, result.provenance.control
    for name, variable in dataset.variables.items():
        if unit := unit_of(str(name), energy, control, hump="s" in dataset.variables):
            variable.attrs = {"units": unit}
    return _stamped(dataset, result.kind, result.provenance, result.summary)


def pilots_to_dataset(pilots: Pilots) -> xr.Dataset:
    return _stamped(write_pilots(pilots), "pilots", pilots.provenance, Summary(warnings=[]))


def pilots_from_dataset(stored: xr.Dataset) -> Pilots:
    return read_pilots(stored, _provenance(stored))


def upgraded(stored: xr.Dataset) -> xr.Dataset:
    """A dataset of any earlier format in the current one."""
    return stored.assign_attrs(upgraded_attributes(stored.attrs), format_version=FORMAT_VERSION)


def from_dataset(stored: xr.Dataset) -> Result:
    try:
        stored = upgraded(stored)
        read = read_run if stored.attrs["kind"] == Run.kind else _read_outcome
        return read(stored, _provenance(stored))
    except KeyError as missing:
        raise InputError(
            f"this dataset lacks {missing}, so it is not a whole result of kovacs-kmc; give the "
            "result as it was returned"
        ) from None


def summary(result: xr.Dataset) -> dict[str, Any]:
    """The headline numbers and warnings of any result: what `--json` prints."""
    return parsed(result, "summary")  # type: ignore[no-any-return]
