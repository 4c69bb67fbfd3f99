"""How a plan is stored."""

import dataclasses

import numpy as np
import xarray as xr

from analysis.records.findings import Predicted
from analysis.records.plain import to_json
from analysis.records.plan import (
    Autocorrelation,
    Bracketed,
    Companion,
    Correction,
    Expectation,
    Located,
    Plan,
    Quench,
    Sampler,
    SimulatedQuench,
)
from analysis.records.provenance import Provenance
from analysis.storage.format.draft import Draft, array, optional, parsed
from analysis.storage.format.history import read_timeline, write_timeline
from kmc.arrays import Array
from kmc.estimators.base import Resolution
from kmc.estimators.rare import RareEvents
from kmc.history import Marks, stage_of


def _write_marks(draft: Draft, prefix: str, marks: Marks) -> None:
    draft.add(f"{prefix}_stage", prefix, stage_of(marks))
    draft.add(f"{prefix}_time", prefix, np.concatenate(marks))


def _read_marks(stored: xr.Dataset, prefix: str) -> Marks:
    stage, time = array(stored, f"{prefix}_stage"), array(stored, f"{prefix}_time")
    return tuple(time[stage == index] for index in range(stored.sizes["stage"]))


def _write_expectation(draft: Draft, method: str, theory: Expectation | None) -> None:
    if theory:
        draft.add(f"mark_{method}", ("quantity", "mark"), theory.deviations)
        draft.add(f"fine_{method}", "fine", theory.fine)
        draft.add(f"{method}_scatter", ("replica", "mark"), theory.scatter)
        draft.add(f"mark_capacity_{method}", "mark", theory.capacity)


def _read_expectation(stored: xr.Dataset, method: str) -> Expectation | None:
    if (figures := parsed(stored, "theory")[method]) is None:
        return None
    return Expectation(
        Predicted.model_validate(figures),
        array(stored, f"mark_{method}"),
        optional(stored, f"fine_{method}"),
        optional(stored, f"{method}_scatter"),
        optional(stored, f"mark_capacity_{method}"),
    )


def _write_bracketed(draft: Draft, hump: Bracketed) -> None:
    draft.attrs |= {
        "t_w_simulated": hump.t_w,
        "ceiling": hump.ceiling,
        "direct_variance": hump.direct_variance,
    }
    if hump.tail:
        draft.attrs["tail_marks"] = hump.tail
    draft.add("fork_time", "fork", hump.forks)
    draft.add("search_mark", "search", hump.search)
    if hump.phi:
        # Small jumps record each time twice, once for each stencil.
        draft.add("phi_time", "phi_point" if hump.phi.step else "phi_mark", hump.phi.times)
        draft.attrs |= {"phi_scale": hump.phi.scale, "x": hump.phi.x}
    if hump.phi and hump.phi.step:
        draft.attrs |= {"phi_step": hump.phi.step, "phi_burn_in": hump.phi.burn_in}


def _read_bracketed(stored: xr.Dataset) -> Bracketed:
    attrs, phi = stored.attrs, None
    if "phi_scale" in attrs:
        phi = Autocorrelation(
            array(stored, "phi_time"),
            float(attrs["phi_scale"]),
            float(attrs["x"]),
            *(float(attrs.get(name, 0)) for name in ("phi_step", "phi_burn_in")),
        )
    forks, search = array(stored, "fork_time"), array(stored, "search_mark")
    return Bracketed(
        forks,
        search,
        float(attrs["ceiling"]),
        float(attrs["direct_variance"]),
        phi,
        int(attrs.get("tail_marks", 0)),
    )


def _write_located(draft: Draft, hump: Located) -> None:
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


def _read_located(stored: xr.Dataset) -> Located:
    attrs, correction = stored.attrs, None
    if "control" in stored.variables:
        control, error = array(stored, "control"), array(stored, "control_error")
        correction = Correction(control, error, parsed(stored, "pilot")["slope"])
    return Located(
        t_w=float(attrs["t_w_simulated"]),
        s_read=float(attrs["s_read"]),
        peak_mark=int(attrs["peak_mark"]),
        window=optional(stored, "window_mark"),
        direct_variance=float(attrs["direct_variance"]),
        kovacs_condition=bool(attrs["kovacs_condition"]),
        fine=_read_marks(stored, "fine") if "fine" in stored.dims else None,
        piloted="pilot" in attrs,
        correction=correction,
    )


def _write_sampler(draft: Draft, sampler: Sampler, unsampled: int) -> None:
    if rare := sampler.rare:
        draft.add("rare_step", ("quantity", "mark"), np.pad(rare.steps, ((0, 0), (0, unsampled))))
        draft.add("rare_rate", "mark", np.pad(rare.rates, (0, unsampled)))
        draft.add(
            "stray_rate", ("stray", "mark"), np.pad(rare.stray_rates, ((0, 0), (0, unsampled)))
        )
        draft.attrs["bundle"] = rare.bundle
    draft.attrs |= {"estimator": sampler.estimator, "block_size": sampler.block_size}
    if sampler.kernel != Sampler.kernel:
        draft.attrs["kernel"] = sampler.kernel
    if sampler.resolution and sampler.bias is not None:
        draft.attrs["resolution"] = to_json(sampler.resolution._asdict())
        draft.add("mark_bias", ("quantity", "mark"), np.pad(sampler.bias, ((0, 0), (0, unsampled))))
    if sampler.event_size:
        draft.attrs["grain"] = sampler.event_size
    if sampler.companion:
        draft.attrs["companion"] = to_json(dataclasses.asdict(sampler.companion))


def _sampled(stored: xr.Dataset, name: str) -> Array:
    marks = stored.sizes["mark"] - int(stored.attrs.get("unsampled_marks", 0))
    return stored[name].values[..., :marks]


def _read_rare_events(stored: xr.Dataset) -> RareEvents | None:
    if "rare_step" not in stored:
        return None
    steps, rates, strays = (
        _sampled(stored, name) for name in ("rare_step", "rare_rate", "stray_rate")
    )
    return RareEvents(steps, rates, strays, int(stored.attrs["bundle"]))


def _read_sampler(stored: xr.Dataset) -> Sampler:
    attrs = stored.attrs
    companion = Companion(**parsed(stored, "companion")) if "companion" in attrs else None
    return Sampler(
        attrs["estimator"],
        int(attrs["block_size"]),
        attrs.get("grain"),
        companion,
        attrs.get("kernel", Sampler.kernel),
        _read_rare_events(stored),
        Resolution(**parsed(stored, "resolution")) if "resolution" in attrs else None,
        _sampled(stored, "mark_bias") if "resolution" in attrs else None,
    )


def write_plan(draft: Draft, plan: Plan) -> None:
    theories = {"exact": plan.exact, "linear": plan.linear}
    draft.attrs |= {
        "fingerprint": plan.fingerprint,
        "seeds": to_json(plan.seeds),
        "scale": plan.scale,
        "kovacs_condition": 0,
        "theory": to_json({name: each and each.figures for name, each in theories.items()}),
        "plan_warnings": to_json(plan.warnings),
    }
    draft.add(plan.axis, plan.axis, plan.times)
    draft.add("curve_mark", plan.axis, plan.shown)
    _write_marks(draft, "mark", plan.marks)
    write_timeline(draft, plan.timeline)
    draft.add("equilibrium", plan.axis, plan.equilibrium)
    for name, values in plan.quench._asdict().items() if plan.quench else ():
        draft.add(name, "wait" if name.startswith("wait_") else "s", values)
    for name, values in plan.simulated_quench._asdict().items() if plan.simulated_quench else ():
        draft.add(name, "quench", values)
    if plan.notes:
        draft.attrs["plan_notes"] = to_json(plan.notes)
    if plan.sampled_start:
        draft.attrs["sampled_start"] = 1
    draft.add("origin", "quantity", plan.origin)
    draft.add("observable", "observable", list(plan.observables) or None)
    for method, theory in theories.items():
        _write_expectation(draft, method, theory)
    if isinstance(plan.hump, Bracketed):
        _write_bracketed(draft, plan.hump)
    elif plan.hump:
        _write_located(draft, plan.hump)
    if plan.burn_in:
        draft.attrs["burn_in"] = plan.burn_in
    if plan.equilibrium_error:
        draft.attrs["equilibrium_error"] = plan.equilibrium_error
    if plan.stationary_until < np.inf:
        draft.attrs["stationary_until"] = plan.stationary_until
    if plan.unsampled:
        draft.attrs["unsampled_marks"] = plan.unsampled
    if plan.reach is not None:
        draft.add("mark_groups", "mark", np.pad(plan.reach, (0, plan.unsampled)))
    if plan.sampler:
        _write_sampler(draft, plan.sampler, plan.unsampled)


def read_plan(stored: xr.Dataset, provenance: Provenance) -> Plan:
    attrs, read_hump = stored.attrs, _read_bracketed if "ceiling" in stored.attrs else _read_located
    hump = read_hump(stored) if "s" in stored.dims else None
    timeline = read_timeline(stored, provenance.settings["protocol"].get("start"))
    observed = "observable" in stored.dims
    return Plan(
        provenance=provenance,
        fingerprint=attrs["fingerprint"],
        seeds=tuple(parsed(stored, "seeds")),
        timeline=timeline,
        marks=_read_marks(stored, "mark"),
        times=array(stored, "s" if hump else "t"),
        shown=array(stored, "curve_mark"),
        origin=array(stored, "origin"),
        observables=tuple(map(str, array(stored, "observable"))) if observed else (),
        scale=float(attrs["scale"]),
        hump=hump,
        exact=_read_expectation(stored, "exact"),
        linear=_read_expectation(stored, "linear"),
        warnings=tuple(parsed(stored, "plan_warnings")),
        burn_in=float(attrs.get("burn_in", 0)),
        equilibrium_error=float(attrs.get("equilibrium_error", 0)),
        stationary_until=float(attrs.get("stationary_until", np.inf)),
        unsampled=int(attrs.get("unsampled_marks", 0)),
        reach=None if (reach := optional(stored, "mark_groups")) is None else reach[reach > 0],
        equilibrium=optional(stored, "equilibrium"),
        quench=Quench.within(stored),
        sampler=_read_sampler(stored) if "estimator" in attrs else None,
        notes=tuple(parsed(stored, "plan_notes")) if "plan_notes" in attrs else (),
        sampled_start="sampled_start" in attrs,
        simulated_quench=SimulatedQuench.within(stored),
    )
