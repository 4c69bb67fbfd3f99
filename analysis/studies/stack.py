"""Many runs side by side in one dataset."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from analysis.records.findings import FIGURES, METHODS, RunSummary
from analysis.records.results import BY_DISTANCE, Curves, Run
from kmc.arrays import Array
from kmc.history import stage_of

_WITH_OWN_TIMES = ("wait_", "quench_", "approach_")
_NOTHING = RunSummary(exact=None, linear=None, kmc=None, warnings=[])


@dataclass(frozen=True)
class Digest:
    """What is kept of a run: its summary and its curves, without the sums."""

    summary: RunSummary = _NOTHING
    curves: dict[str, Array] = field(default_factory=dict)
    observed: dict[str, Array] = field(default_factory=dict)  # [field of `Curves`, time]

    @classmethod
    def of(cls, run: Run) -> Self:
        curves = {run.plan.axis: run.plan.times, **run.curves._asdict()}
        if run.plan.hump:
            curves["linear"] = run.linear
        else:
            curves["stage"] = stage_of(run.plan.marks)[run.plan.shown]
            curves["stage_time"] = np.concatenate(run.plan.marks)[run.plan.shown]
        curves |= run.thermogram._asdict() if run.thermogram else {}
        curves |= run.plan.along_the_curves
        curves |= run.plan.quench._asdict() if run.plan.quench else {}
        curves |= run.plan.simulated_quench._asdict() if run.plan.simulated_quench else {}
        if run.plan.hump and not run.plan.exact and (wait := run.simulated_wait):
            curves |= {"approach_t": wait[0], "approach_kmc": wait[1]}
        each = zip(run.plan.observables, np.swapaxes(run.observed, 0, 1), strict=True)
        observed = {name: rows.copy() for name, rows in each if not BY_DISTANCE.fullmatch(name)}
        return cls(run.summary, curves, observed)


def stack(runs: Sequence[Digest], dimensions: Sequence[str], shape: Sequence[int]) -> xr.Dataset:
    """Runs have their own times, so s is a variable along `index`. Shorter curves end in NaN."""

    def shaped(values: Any, *inner: str) -> tuple[tuple[str, ...], Any]:
        array = np.asarray(values)
        return (*dimensions, *inner), array.reshape(*shape, *array.shape[1:])

    figures = np.array(
        [[each.values if each else (None,) * 3 for each in run.summary.by_method] for run in runs],
        float,
    )
    variables = {name: shaped(figures[..., index], "by") for index, name in enumerate(FIGURES)}
    simulated = [run.summary.kmc for run in runs]
    intervals = [(kmc and kmc.s_k_interval) or (None, None) for kmc in simulated]
    for name in ("baseline", "height"):
        values = [[each and getattr(each, name) for each in run.summary.by_method] for run in runs]
        variables[name] = shaped(np.array(values, float), "by")
    variables |= {
        "height_error": shaped(np.array([kmc and kmc.height_error for kmc in simulated], float)),
        "K_max_error": shaped(np.array([kmc and kmc.K_max_error for kmc in simulated], float)),
        "t_w_error": shaped(np.array([kmc and kmc.t_w_error for kmc in simulated], float)),
        "s_k_interval": shaped(np.array(intervals, float), "end"),
        "resolved": shaped([run.summary.resolved for run in runs]),
        "trajectories": shaped([kmc.trajectories if kmc else 0 for kmc in simulated]),
        "estimator": shaped([kmc.estimator if kmc else "" for kmc in simulated]),
        "seed": shaped([str(kmc.seed) if kmc else "" for kmc in simulated]),
    }
    for name in dict.fromkeys(name for run in runs for name in run.curves):
        own = name.partition("_")[0] if name.startswith(_WITH_OWN_TIMES) else None
        length = max(len(run.curves.get(name if own else "exact", ())) for run in runs)
        padded = np.full((len(runs), length), np.nan)
        for row, run in zip(padded, runs, strict=True):
            row[: len(run.curves.get(name, ()))] = run.curves.get(name, ())
        variables[name] = shaped(padded, own or "index")
    labels: dict[str, list[Any]] = {"by": list(METHODS)}
    if names := list(dict.fromkeys(name for run in runs for name in run.observed)):
        length = max(len(run.curves.get("exact", ())) for run in runs)
        padded = np.full((len(Curves._fields), len(runs), len(names), length), np.nan)
        for number, run in enumerate(runs):
            for name, rows in run.observed.items():
                padded[:, number, names.index(name), : rows.shape[1]] = rows
        for name, curves in zip(Curves._fields, padded, strict=True):
            variables[f"observable_{name}"] = shaped(curves, "observable", "index")
        labels["observable"] = list(names)
    return xr.Dataset(variables, labels)
