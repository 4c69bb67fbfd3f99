"""Where each field of a run lies in its dataset. This is the definition of the format.

Datasets hold plain arrays, numbers and text. Nested values are JSON text, and booleans 0 or 1.
"""

from __future__ import annotations

import dataclasses
import inspect
import json
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from analysis.store.findings import FIGURES, METHODS, Predicted, Provenance, RunSummary, to_json
from analysis.store.plan import (
    Autocorrelation,
    Auxiliary,
    Bracketed,
    Expectation,
    Located,
    Plan,
    Quench,
    Sampler,
    SimulatedQuench,
)
from analysis.store.results import Bins, Curves, Run, Snapshots, Thermogram
from kmc.core.history import stage_of
from kmc.core.inside import Inside
from kmc.core.protocol import Timeline
from kmc.sampling.driver import Ensemble
from kmc.sampling.estimator import RareEvents, Resolution
from kmc.sampling.tally import Tally

if TYPE_CHECKING:
    import xarray as xr

_NEEDED = object()  # in place of a default


@dataclasses.dataclass
class Draft:
    """A dataset in the making. Building one a variable at a time is slow."""

    curve: str = ""  # the dimension of its curves: s or t
    marks: int = 0
    variables: dict[str, Any] = dataclasses.field(default_factory=dict)
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)

    def add(self, name: str, dimensions: str, values: Any) -> None:
        """Values that end at the last sampled mark are padded with zeros."""
        own = dimensions.replace("curve", self.curve).split()[: np.ndim(values)]
        if own[-1:] == ["mark"]:
            missing = self.marks - np.shape(values)[-1]
            values = np.pad(values, [(0, 0)] * (len(own) - 1) + [(0, missing)])
        self.variables[name] = (own, values)


def parsed(stored: xr.Dataset, name: str) -> Any:
    return json.loads(stored.attrs[name])


def provenance_in(stored: xr.Dataset) -> Provenance:
    return Provenance(stored.attrs["name"], parsed(stored, "settings"), parsed(stored, "versions"))


def _sampled_marks(stored: xr.Dataset) -> int:
    return stored.sizes["mark"] - int(stored.attrs.get("unsampled_marks", 0))


class Slot(NamedTuple):
    """The place of one field."""

    read: Callable[[xr.Dataset], Any]
    write: Callable[[Draft, Any], None] = lambda draft, value: None


def attribute(name: str, kind: Callable[[Any], Any] = float, default: Any = _NEEDED) -> Slot:
    """One that has its default is left out."""

    def read(stored: xr.Dataset) -> Any:
        is_there = name in stored.attrs or default is _NEEDED
        return kind(stored.attrs[name]) if is_there else default

    def write(draft: Draft, value: Any) -> None:
        if value != default:
            is_plain = isinstance(value, str | float)
            draft.attrs[name] = (
                value if is_plain else int(value) if kind in (int, bool) else to_json(value)
            )

    return Slot(read, write)


def in_json(name: str, kind: Any = tuple, default: Any = _NEEDED) -> Slot:
    """An attribute that holds a list, or the fields of a small class."""
    return attribute(
        name,
        lambda text: tuple(v) if isinstance(v := json.loads(text), list) else kind(**v),
        default,
    )


def variable(name: str, dimensions: str, default: Any = _NEEDED, *, sampled: bool = False) -> Slot:
    """None is left out. One that is `sampled` ends at the last mark that samples reach."""

    def read(stored: xr.Dataset) -> Any:
        if name not in stored.variables and default is not _NEEDED:
            return default
        values = stored.variables[name].values
        return values[..., : _sampled_marks(stored)] if sampled else values

    return Slot(read, lambda draft, v: None if v is None else draft.add(name, dimensions, v))


def blank(name: str, dimensions: str) -> Slot:
    """A variable that is left out if it holds only NaN."""

    def read(stored: xr.Dataset) -> Any:
        if name in stored.variables:
            return stored.variables[name].values
        names = dimensions.replace("curve", "s" if "s" in stored.dims else "t").split()
        return np.full([stored.sizes.get(each, 0) for each in names], np.nan)

    return Slot(
        read, lambda draft, v: None if np.isnan(v).all() else draft.add(name, dimensions, v)
    )


def times_by_stage(prefix: str) -> Slot:
    def read(stored: xr.Dataset) -> Any:
        if prefix not in stored.dims:
            return None
        stage, time = (stored.variables[f"{prefix}_{each}"].values for each in ("stage", "time"))
        return tuple(time[stage == index] for index in range(stored.sizes["stage"]))

    def write(draft: Draft, marks: Any) -> None:
        if marks:
            draft.add(f"{prefix}_stage", prefix, stage_of(marks))
            draft.add(f"{prefix}_time", prefix, np.concatenate(marks))

    return Slot(read, write)


def record(cls: type, sign: str = "", /, **slots: Slot) -> Slot:
    """An object with those fields, and None if the dataset has nothing by the name `sign`. A slot
    of a property is only written."""
    fields = inspect.signature(cls).parameters

    def read(stored: xr.Dataset) -> Any:
        if sign and sign not in stored.variables and sign not in stored.attrs:
            return None
        return cls(**{name: slot.read(stored) for name, slot in slots.items() if name in fields})

    def write(draft: Draft, value: Any) -> None:
        for name, slot in slots.items() if isinstance(value, cls) else ():
            slot.write(draft, getattr(value, name))

    return Slot(read, write)


def either(first: Slot, second: Slot) -> Slot:
    """One of two records."""

    def write(draft: Draft, value: Any) -> None:
        first.write(draft, value)
        second.write(draft, value)

    return Slot(lambda stored: first.read(stored) or second.read(stored), write)


def _named_alike(cls: Any, sign: str, dimensions: str) -> Slot:
    return record(cls, sign, **{name: variable(name, dimensions) for name in cls._fields})


def _of_bins(name: str) -> Slot:
    return record(Curves, **{by: variable(f"{name}_{by}", "bin curve") for by in Curves._fields})


def _expectation(method: str) -> Slot:
    return record(
        Expectation,
        f"mark_{method}",
        figures=Slot(lambda stored: Predicted.model_validate(parsed(stored, "theory")[method])),
        deviations=variable(f"mark_{method}", "quantity mark"),
        fine=variable(f"fine_{method}", "fine", None),
        scatter=variable(f"{method}_scatter", "replica mark", None),
        capacity=variable(f"mark_capacity_{method}", "mark", None),
    )


_TIMELINE = record(
    Timeline,
    T0=attribute("T0"),
    X0=attribute("X0", default=np.nan),
    T=variable("stage_T", "stage"),
    X=blank("stage_X", "stage"),
    duration=variable("stage_duration", "stage"),
    rate=blank("stage_rate", "stage"),
    key=attribute("control", str, ""),
    named=Slot(lambda stored: parsed(stored, "settings")["protocol"].get("start")),
)
_LOCATED = record(
    Located,
    "peak_mark",
    t_w=attribute("t_w_simulated"),
    s_read=attribute("s_read"),
    peak_mark=attribute("peak_mark", int),
    window=variable("window_mark", "window", None),
    direct_variance=attribute("direct_variance"),
    kovacs_condition=attribute("kovacs_condition", bool),
    fine=times_by_stage("fine"),
)
_BRACKETED = record(
    Bracketed,
    "ceiling",
    t_w=attribute("t_w_simulated"),
    forks=variable("fork_time", "fork"),
    search=variable("search_mark", "search"),
    upper_bound=attribute("ceiling"),
    direct_variance=attribute("direct_variance"),
    tail=attribute("tail_marks", int, 0),
    phi=record(
        Autocorrelation,
        "phi_scale",
        times=variable("phi_time", "phi_point"),
        scale=attribute("phi_scale"),
        x=attribute("x"),
        step=attribute("phi_step", default=0.0),
        burn_in=attribute("phi_burn_in", default=0.0),
    ),
)
_SAMPLER = record(
    Sampler,
    "estimator",
    estimator=attribute("estimator", str),
    block_size=attribute("block_size", int),
    event_size=attribute("grain", default=None),
    auxiliary=in_json("companion", Auxiliary, None),
    kernel=attribute("kernel", str, Sampler.kernel),
    rare=record(
        RareEvents,
        "rare_step",
        steps=variable("rare_step", "quantity mark", sampled=True),
        rates=variable("rare_rate", "mark", sampled=True),
        stray_rates=variable("stray_rate", "stray mark", sampled=True),
        bundle=attribute("bundle", int),
    ),
    resolution=in_json("resolution", Resolution, None),
    bias=variable("mark_bias", "quantity mark", None, sampled=True),
)
_PLAN = record(
    Plan,
    provenance=Slot(provenance_in),
    fingerprint=attribute("fingerprint", str),
    seeds=in_json("seeds"),
    timeline=_TIMELINE,
    marks=times_by_stage("mark"),
    times=Slot(
        lambda stored: stored.variables["s" if "s" in stored.dims else "t"].values,
        lambda draft, times: draft.add(draft.curve, "curve", times),
    ),
    shown=variable("curve_mark", "curve"),
    origin=variable("origin", "quantity"),
    observables=Slot(
        lambda stored: tuple(map(str, np.asarray(stored.variables.get("observable", ())))),
        lambda draft, names: draft.add("observable", "observable", list(names)) if names else None,
    ),
    scale=attribute("scale"),
    hump=either(_BRACKETED, _LOCATED),
    exact=_expectation("exact"),
    linear=_expectation("linear"),
    warnings=in_json("plan_warnings"),
    notes=in_json("plan_notes", default=()),
    burn_in=attribute("burn_in", default=0.0),
    equilibrium_error=attribute("equilibrium_error", default=0.0),
    start_errors=in_json("observable_start_error", dict, None),
    stationary_until=attribute("stationary_until", default=np.inf),
    unsampled=attribute("unsampled_marks", int, 0),
    mark_groups=variable("mark_groups", "mark", None, sampled=True),
    equilibrium=variable("equilibrium", "curve", None),
    quench=record(
        Quench,
        "wait_t",
        **{name: variable(name, "wait" if "wait" in name else "s") for name in Quench._fields},
    ),
    simulated_quench=_named_alike(SimulatedQuench, "quench_t", "quench"),
    sampler=_SAMPLER,
    sampled_start=attribute("sampled_start", bool, False),
    disorder=in_json("disorder", dict, None),
    inside=in_json("inside", Inside, None),
)

# Part 0 holds the whole blocks, and part 1 a last, incomplete one.
_SUMS = {
    "group_counts": "part group",
    "group_sums": "part group {}mark",
    "sums": "part {0}quantity {0}mark",
    "squares": "part {0}quantity {0}mark",
    "events": "part",
}


def write_tallies(draft: Draft, prefix: str, parts: list[Tally]) -> None:
    for name, dimensions in _SUMS.items():
        values = np.array([getattr(part, name) for part in parts])
        draft.add(prefix + name, dimensions.format(prefix), values)


def read_tallies(stored: xr.Dataset, prefix: str) -> list[Tally]:
    parts = zip(*(stored.variables[prefix + name].values for name in _SUMS), strict=True)
    sampled = slice(None if prefix else _sampled_marks(stored))
    return [Tally(a, b, c, d, int(events)).at(sampled) for a, b, c, d, events in parts]


def _write_ensemble(draft: Draft, ensemble: Ensemble | None) -> None:
    if ensemble is None:
        return
    write_tallies(draft, "", parts := [ensemble.whole, ensemble.tail])
    if ensemble.tally.bundles:
        draft.add("bundles", "part", [part.bundles for part in parts])
    if some := ensemble.tally.auxiliary:
        nothing = Tally.empty(*some.sums.shape)
        write_tallies(draft, "phi_", [part.auxiliary or nothing for part in parts])
    draft.attrs |= {"seconds": ensemble.seconds, "stopped_by": ensemble.stopped_by}


def _read_ensemble(stored: xr.Dataset) -> Ensemble | None:
    if "stopped_by" not in stored.attrs:
        return None
    bundles = stored.variables["bundles"].values.tolist() if "bundles" in stored else (0, 0)
    auxiliaries = read_tallies(stored, "phi_") if "phi_sums" in stored else (None, None)
    parts = zip(read_tallies(stored, ""), bundles, auxiliaries, strict=True)
    whole, tail = (replace(part, bundles=count, auxiliary=phi) for part, count, phi in parts)
    return Ensemble(whole, tail, float(stored.attrs["seconds"]), stored.attrs["stopped_by"])


RUN = record(
    Run,
    curves=_named_alike(Curves, "", "curve"),
    trusted=variable("kmc_trusted", "curve"),
    linear=blank("linear", "curve"),
    observed=record(
        Curves, **{name: blank(f"observable_{name}", "observable curve") for name in Curves._fields}
    ),
    thermogram=_named_alike(Thermogram, "heat_capacity_exact", "curve"),
    snapshots=record(
        Snapshots,
        "snapshots",
        times=variable("snapshot", "snapshot"),
        lattices=variable("snapshots", "snapshot x y z"),
        values=variable("site_values", "site_value"),
    ),
    bins=record(
        Bins,
        "bin_edges",
        edges=variable("bin_edges", "bin_edge"),
        population=_of_bins("population"),
        contribution=_of_bins("contribution"),
    ),
    plan=_PLAN,
    ensemble=Slot(_read_ensemble, _write_ensemble),
    summary=Slot(lambda stored: RunSummary.model_validate(parsed(stored, "summary"))),
)


def _add_figures(draft: Draft, found: RunSummary) -> None:
    """The summary's figures, as variables."""
    figures = [each.values if each else (None,) * 3 for each in found.by_method]
    for name, values in zip(FIGURES, np.array(figures, float).T, strict=True):
        draft.add(name, "by", values)
    draft.add("K_max_error", "", np.array(found.kmc and found.kmc.K_max_error, float))
    if not np.isnan(heights := np.array([m and m.height for m in found.by_method], float)).all():
        draft.add("height", "by", heights)
        draft.add("height_error", "", np.array(found.kmc and found.kmc.height_error, float))
    draft.add("by", "by", list(METHODS))


def draft_of(run: Run) -> Draft:
    """Beside the fields, it has what users expect to find even where that is NaN."""
    plan = run.plan
    theory = {
        "exact": plan.exact and plan.exact.figures,
        "linear": plan.linear and plan.linear.figures,
    }
    attrs = {"kovacs_condition": 0, "theory": to_json(theory), "partial": int(run.summary.partial)}
    RUN.write(draft := Draft(plan.axis, sum(map(len, plan.marks)), attrs=attrs), run)
    for name, values in plan.along_the_curves.items():
        draft.add(name, "curve", values)
    for name, curves in run.observed._asdict().items() if plan.observables else ():
        draft.add(f"observable_{name}", "observable curve", curves)
    if plan.hump:
        draft.add("linear", "curve", run.linear)
        _add_figures(draft, run.summary)
    return draft
