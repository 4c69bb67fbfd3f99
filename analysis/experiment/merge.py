"""Pool runs of one experiment."""

from collections.abc import Iterable
from functools import reduce
from operator import add

import numpy as np
import xarray as xr

from analysis.experiment.sameness import require_same
from analysis.presentation.publish import publish
from analysis.statistics.estimates import evaluate
from analysis.storage.folder import Location, claim
from analysis.storage.netcdf import load, seeds_of, settings_of, to_json
from analysis.storage.sums import ensemble_of
from kmc.ensemble.driver import Ensemble
from kmc.ensemble.tally import Tally
from kmc.errors import InputError


def merge(
    runs: Iterable[Location | xr.Dataset], *, out: Location | None = None, overwrite: bool = False
) -> xr.Dataset:
    """One result from runs that differ only in seed and length, whatever their order."""
    with claim(out, overwrite=overwrite) as folder:
        first, first_label, notes = None, "", []
        owners: dict[int, str] = {}
        ensembles: dict[int, Ensemble] = {}
        for number, source in enumerate(runs, start=1):
            result, label = (
                (source, f"run {number}")
                if isinstance(source, xr.Dataset)
                else (load(source), str(source))
            )
            if result.attrs["kind"] != "run" or (ensemble := ensemble_of(result)) is None:
                raise InputError(f"{label} is not a run with trajectories; leave it out")
            if first is None:
                first, first_label = result, label
            _require_poolable(first, result, f"cannot merge {label} with {first_label}: {{}}")
            for seed in seeds_of(result):
                if seed in owners:
                    raise InputError(
                        f"{owners[seed]} and {label} both used seed {seed}, so their random "
                        "streams "
                        "overlap; leave one out, and give each job its own ensemble.seed"
                    )
                owners[seed] = label
            if result.attrs["partial"]:
                notes.append(
                    f"{label} was unfinished; its {ensemble.count:,} trajectories are included."
                )
            ensembles[min(seeds_of(result))] = ensemble
        if first is None:
            raise InputError("there is nothing to merge; give the runs' folders")

        tally = reduce(add, (ensembles[seed].tally for seed in sorted(ensembles)))
        seconds = sum(ensemble.seconds for ensemble in ensembles.values())
        settings = settings_of(first)
        kept = {key: settings["ensemble"][key] for key in ("estimator", "theory")}
        settings["ensemble"] = kept | {"trajectories": tally.count}
        plan = first.assign_attrs(seeds=to_json(sorted(owners)), settings=to_json(settings))
        merged = evaluate(
            plan, Ensemble(tally, Tally.empty(*tally.sums.shape), seconds, "merge"), notes
        )
        publish(merged, folder)
    return merged


def _require_poolable(first: xr.Dataset, other: xr.Dataset, refusal: str) -> None:
    same_model = first.attrs["fingerprint"] == other.attrs["fingerprint"]
    require_same(settings_of(first), settings_of(other), same_model, refusal, ("ensemble.seed",))
    for name in {"mark_time", "control"} & {*first.variables, *other.variables}:
        ours, theirs = (np.asarray(result.get(name, ())) for result in (first, other))
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-6, atol=0):
            raise InputError(refusal.replace("{}", "they were recorded at different times"))
