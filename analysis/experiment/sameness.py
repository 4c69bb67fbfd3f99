"""Whether two sets of settings describe one experiment."""

import reprlib
from typing import Any

from analysis.inputs.model_table import PATH_KEYS
from analysis.inputs.study import Study
from analysis.records.fingerprint import Fingerprint
from analysis.records.plain import plain
from analysis.records.provenance import Tables
from kmc.errors import InputError

# How long a run goes on does not change what it measures.
_FREE = {f"ensemble.{key}" for key in ("trajectories", "target_error", "max_seconds")}
# Leaving these open accepts what the stored run resolved them to.
_OPEN = {
    "ensemble.seed": None,
    "ensemble.estimator": "auto",
    "ensemble.kernel": "auto",
    "output.s_min": None,
    "output.s_max": None,
}


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    return {"ensemble.kernel": "auto"} | {
        f"{table}.{key}": value for table, keys in settings.items() for key, value in keys.items()
    }


def _free_model_keys(keys: set[str], stored: Fingerprint, asked: Fingerprint) -> set[str]:
    """Those that may differ: where a built-in model's files were. A table from before format 5
    lacks some of a user's fields, so its fingerprint alone decides."""
    if None in (stored.contents, asked.contents) and stored.matches(asked):
        return {key for key in keys if key.startswith("model.")}
    return set() if stored.contents or asked.contents else {f"model.{key}" for key in PATH_KEYS}


def require_same(
    stored: dict[str, Any],
    asked: dict[str, Any],
    fingerprints: tuple[Fingerprint, Fingerprint],
    refusal: str,
    ignore: tuple[str, ...] = (),
) -> None:
    """`refusal` is a sentence with {} where the differences go."""
    old, new = _flat(stored), _flat(asked)
    keys = old.keys() | new.keys()
    differences = [
        f"{key} is {reprlib.repr(new.get(key, 'unset'))}, not {reprlib.repr(old.get(key, 'unset'))}"
        for key in sorted(keys - _FREE - _free_model_keys(keys, *fingerprints) - set(ignore))
        if old.get(key) != new.get(key)
        and not (key in _OPEN and _OPEN[key] in (old.get(key), new.get(key)))
    ]
    if not differences and not fingerprints[0].matches(fingerprints[1]):
        differences = ["the model's values, states or rates differ"]
    if differences:
        raise InputError(refusal.replace("{}", "; ".join(differences)))


def require_resumable(stored: Tables, fingerprint: Fingerprint, study: Study, place: str) -> None:
    asked = plain(study.settings())
    if "sweep" not in stored:
        asked.pop("sweep", None)
    refusal = (
        f"cannot resume {place}: {{}}. Restore the settings, or run afresh, with --overwrite or "
        "another --out"
    )
    for key in ("s_min", "s_max"):
        if key in asked["output"] and key not in stored["output"]:
            raise InputError(refusal.replace("{}", f"its times were chosen without output.{key}"))
    require_same(stored, asked, (fingerprint, study.fingerprint), refusal)
