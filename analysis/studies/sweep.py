"""Run a study at many settings."""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.experiment.journal import Journal
from analysis.experiment.machine import Machine
from analysis.experiment.planning.outline import fresh_seed, theory_of
from analysis.experiment.run import execute
from analysis.experiment.sameness import require_resumable
from analysis.inputs.axes import Axes
from analysis.inputs.nested import split_key, with_entry
from analysis.inputs.study import Study
from analysis.records.findings import Predicted, Record, Summary
from analysis.records.fingerprint import Fingerprint
from analysis.records.provenance import Provenance
from analysis.records.results import Outcome
from analysis.solvers.base import OutOfReach
from analysis.studies.stack import Digest, stack
from analysis.theory.hump import Hump, Theory
from kmc.ensemble.blocks import point_seed
from kmc.ensemble.cluster import ClusterTrouble
from kmc.errors import InputError
from kmc.written import plainly

MAX_CURVE_POINTS = 5_000_000


class Peak(Record):
    at: dict[str, Any]
    K_max: float
    refined: bool


class Peaks(Record):
    exact: Peak | None
    linear: Peak | None


class SweepSummary(Summary):
    settings: list[str]
    points: int
    failed: int
    peak: Peaks
    seed: int


@dataclass(frozen=True, eq=False)
class Sweep(Outcome[SweepSummary]):
    kind: ClassVar[str] = "sweep"
    summary: SweepSummary
    fingerprint: str
    partial: bool


class SweepJournal:
    """Where a sweep leaves its progress. This one forgets everything."""

    name = ""

    def recall(self) -> tuple[Sweep | None, list[str]]:
        return None, []

    def begin(self, pending: Sweep) -> None:
        """A checkpoint that holds the settings and the seed."""

    def point(self, index: int) -> Journal:
        return Journal()


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 2**63
    ) or isinstance(value, float)


def _run_point(
    study: Study, changes: dict[str, Any], index: int, machine: Machine, journal: Journal
) -> Digest:
    try:
        point = study.replace(changes)
        point = point.replace({"ensemble.seed": point_seed(point.ensemble.seed or 0, index)})
        run = execute(point, machine, journal)
    except ClusterTrouble:
        raise
    except (ValueError, ArithmeticError, RuntimeError, MemoryError) as error:  # and so InputError
        return Digest("failed", str(error) or type(error).__name__)
    with machine.interrupts.held():
        journal.close(run)
    return Digest.of(run)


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
    if others or not 0 < best < len(points) - 1 or not all(map(_is_number, values)):
        return peak

    def K_max(value: float) -> float:
        point = study.replace({key: float(value)})
        return solve(theory_of(point), *point.jumps.temperatures, point.protocol.waiting_time).K_max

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


def _warnings(runs: list[Digest]) -> list[str]:
    raised: dict[str, list[int]] = {}
    for number, run in enumerate(runs, start=1):
        for warning in [f"It failed: {run.reason}"] if run.reason else run.summary.warnings:
            raised.setdefault(warning, []).append(number)
    return [
        f"Point {numbers[0]}{f' and {len(numbers) - 1} more' if numbers[1:] else ''}: {warning}"
        for warning, numbers in raised.items()
    ]


def _result(study: Study, axes: Axes, runs: list[Digest], notes: list[str]) -> Sweep:
    runs = runs + [Digest("pending")] * (math.prod(axes.shape) - len(runs))
    partial = any(run.status in ("pending", "partial") for run in runs)
    dimensions = ["point"] if axes.in_step else list(axes.values)
    arrays = stack(runs, dimensions, axes.shape)
    arrays["status"] = (dimensions, np.reshape([run.status for run in runs], axes.shape))
    arrays["reason"] = (dimensions, np.reshape([run.reason for run in runs], axes.shape))
    for key, values in axes.values.items():
        labels = values if all(map(_is_number, values)) else list(map(str, values))
        arrays = arrays.assign_coords({key: ("point" if axes.in_step else key, labels)})

    warnings, finished = notes + _warnings(runs), [] if partial else runs
    if partial:
        warnings.insert(0, "This sweep is partial: it was stopped early. Continue with --resume.")
    assert study.ensemble.seed is not None
    summary = SweepSummary(
        settings=list(axes.values),
        points=len(runs),
        failed=sum(run.status == "failed" for run in runs),
        peak=Peaks(
            exact=_peak(study, axes, [run.summary.exact for run in finished], Theory.exact),
            linear=_peak(study, axes, [run.summary.linear for run in finished], Theory.linear),
        ),
        seed=study.ensemble.seed,
        notes=list(dict.fromkeys(note for run in runs for note in run.summary.notes)),
        partial=partial,
        warnings=warnings,
    )
    provenance = Provenance(study.name, study.settings())
    summary = summary.in_units(provenance.unit)
    return Sweep(provenance, summary, arrays, str(study.fingerprint), partial)


def _axes(study: Study) -> Axes:
    given = Axes.of(study.sweep)
    if "units.energy" in map(study.spelling, given.values):
        raise InputError("a sweep has one unit; give units.energy under [units]")
    points = len(study.output.times or range(study.output.points))
    if math.prod(given.shape) * points > MAX_CURVE_POINTS:
        raise InputError(
            f"sweep points × output.points may be at most {MAX_CURVE_POINTS:,}; use fewer"
        )
    spelled: dict[str, list[Any]] = {}
    for key, values in given.values.items():
        if study.spelling(key) in spelled:
            raise InputError(f"sweep.{key} is given twice; keep one")
        spelled[study.spelling(key)] = study.swept_values(key, values)
        table, name, *way = split_key(study.spelling(key))
        if way:  # an entry that is not there would fail at every point
            with_entry(study.value_of(table, name), way, values[0], key)
    return replace(given, values=spelled)


@contextmanager
def _collector() -> Iterator[Callable[[], None]]:
    """Gives a function that frees what the last point has left. Models and solvers refer to
    themselves, and Python's collector goes by the number of objects, not by their size. What
    survives is frozen, so that each collection looks at one point's objects alone."""

    def collect() -> None:
        gc.collect()
        gc.freeze()

    was_frozen = gc.get_freeze_count()
    gc.freeze()
    try:
        yield collect
    finally:
        if not was_frozen:
            gc.unfreeze()


def run_sweep(study: Study, machine: Machine, journal: SweepJournal) -> Sweep:
    axes, (stored, notes) = _axes(study), journal.recall()
    if stored is not None:
        fingerprint = Fingerprint.read(stored.fingerprint)
        require_resumable(stored.provenance.settings, fingerprint, study, journal.name)
    if study.ensemble.seed is None:
        study = study.replace({"ensemble.seed": stored.summary.seed if stored else fresh_seed()})
    with machine.interrupts.held():
        journal.begin(_result(study, axes, [], notes))

    runs: list[Digest] = []
    total = math.prod(axes.shape)
    with suppress(KeyboardInterrupt), _collector() as collect:
        for index, changes in enumerate(axes):
            share = machine.for_part(f"Sweeping {total} points", index, total)
            runs.append(_run_point(study, changes, index, share, journal.point(index)))
            if runs[-1].status == "partial":
                break
            collect()
    return _result(study, axes, runs, notes)
