"""Whether two sets of settings describe one experiment."""

import reprlib
from typing import Any

from analysis.inputs.study import PATH_KEYS, Study
from analysis.records.plain import plain
from analysis.records.provenance import Tables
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
    "ensemble.kernel": "auto",
    "output.s_min": None,
    "output.s_max": None,
}


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    return {"ensemble.kernel": "auto"} | {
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


def require_resumable(stored: Tables, fingerprint: str, study: Study, place: str) -> None:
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
    require_same(stored, asked, fingerprint == study.fingerprint, refusal)
