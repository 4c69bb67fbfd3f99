"""Run a study at many settings, and average it over samples of disorder."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy.optimize import minimize_scalar

from analysis.experiment.machine import Machine
from analysis.experiment.statistics.estimates import DISAGREES
from analysis.experiment.statistics.reading import SIGNIFICANCE, holm
from analysis.inputs.run_file import Axes
from analysis.inputs.study import Study
from analysis.store.findings import (
    FIGURES,
    METHODS,
    Figures,
    Measured,
    Predicted,
    Record,
    RunSummary,
)
from analysis.store.journal import Journal
from analysis.store.results import BY_DISTANCE, Curves, Run
from analysis.studies import run_study
from analysis.studies.sweeping import Point, Sweeper, Swept, SweptSummary, is_number, is_partial
from analysis.theory.hump import Theory
from analysis.theory.solution import Hump
from analysis.theory.solvers.base import OutOfReach
from kmc.arrays import Array
from kmc.core.fields import plainly
from kmc.core.history import stage_of
from kmc.errors import InputError

SEED = "model.seed"
AVERAGES = ("mean", "mean_error", "spread", "thermal_error")  # each figure has all of these
_STANDARD_ERRORS = 2 * 1.96  # in a 95% interval


def _with_errors(figures: Figures | None, is_solved: bool) -> list[Sequence[float | None]]:
    """The top of a curve that is only noise is biased, unless the theory said where to read it."""
    if figures is None or (isinstance(figures, Measured) and not (figures.resolved or is_solved)):
        return [(None,) * 3] * 2
    of_t_w, of_s_k, of_K_max = (error or 0.0 for error in figures.errors)
    if isinstance(figures, Measured) and figures.s_k_interval:
        of_s_k = float(np.diff(np.array(figures.s_k_interval, float))[0]) / _STANDARD_ERRORS
    return [figures.values, (of_t_w, of_s_k, of_K_max)]


def over_samples(runs: Sequence[RunSummary], status: xr.DataArray) -> xr.Dataset:
    """Each figure's mean over the samples that were run, and their spread: the standard deviation
    of their values, less the part that their own errors explain. A figure that one of them lacks
    has neither."""
    found = [[_with_errors(each, bool(run.exact)) for each in run.by_method] for run in runs]
    shaped = np.reshape(np.array(found, float), (*status.shape, 3, 2, len(FIGURES)))
    both = xr.DataArray(shaped, dims=(*status.dims, "by", "part", "figure"))
    is_run = (status == "done").drop_vars(status.coords)
    values, errors = (both[..., part, :].where(is_run, 0) for part in range(2))
    count = is_run.sum(SEED)

    def total(each: xr.DataArray) -> xr.DataArray:
        return each.where(is_run, 0).sum(SEED, skipna=False)

    mean, thermal = (total(each) / count.where(count > 0) for each in (values, errors**2))
    variance = total((values - mean) ** 2) / (count - 1).where(count > 1)
    squares = variance / count, (variance - thermal).clip(0), thermal
    averages = dict(zip(AVERAGES, [mean, *(each**0.5 for each in squares)], strict=True))
    variables = {
        f"{figure}_{name}": each[..., index]
        for index, figure in enumerate(FIGURES)
        for name, each in averages.items()
    }
    return xr.Dataset(variables | {"samples": count})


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


MAX_CURVE_POINTS = 5_000_000


class Peak(Record):
    at: dict[str, Any]
    K_max: float
    refined: bool


class Peaks(Record):
    exact: Peak | None
    linear: Peak | None


class SweepSummary(SweptSummary):
    peak: Peaks
    averages: list[dict[str, Any]] | None = None  # over model.seed


@dataclass(frozen=True, eq=False)
class Sweep(Swept[SweepSummary]):
    kind: ClassVar[str] = "sweep"
    summary: SweepSummary


def _peak(
    study: Study, axes: Axes, points: list[Predicted | None], solve: Callable[..., Hump]
) -> Peak | None:
    """The point with the theory's highest hump, refined if the sweep is along a single number.
    Simulated values take no part, since the largest of noisy numbers is biased."""
    solved = [each.K_max or 0 if each and each.curve_error is not None else 0 for each in points]
    if not any(solved):
        return None
    best = int(np.abs(solved).argmax())
    peak = Peak(at=plainly(list(axes)[best]), K_max=solved[best], refined=False)
    (key, values), *others = axes.values.items()
    if others or not 0 < best < len(points) - 1 or not all(map(is_number, values)):
        return peak

    def K_max(value: float) -> float:
        point = study.replace({key: float(value)})
        return solve(Theory(point.jumps, point.followed, point.baseline), point.jumps).K_max

    low, high = sorted((values[best - 1], values[best + 1]))
    if high == math.inf:
        return peak
    try:
        top = minimize_scalar(
            lambda x: -abs(K_max(x)), bounds=(low, high), options={"xatol": 1e-6 * (high - low)}
        )
        if -top.fun >= abs(peak.K_max):
            return Peak(at={key: float(top.x)}, K_max=K_max(top.x), refined=True)
    except (InputError, OutOfReach):  # the setting is a whole number, or the model has no theory
        pass
    return peak


def _averages(arrays: xr.Dataset) -> list[dict[str, Any]]:
    """Those over the samples, for each value of the other settings and each method."""
    names = [f"{figure}_{name}" for figure in FIGURES for name in AVERAGES]
    rows = arrays[["samples", *names]].to_dataframe().dropna(how="all", subset=names).reset_index()
    return list(rows.to_dict("records"))


def _tested_together(points: Sequence[Point[Digest]]) -> tuple[list[Point[Digest]], Array]:
    """Each point's p-value against the exact curve, by Holm's rule. The points keep only those
    warnings of disagreement that this bears out."""
    tests = (
        kmc and kmc.agreement.exact for kmc in ((p.kept or Digest()).summary.kmc for p in points)
    )
    adjusted, found = holm(np.array([test and test.p_value for test in tests], float)), []
    for point, p in zip(points, adjusted, strict=True):
        warnings = [each for each in point.summary.warnings if not each.startswith(DISAGREES)]
        warnings += [f"{DISAGREES}, even allowing for the many tests."] * bool(p < SIGNIFICANCE)
        found.append(
            replace(point, summary=point.summary.model_copy(update={"warnings": warnings}))
        )
    return found, adjusted


def _result(sweeper: Sweeper, points: Sequence[Point[Digest]]) -> Sweep:
    study, axes, (points, p_values) = sweeper.study, sweeper.axes, _tested_together(points)
    runs = [point.kept or Digest() for point in points]
    has_samples = SEED in sweeper.dimensions  # the highest of those would be only luck
    finished = [] if is_partial(points) or has_samples else [run.summary for run in runs]
    peak = Peaks(
        exact=_peak(study, axes, [found.exact for found in finished], Theory.exact),
        linear=_peak(study, axes, [found.linear for found in finished], Theory.linear),
    )
    arrays, own = sweeper.labelled(stack(runs, sweeper.dimensions, axes.shape), points), {}
    arrays["p_value"] = sweeper.shaped(p_values)
    if has_samples and "s" in arrays:
        arrays = arrays.merge(over_samples([run.summary for run in runs], arrays.status))
        own["averages"] = _averages(arrays)
    summary = sweeper.summary(SweepSummary, points, peak=peak, **own)
    return Sweep(sweeper.provenance, summary, arrays, study.fingerprint, summary.partial)


def run_sweep(study: Study, machine: Machine, journal: Journal) -> Sweep:
    sweeper = Sweeper.of(study, journal, Sweep)
    times = len(study.output.times or range(study.output.points))
    if math.prod(sweeper.axes.shape) * times > MAX_CURVE_POINTS:
        raise InputError(
            f"sweep points × output.points may be at most {MAX_CURVE_POINTS:,}; use fewer"
        )
    with machine.interrupts.held():
        journal.begin_a_sweep(_result(sweeper, sweeper.pending))

    def measure(study: Study, index: int, machine: Machine) -> Point[Digest]:
        own_journal = journal.point(index)
        run = run_study(study, machine, own_journal)
        # Samples come in hundreds, and a closed form is solved again sooner than it is stored.
        is_slight = (
            not run.ensemble and run.summary.exact and "closed form" in run.summary.exact.method
        )
        if not (is_slight and SEED in sweeper.dimensions):
            with machine.interrupts.held():
                own_journal.close(run)
        return Point.of(run, Digest.of(run))

    return _result(sweeper, sweeper.visit(machine, measure))
