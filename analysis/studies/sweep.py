"""Run a study at many settings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.experiment.machine import Machine
from analysis.inputs.axes import Axes
from analysis.inputs.study import Study
from analysis.records.findings import Predicted, Record
from analysis.solvers.base import OutOfReach
from analysis.storage.journal import Journal
from analysis.studies.run import run_study
from analysis.studies.stack import Digest, stack
from analysis.studies.sweeping import Point, Sweeper, Swept, SweptSummary, is_number, is_partial
from analysis.theory.hump import Theory
from analysis.theory.solution import Hump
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


class SweepSummary(SweptSummary):
    peak: Peaks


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


def _result(sweeper: Sweeper, points: Sequence[Point[Digest]]) -> Sweep:
    study, axes = sweeper.study, sweeper.axes
    runs = [point.kept or Digest() for point in points]
    finished = [] if is_partial(points) else [run.summary for run in runs]
    peak = Peaks(
        exact=_peak(study, axes, [found.exact for found in finished], Theory.exact),
        linear=_peak(study, axes, [found.linear for found in finished], Theory.linear),
    )
    summary = sweeper.summary(SweepSummary, points, peak=peak)
    arrays = sweeper.labelled(stack(runs, sweeper.dimensions, axes.shape), points)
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
        with machine.interrupts.held():
            own_journal.close(run)
        return Point.of(run, Digest.of(run))

    return _result(sweeper, sweeper.visit(machine, measure))
