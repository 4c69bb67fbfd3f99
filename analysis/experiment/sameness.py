"""Whether two sets of settings describe one experiment."""

import math
import reprlib
from typing import Any

import numpy as np

from analysis.inputs.model_table import PATH_KEYS
from analysis.records.plain import plain
from analysis.records.provenance import Provenance, Tables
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
_LAST_DIGITS = 1e-12  # relative: exp, log and powers differ between CPUs by far less


def are_alike(first: Any, second: Any) -> bool:
    """Whether two settings or arrays are equal, but for the last digits of their numbers."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(are_alike(first[k], second[k]) for k in first)
    if isinstance(first, list | np.ndarray) and isinstance(second, list | np.ndarray):
        return len(first) == len(second) and all(map(are_alike, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_LAST_DIGITS)
    return bool(first == second)


def contents_in(fingerprint: str) -> str:
    """The digest of a user's class; empty for a built-in model, and before format 5."""
    return fingerprint.partition(":")[2]


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    return {"ensemble.kernel": "auto"} | {
        f"{table}.{key}": value for table, keys in settings.items() for key, value in keys.items()
    }


def _free_model_keys(*fingerprints: str) -> set[str]:
    """Those that may differ: where a built-in model's files were."""
    return set() if any(map(contents_in, fingerprints)) else {f"model.{key}" for key in PATH_KEYS}


def require_same(
    stored: dict[str, Any],
    asked: dict[str, Any],
    fingerprints: tuple[str, str],
    refusal: str,
    ignore: tuple[str, ...] = (),
) -> None:
    """`refusal` is a sentence with {} where the differences go."""
    old, new = _flat(stored), _flat(asked)
    keys = old.keys() | new.keys()
    differences = [
        f"{key} is {reprlib.repr(new.get(key, 'unset'))}, not {reprlib.repr(old.get(key, 'unset'))}"
        for key in sorted(keys - _FREE - _free_model_keys(*fingerprints) - set(ignore))
        if not are_alike(old.get(key), new.get(key))
        and not (key in _OPEN and _OPEN[key] in (old.get(key), new.get(key)))
    ]
    if not differences and fingerprints[0] != fingerprints[1]:
        differences = ["the model's values, states or rates differ"]
    if differences:
        raise InputError(refusal.replace("{}", "; ".join(differences)))


def require_resumable(
    provenance: Provenance, asked: Tables, fingerprints: tuple[str, str], place: str
) -> None:
    stored, asked = provenance.settings, plain(asked)
    if not provenance.is_current:  # it is done afresh, so only the settings that it stored count
        given = {key: value for key, value in stored["model"].items() if value is not None}
        stored, fingerprints = stored | {"model": asked["model"] | given}, (fingerprints[1],) * 2
    if "sweep" not in stored:
        asked.pop("sweep", None)
    refusal = (
        f"cannot resume {place}: {{}}. Restore the settings, or run afresh, with --overwrite or "
        "another --out"
    )
    for key in ("s_min", "s_max"):
        if key in asked["output"] and key not in stored["output"]:
            raise InputError(refusal.replace("{}", f"its times were chosen without output.{key}"))
    require_same(stored, asked, fingerprints, refusal)
