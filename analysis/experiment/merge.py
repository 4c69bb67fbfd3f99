"""Pool runs of one experiment."""

import math
import reprlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from analysis.experiment.statistics.estimates import evaluate
from analysis.store.findings import Provenance, Tables, contents_in, plain
from analysis.store.plan import Located, Plan
from analysis.store.results import Run, Snapshots
from kmc.arrays import Array
from kmc.core.fields import PATH_KEYS
from kmc.errors import InputError
from kmc.sampling.driver import Ensemble
from kmc.sampling.tally import Tally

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


_SHARED = ("estimator", "theory", "equilibrium_error")  # of the [ensemble] table
_AGAIN = "do the earlier run again, with kovacs run --resume --out ITS_FOLDER"


def pool(runs: Iterable[tuple[str, Run | None]]) -> Run:
    """One result from labelled runs that differ only in seed and length, whatever their order."""
    first, first_label, notes = None, "", []
    owners: dict[int, str] = {}
    ensembles: dict[int, Ensemble] = {}
    snapshots: dict[int, Snapshots] = {}
    for label, run in runs:
        if run is None or run.ensemble is None:
            raise InputError(f"{label} is not a run with trajectories; leave it out")
        if isinstance(run.plan.hump, Located) and not run.plan.exact:  # as in format 1
            raise InputError(f"{label} took its t_w from pilots, so it cannot be pooled; {_AGAIN}")
        if first is None:
            first, first_label = run.plan, label
        _require_poolable(first, run.plan, f"cannot merge {label} with {first_label}: {{}}")
        for seed in run.plan.seeds:
            if seed in owners:
                raise InputError(
                    f"{owners[seed]} and {label} both used seed {seed}, so their random streams "
                    "overlap; leave one out, and give each job its own ensemble.seed"
                )
            owners[seed] = label
        if run.summary.partial:
            count = run.ensemble.count
            notes.append(f"{label} was unfinished; its {count:,} trajectories are included.")
        ensembles[min(run.plan.seeds)] = run.ensemble
        first = _with_the_larger_bias(first, run.plan)
        if run.snapshots:
            snapshots[min(run.plan.seeds)] = run.snapshots
    if first is None:
        raise InputError("there is nothing to merge; give the runs' folders")

    tally = reduce(add, (ensembles[seed].tally for seed in sorted(ensembles)))
    seconds = sum(ensemble.seconds for ensemble in ensembles.values())
    kept = {k: v for k, v in first.provenance.settings["ensemble"].items() if k in _SHARED}
    provenance = first.provenance.with_ensemble(kept | {"trajectories": tally.count})
    plan = replace(first, provenance=provenance, seeds=tuple(sorted(owners)))
    run = evaluate(plan, Ensemble(tally, Tally.empty(*tally.sums.shape), seconds, "merge"), notes)
    return replace(run, snapshots=snapshots[min(snapshots)] if snapshots else None)


def _with_the_larger_bias(plan: Plan, other: Plan) -> Plan:
    """Runs of different lengths may have had different tests of equilibrium, or resolutions."""
    of_the_start = Counter(plan.start_errors) | Counter(other.start_errors)  # the larger of each
    plan = replace(
        plan,
        start_errors=dict(of_the_start) or None,
        equilibrium_error=max(plan.equilibrium_error, other.equilibrium_error),
        stationary_until=min(plan.stationary_until, other.stationary_until),
    )
    ours, theirs = plan.sampler, other.sampler
    if not (ours and theirs and ours.resolution and theirs.resolution):
        return plan
    assert ours.bias is not None and theirs.bias is not None
    resolution, bias = max(ours.resolution, theirs.resolution), np.maximum(ours.bias, theirs.bias)
    notes = plan.notes if resolution == ours.resolution else other.notes
    return replace(plan, sampler=replace(ours, resolution=resolution, bias=bias), notes=notes)


def _recording(plan: Plan) -> Array:
    mark_groups = np.empty(0) if plan.mark_groups is None else plan.mark_groups
    return np.concatenate([*plan.marks, mark_groups])


def _require_poolable(first: Plan, other: Plan, refusal: str) -> None:
    if len(releases := {first.provenance.release, other.provenance.release}) > 1:
        cause = f"releases {' and '.join(sorted(releases))} sample in different ways"
        raise InputError(refusal.replace("{}", f"{cause}; {_AGAIN}"))
    tables = first.provenance.settings, other.provenance.settings
    require_same(*tables, (first.fingerprint, other.fingerprint), refusal, ("ensemble.seed",))
    if first.sampler and other.sampler and first.sampler.kernel != other.sampler.kernel:
        raise InputError(
            refusal.replace("{}", "their kernels differ; give both one ensemble.kernel")
        )
    ours, theirs = _recording(first), _recording(other)
    if (ours.shape, first.unsampled) != (theirs.shape, other.unsampled) or not np.allclose(
        ours, theirs, rtol=1e-6, atol=0
    ):
        raise InputError(
            refusal.replace(
                "{}",
                "they were recorded at different times; give both the same ensemble.target_error",
            )
        )
