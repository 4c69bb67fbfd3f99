"""How a run's curves and sums are stored, and its pilots before it has a plan."""

import dataclasses

import numpy as np
import xarray as xr

from analysis.records.findings import FIGURES, METHODS, RunSummary
from analysis.records.plain import to_json
from analysis.records.provenance import Provenance
from analysis.records.results import Curves, Pilots, Run, Snapshots, Thermogram
from analysis.storage.format.draft import Draft, array, parsed
from analysis.storage.format.plan import read_plan, write_plan
from kmc.ensemble.driver import Ensemble
from kmc.ensemble.tally import Tally

# Part 0 holds the whole blocks, and part 1 a last, incomplete one.
_SUMS = {
    "group_counts": ("part", "group"),
    "group_sums": ("part", "group", "mark"),
    "sums": ("part", "quantity", "mark"),
    "squares": ("part", "quantity", "mark"),
    "events": ("part",),
}


def _write_tallies(
    draft: Draft, prefix: str, parts: list[Tally], unsampled: int = 0, apart: bool = False
) -> None:
    """If they are `apart`, they have another number of quantities than the run."""
    for name, dimensions in _SUMS.items():
        values = np.array([getattr(part, name) for part in parts])
        if "mark" in dimensions:
            values = np.pad(values, ((0, 0), (0, 0), (0, unsampled)))
        own = ("mark", "quantity") if apart else ("mark",)
        draft.add(prefix + name, tuple(prefix * (d in own) + d for d in dimensions), values)


def _read_tallies(stored: xr.Dataset, prefix: str, unsampled: int = 0) -> list[Tally]:
    parts = zip(*(array(stored, prefix + name) for name in _SUMS), strict=True)
    sampled = slice(stored.sizes[f"{prefix}mark"] - unsampled)
    return [Tally(a, b, c, d, int(events)).at(sampled) for a, b, c, d, events in parts]


def _write_ensemble(draft: Draft, ensemble: Ensemble, unsampled: int) -> None:
    parts = [ensemble.whole, ensemble.tail]
    _write_tallies(draft, "", parts, unsampled)
    if ensemble.tally.bundles:
        draft.add("bundles", "part", [part.bundles for part in parts])
    if some := ensemble.tally.companion:
        nothing = Tally.empty(*some.sums.shape)
        _write_tallies(
            draft,
            "phi_",
            [part.companion or nothing for part in parts],
            apart=len(some.sums) != len(ensemble.tally.sums),
        )
    draft.attrs |= {"seconds": ensemble.seconds, "stopped_by": ensemble.stopped_by}


def _read_ensemble(stored: xr.Dataset, unsampled: int) -> Ensemble | None:
    if "stopped_by" not in stored.attrs:
        return None
    whole, tail = _read_tallies(stored, "", unsampled)
    if "bundles" in stored.variables:
        counts = zip((whole, tail), array(stored, "bundles").tolist(), strict=True)
        whole, tail = (dataclasses.replace(part, bundles=count) for part, count in counts)
    if "phi_sums" in stored.variables:
        companions = zip((whole, tail), _read_tallies(stored, "phi_"), strict=True)
        whole, tail = (dataclasses.replace(part, companion=c) for part, c in companions)
    return Ensemble(whole, tail, float(stored.attrs["seconds"]), stored.attrs["stopped_by"])


def write_run(run: Run) -> xr.Dataset:
    draft, axis, kmc = Draft(), run.plan.axis, run.summary.kmc
    for name, curve in run.curves._asdict().items():
        draft.add(name, axis, curve)
    draft.add("kmc_trusted", axis, run.trusted)
    if run.plan.hump:
        draft.add("linear", axis, run.linear)
        figures = [each.values if each else (None,) * 3 for each in run.summary.by_method]
        for name, values in zip(FIGURES, np.array(figures, float).T, strict=True):
            draft.add(name, "by", values)
        draft.add("K_max_error", (), np.array(kmc and kmc.K_max_error, float))
        if any(each and each.height is not None for each in run.summary.by_method):
            heights = [each and each.height for each in run.summary.by_method]
            draft.add("height", "by", np.array(heights, float))
            draft.add("height_error", (), np.array(kmc and kmc.height_error, float))
        draft.add("by", "by", list(METHODS))
    if run.plan.observables:
        for name, curves in run.observed._asdict().items():
            draft.add(f"observable_{name}", ("observable", axis), curves)
    for name, curve in run.thermogram._asdict().items() if run.thermogram else ():
        draft.add(name, axis, curve)
    for name, values in run.plan.along_the_curves.items():
        draft.add(name, axis, values)
    if run.snapshots:
        times, lattices, values = run.snapshots
        draft.add("snapshot", "snapshot", times)
        draft.add("snapshots", ("snapshot", *"xyz"[: lattices.ndim - 1]), lattices)
        draft.add("site_values", "site_value", values)
    write_plan(draft, run.plan)
    if run.ensemble:
        _write_ensemble(draft, run.ensemble, run.plan.unsampled)
    return xr.Dataset(draft.variables, attrs=draft.attrs | {"partial": int(run.summary.partial)})


def _read_snapshots(stored: xr.Dataset) -> Snapshots | None:
    if "snapshots" not in stored.variables:
        return None
    return Snapshots(*(array(stored, name) for name in ("snapshot", "snapshots", "site_values")))


def read_run(stored: xr.Dataset, provenance: Provenance) -> Run:
    plan = read_plan(stored, provenance)
    observed = (
        array(stored, f"observable_{name}") if plan.observables else np.empty((0, len(plan.times)))
        for name in Curves._fields
    )
    return Run(
        plan=plan,
        ensemble=_read_ensemble(stored, plan.unsampled),
        curves=Curves(*(array(stored, name) for name in Curves._fields)),
        linear=array(stored, "linear") if plan.hump else np.full(len(plan.times), np.nan),
        trusted=array(stored, "kmc_trusted"),
        observed=Curves(*observed),
        summary=RunSummary.model_validate(parsed(stored, "summary")),
        thermogram=Thermogram.within(stored),
        snapshots=_read_snapshots(stored),
    )


def write_pilots(pilots: Pilots) -> xr.Dataset:
    draft = Draft(attrs={"pilots": to_json(list(pilots.ensembles))})
    for key, ensemble in pilots.ensembles.items():
        _write_tallies(draft, f"pilot_{key}_", [ensemble.whole], apart=True)
    return xr.Dataset(draft.variables, attrs=draft.attrs)


def read_pilots(stored: xr.Dataset, provenance: Provenance) -> Pilots:
    tallies = {key: _read_tallies(stored, f"pilot_{key}_")[0] for key in parsed(stored, "pilots")}
    ensembles = {key: Ensemble(t, Tally.empty(*t.sums.shape)) for key, t in tallies.items()}
    return Pilots(provenance, ensembles)
