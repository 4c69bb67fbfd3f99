"""Results as the public dataset, and back. Only now is xarray loaded, which takes a while."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, TypeVar, get_type_hints

from analysis.store.findings import Summary, to_json, unit_of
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
