"""Pool runs of one experiment."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from analysis.experiment.sameness import require_same
from analysis.records.plan import Located, Plan
from analysis.records.results import Run, Snapshots
from analysis.statistics.estimates import evaluate
from kmc.arrays import Array
from kmc.ensemble.driver import Ensemble
from kmc.ensemble.tally import Tally
from kmc.errors import InputError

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
    """Coarse-grained runs of different lengths may have had different resolutions."""
    ours, theirs = plan.sampler, other.sampler
    if not (ours and theirs and ours.resolution and theirs.resolution):
        return plan
    assert ours.bias is not None and theirs.bias is not None
    resolution, bias = max(ours.resolution, theirs.resolution), np.maximum(ours.bias, theirs.bias)
    notes = plan.notes if resolution == ours.resolution else other.notes
    return replace(plan, sampler=replace(ours, resolution=resolution, bias=bias), notes=notes)


def _recording(plan: Plan) -> Array:
    reach = np.empty(0) if plan.reach is None else plan.reach
    return np.concatenate([*plan.marks, reach])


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
        raise InputError(refusal.replace("{}", "they were recorded at different times"))
