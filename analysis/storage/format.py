"""The stored format: typed results as the public dataset, and back.

Datasets hold plain arrays, numbers and text. Nested values are JSON text, and booleans 0 or 1.
"""

import dataclasses
import json
from typing import Any, get_type_hints

import numpy as np
import xarray as xr

from analysis.records.findings import FIGURES, METHODS, Predicted, RunSummary
from analysis.records.plain import to_json
from analysis.records.plan import Correction, Expectation, Located, Plan, Sampler
from analysis.records.provenance import Provenance
from analysis.records.results import Curves, Outcome, Result, Run
from analysis.studies import STUDIES
from kmc.ensemble.driver import Ensemble
from kmc.ensemble.tally import Tally
from kmc.errors import InputError
from kmc.protocol import History, Marks, Stage, stage_of

# Raise this with any change that older code could misread, and add a step to `upgraded`.
FORMAT_VERSION = 2

# Part 0 holds the whole blocks, and part 1 a last, incomplete one.
_SUMS = {
    "group_counts": ("part", "group"),
    "group_sums": ("part", "group", "mark"),
    "sums": ("part", "quantity", "mark"),
    "squares": ("part", "quantity", "mark"),
    "events": ("part",),
}


@dataclasses.dataclass
class _Draft:
    """A dataset in the making. Building one a variable at a time is slow."""

    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, name: str, dimensions: str | tuple[str, ...], values: Any) -> None:
        if values is not None:
            self.variables[name] = (dimensions, values)


def _values(stored: xr.Dataset, name: str) -> Any:
    return stored.variables[name].values


def _optional(stored: xr.Dataset, name: str) -> Any:
    return _values(stored, name) if name in stored.variables else None


def _json(stored: xr.Dataset, name: str) -> Any:
    return json.loads(stored.attrs[name])


def _write_marks(draft: _Draft, prefix: str, marks: Marks) -> None:
    draft.add(f"{prefix}_stage", prefix, stage_of(marks))
    draft.add(f"{prefix}_time", prefix, np.concatenate(marks))


def _read_marks(stored: xr.Dataset, prefix: str) -> Marks:
    stage, time = _values(stored, f"{prefix}_stage"), _values(stored, f"{prefix}_time")
    return tuple(time[stage == index] for index in range(stored.sizes["stage"]))


def _write_expectation(draft: _Draft, method: str, theory: Expectation | None) -> None:
    if theory:
        draft.add(f"mark_{method}", ("quantity", "mark"), theory.deviations)
        draft.add(f"fine_{method}", "fine", theory.fine)
        draft.add(f"{method}_scatter", ("replica", "mark"), theory.scatter)


def _read_expectation(stored: xr.Dataset, method: str) -> Expectation | None:
    if (figures := _json(stored, "theory")[method]) is None:
        return None
    return Expectation(
        Predicted.model_validate(figures),
        _values(stored, f"mark_{method}"),
        _optional(stored, f"fine_{method}"),
        _optional(stored, f"{method}_scatter"),
    )


def _write_hump(draft: _Draft, hump: Located) -> None:
    draft.attrs |= {
        "t_w_simulated": hump.t_w,
        "s_read": hump.s_read,
        "peak_mark": hump.peak_mark,
        "direct_variance": hump.direct_variance,
        "kovacs_condition": int(hump.kovacs_condition),
    }
    draft.add("window_mark", "window", hump.window)
    if hump.fine:
        _write_marks(draft, "fine", hump.fine)
    if hump.piloted:
        draft.attrs["pilot"] = to_json({"slope": hump.correction and hump.correction.slope})
    if hump.correction:
        draft.add("control", "mark", hump.correction.control)
        draft.add("control_error", "mark", hump.correction.control_error)


def _read_hump(stored: xr.Dataset) -> Located | None:
    if "s" not in stored.dims:
        return None
    attrs, correction = stored.attrs, None
    if "control" in stored.variables:
        control, error = _values(stored, "control"), _values(stored, "control_error")
        correction = Correction(control, error, _json(stored, "pilot")["slope"])
    return Located(
        t_w=float(attrs["t_w_simulated"]),
        s_read=float(attrs["s_read"]),
        peak_mark=int(attrs["peak_mark"]),
        window=_optional(stored, "window_mark"),
        direct_variance=float(attrs["direct_variance"]),
        kovacs_condition=bool(attrs["kovacs_condition"]),
        fine=_read_marks(stored, "fine") if "fine" in stored.dims else None,
        piloted="pilot" in attrs,
        correction=correction,
    )


def _write_plan(draft: _Draft, plan: Plan) -> None:
    theories = {"exact": plan.exact, "linear": plan.linear}
    draft.attrs |= {
        "fingerprint": plan.fingerprint,
        "seeds": to_json(plan.seeds),
        "T0": plan.history.T0 or np.nan,
        "scale": plan.scale,
        "kovacs_condition": 0,
        "theory": to_json({name: each and each.figures for name, each in theories.items()}),
        "plan_warnings": to_json(plan.warnings),
    }
    draft.add(plan.axis, plan.axis, plan.times)
    draft.add("curve_mark", plan.axis, plan.shown)
    _write_marks(draft, "mark", plan.marks)
    draft.add("stage_T", "stage", [stage.T for stage in plan.history.stages])
    draft.add("stage_duration", "stage", [stage.duration for stage in plan.history.stages])
    draft.add("origin", "quantity", plan.origin)
    draft.add("observable", "observable", list(plan.observables) or None)
    for method, theory in theories.items():
        _write_expectation(draft, method, theory)
    if plan.hump:
        _write_hump(draft, plan.hump)
    if plan.sampler:
        draft.attrs |= {"estimator": plan.sampler.estimator, "block_size": plan.sampler.block_size}


def _read_plan(stored: xr.Dataset, provenance: Provenance) -> Plan:
    attrs, hump = stored.attrs, _read_hump(stored)
    stages = zip(_values(stored, "stage_T"), _values(stored, "stage_duration"), strict=True)
    history = History(
        stages=tuple(Stage(T=T, duration=duration) for T, duration in stages),
        T0=None if np.isnan(attrs["T0"]) else attrs["T0"],
        start=provenance.settings["protocol"].get("start"),
    )
    sampled, observed = "estimator" in attrs, "observable" in stored.dims
    return Plan(
        provenance=provenance,
        fingerprint=attrs["fingerprint"],
        seeds=tuple(_json(stored, "seeds")),
        history=history,
        marks=_read_marks(stored, "mark"),
        times=_values(stored, "s" if hump else "t"),
        shown=_values(stored, "curve_mark"),
        origin=_values(stored, "origin"),
        observables=tuple(map(str, _values(stored, "observable"))) if observed else (),
        scale=float(attrs["scale"]),
        hump=hump,
        exact=_read_expectation(stored, "exact"),
        linear=_read_expectation(stored, "linear"),
        warnings=tuple(_json(stored, "plan_warnings")),
        sampler=Sampler(attrs["estimator"], int(attrs["block_size"])) if sampled else None,
    )


def _write_ensemble(draft: _Draft, ensemble: Ensemble) -> None:
    for name, dimensions in _SUMS.items():
        parts = [getattr(part, name) for part in (ensemble.whole, ensemble.tail)]
        draft.add(name, dimensions, np.array(parts))
    draft.attrs |= {"seconds": ensemble.seconds, "stopped_by": ensemble.stopped_by}


def _read_ensemble(stored: xr.Dataset) -> Ensemble | None:
    if "stopped_by" not in stored.attrs:
        return None
    counts, group_sums, sums, squares, events = (_values(stored, name) for name in _SUMS)
    whole, tail = (
        Tally(counts[i], group_sums[i], sums[i], squares[i], int(events[i])) for i in (0, 1)
    )
    return Ensemble(whole, tail, float(stored.attrs["seconds"]), stored.attrs["stopped_by"])


def _write_run(run: Run) -> xr.Dataset:
    draft, axis, kmc = _Draft(), run.plan.axis, run.summary.kmc
    for name, curve in run.curves._asdict().items():
        draft.add(name, axis, curve)
    draft.add("kmc_trusted", axis, run.trusted)
    if run.plan.hump:
        draft.add("linear", axis, run.linear)
        figures = [each.values if each else (None,) * 3 for each in run.summary.by_method]
        for name, values in zip(FIGURES, np.array(figures, float).T, strict=True):
            draft.add(name, "by", values)
        draft.add("K_max_error", (), np.array(kmc and kmc.K_max_error, float))
        draft.add("by", "by", list(METHODS))
    if run.plan.observables:
        for name, curves in run.observed._asdict().items():
            draft.add(f"observable_{name}", ("observable", axis), curves)
    _write_plan(draft, run.plan)
    if run.ensemble:
        _write_ensemble(draft, run.ensemble)
    return xr.Dataset(draft.variables, attrs=draft.attrs | {"partial": int(run.summary.partial)})


def _read_run(stored: xr.Dataset, provenance: Provenance) -> Run:
    plan = _read_plan(stored, provenance)
    observed = (
        _values(stored, f"observable_{name}")
        if plan.observables
        else np.empty((0, len(plan.times)))
        for name in Curves._fields
    )
    return Run(
        plan=plan,
        ensemble=_read_ensemble(stored),
        curves=Curves(*(_values(stored, name) for name in Curves._fields)),
        linear=_values(stored, "linear") if plan.hump else np.full(len(plan.times), np.nan),
        trusted=_values(stored, "kmc_trusted"),
        observed=Curves(*observed),
        summary=RunSummary.model_validate(_json(stored, "summary")),
    )


def _own_fields(study: type[Outcome[Any]]) -> list[str]:
    return [field.name for field in dataclasses.fields(study)[len(dataclasses.fields(Outcome)) :]]


def _write_outcome(outcome: Outcome[Any]) -> xr.Dataset:
    own = {name: getattr(outcome, name) for name in _own_fields(type(outcome))}
    return outcome.arrays.assign_attrs(
        {name: int(value) if isinstance(value, bool) else value for name, value in own.items()}
    )


def _read_outcome(stored: xr.Dataset, provenance: Provenance) -> Outcome[Any]:
    study = STUDIES[stored.attrs["kind"]]
    types = get_type_hints(study)
    own = {name: types[name](stored.attrs[name]) for name in _own_fields(study)}
    summary = types["summary"].model_validate(_json(stored, "summary"))
    return study(provenance, summary, stored.drop_attrs(), **own)


def to_dataset(result: Result) -> xr.Dataset:
    dataset = _write_run(result) if isinstance(result, Run) else _write_outcome(result)
    provenance = result.provenance
    return dataset.assign_attrs(
        format_version=FORMAT_VERSION,
        kind=result.kind,
        name=provenance.name.encode(errors="replace").decode(),
        settings=to_json(provenance.settings),
        versions=to_json(provenance.versions),
        summary=to_json(result.summary),
        warnings=to_json(result.summary.warnings),
    )


def upgraded(stored: xr.Dataset) -> xr.Dataset:
    """A dataset of any earlier format in the current one."""
    attrs = dict(stored.attrs)
    if attrs["format_version"] == 1:  # `warnings` held only those of a run's plan
        if "warnings" in attrs:
            attrs["plan_warnings"] = attrs["warnings"]
        attrs["warnings"] = to_json(summary(stored)["warnings"])
    return stored.assign_attrs(attrs, format_version=FORMAT_VERSION)


def from_dataset(stored: xr.Dataset) -> Result:
    try:
        stored = upgraded(stored)
        name, settings = stored.attrs["name"], _json(stored, "settings")
        read = _read_run if stored.attrs["kind"] == Run.kind else _read_outcome
        return read(stored, Provenance(name, settings, _json(stored, "versions")))
    except KeyError as missing:
        raise InputError(
            f"this dataset lacks {missing}, so it is not a whole result of kovacs-kmc; give the "
            "result as it was returned"
        ) from None


def summary(result: xr.Dataset) -> dict[str, Any]:
    """The headline numbers and warnings of any result: what `--json` prints."""
    return _json(result, "summary")  # type: ignore[no-any-return]
