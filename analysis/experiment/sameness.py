"""Whether two sets of settings describe one experiment."""

import json
import reprlib
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.inputs.study import PATH_KEYS, Study
from analysis.storage.netcdf import settings_of, to_json
from kmc.errors import InputError

# How long a run goes on, and where its files were, do not change what it measures.
_FREE = {
    *(f"ensemble.{key}" for key in ("trajectories", "target_error", "max_seconds")),
    *(f"model.{key}" for key in PATH_KEYS),
}
# Leaving these open accepts what the stored run resolved them to.
_OPEN = {
    "ensemble.seed": None,
    "ensemble.estimator": "auto",
    "output.s_min": None,
    "output.s_max": None,
}


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        f"{table}.{key}": value for table, keys in settings.items() for key, value in keys.items()
    }


def require_same(
    stored: dict[str, Any],
    asked: dict[str, Any],
    same_model: bool,
    refusal: str,
    ignore: tuple[str, ...] = (),
) -> None:
    """`refusal` is a sentence with {} where the differences go."""
    old, new = _flat(stored), _flat(asked)
    differences = [
        f"{key} is {reprlib.repr(new.get(key, 'unset'))}, not {reprlib.repr(old.get(key, 'unset'))}"
        for key in sorted((old.keys() | new.keys()) - _FREE - set(ignore))
        if old.get(key) != new.get(key)
        and not (key in _OPEN and _OPEN[key] in (old.get(key), new.get(key)))
    ]
    if not differences and not same_model:
        differences = ["the model's states or rates differ"]
    if differences:
        raise InputError(refusal.replace("{}", "; ".join(differences)))


def require_resumable(stored: xr.Dataset, study: Study, folder: Path | None) -> None:
    asked = json.loads(to_json(study.settings()))
    if stored.attrs["kind"] == "run":
        asked.pop("sweep", None)
    same_model = stored.attrs["fingerprint"] == study.fingerprint
    refusal = f"cannot resume {folder}: {{}}. Restore the settings, or choose another --out"
    require_same(settings_of(stored), asked, same_model, refusal)
