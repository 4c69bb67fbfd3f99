"""Where linear response holds: from the exact solution if there is one, and else by simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from analysis.experiment.experiment import explained
from analysis.experiment.machine import Machine
from analysis.experiment.merge import are_alike
from analysis.experiment.planning.outline import without_theory
from analysis.inputs.study import Study
from analysis.store.findings import FIGURES, plain
from analysis.store.journal import Journal
from analysis.studies import experiment_of
from analysis.studies.sweeping import Point, Sweeper, Swept, SweptSummary
from analysis.studies.validity.exact import solve_validity
from analysis.studies.validity.result import PARTS, Term, Validity, ValiditySummary
from analysis.studies.validity.simulated import simulate_validity
from analysis.theory.hump import NO_LINEAR
from analysis.theory.solvers.base import OutOfReach, TooLarge
from kmc.errors import InputError

MAX_MAP_POINTS = 200


def require_a_question(study: Study, tolerance: float, points: int | None) -> None:
    """Refuses what no values of the settings could mend."""
    if not 1e-8 <= tolerance < math.inf:
        raise InputError(
            f"tolerance = {tolerance} is not allowed: it should be at least 1e-8, as 0.05 is"
        )
    if points is not None and not 2 <= points <= MAX_MAP_POINTS:
        raise InputError(
            f"points = {points} is not allowed: it should be from 2 to {MAX_MAP_POINTS}"
        )
    if study.protocol.stages is not None:
        raise InputError(
            "validity is about the Kovacs protocol; give protocol.T1 and T, not stages"
        )
    if reason := study.baseline.why_no_linear_response:
        raise InputError(f"{reason}; remove it")


def find_validity(
    study: Study, tolerance: float, points: int | None, machine: Machine, *, always_map: bool = True
) -> Validity:
    """Unless it is to `always_map`, there is a map only if `points` asks for one."""
    require_a_question(study, tolerance, points)
    if not study.jumps.finite:
        raise InputError(f"{NO_LINEAR}; give a finite one")
    experiment = experiment_of(study)
    warnings = [] if points is None else ["Simulation draws no map, so points has no effect."]
    notes, found = study.notes, None
    with explained(experiment):
        if study.ensemble.theory:
            try:
                side = points if always_map else points or 0
                found = solve_validity(study, tolerance, side, machine.progress)
            except OutOfReach as reason:
                remark = f"{without_theory(experiment, reason)} It is simulated."
                (notes if isinstance(reason, TooLarge) else warnings).insert(0, remark)
        found = found or simulate_validity(study, tolerance, machine, warnings)
    return replace(
        found, summary=found.summary.model_copy(update={"notes": notes + found.summary.notes})
    )


_NUMBERS = (
    "max_jump_any",
    "max_jump",
    "max_jump_heating_first",
    "max_jump_t_w",
    "error",
    "t_w_error",
    "s_k_error",
    "K_max_error",
)
_WITH_INTERVALS = ("max_jump", "max_jump_heating_first", "error", "t_w_error")


class ValiditySweepSummary(SweptSummary):
    tolerance: float


@dataclass(frozen=True, eq=False)
class ValiditySweep(Swept[ValiditySweepSummary]):
    kind: ClassVar[str] = "validity_sweep"
    summary: ValiditySweepSummary


def _interval(found: ValiditySummary | None, name: str) -> tuple[float, float]:
    if not (interval := found and getattr(found, f"{name}_interval")):
        return math.nan, math.nan
    return interval[0], math.inf if interval[1] is None else interval[1]


def _terms(found: ValiditySummary | None) -> list[list[float | None]]:
    terms = (found and found.first_order) or {}
    return [[getattr(terms.get(figure, Term()), part) for part in PARTS] for figure in FIGURES]


def _result(sweeper: Sweeper, points: Sequence[Point[bool]], tolerance: float) -> ValiditySweep:
    """A point keeps whether it heats first."""
    found = [p.summary if isinstance(p.summary, ValiditySummary) else None for p in points]

    def variable(values: list[Any], *inner: str) -> Any:
        return sweeper.shaped(np.array(values, float), *inner)

    variables = {
        name: variable([each and getattr(each, name) for each in found]) for name in _NUMBERS
    }
    if sweeper.provenance.control:
        searched = [each and each.largest_jump_searched for each in found]
        variables["largest_jump_searched"] = variable(searched)
    for name in _WITH_INTERVALS:
        variables[f"{name}_interval"] = variable([_interval(each, name) for each in found], "end")
    variables |= {
        "first_order": variable(list(map(_terms, found)), "figure", "part"),
        "t_w_ratio": variable([each and each.ratios.get("t_w") for each in found]),
        "heating_first": sweeper.shaped([bool(point.kept) for point in points]),
    }
    arrays = xr.Dataset(variables, {"figure": list(FIGURES), "part": list(PARTS)})
    summary = sweeper.summary(ValiditySweepSummary, points, tolerance=tolerance)
    fingerprint = sweeper.study.fingerprint
    return ValiditySweep(
        sweeper.provenance, summary, sweeper.labelled(arrays, points), fingerprint, summary.partial
    )


def _still_holds(stored: Validity, study: Study, points: int | None) -> bool:
    """Whether a stored point answers what is asked now. A simulation that is given another time or
    other trajectories is done again."""
    if stored.summary.partial or not stored.provenance.is_current:
        return False
    if stored.is_simulated:
        return are_alike(
            stored.provenance.settings["ensemble"], plain(study.settings()["ensemble"])
        )
    return points is None or stored.arrays.sizes.get("a") == points


def sweep_validity(
    study: Study, tolerance: float, points: int | None, machine: Machine, journal: Journal
) -> ValiditySweep:
    """A point gets a map only if `points` asks for one."""
    require_a_question(study, tolerance, points)
    earlier, _ = journal.recall(ValiditySweep)
    if earlier and earlier.summary.tolerance != tolerance:
        raise InputError(
            f"cannot resume {journal.folder}: its tolerance is {earlier.summary.tolerance:g}, not "
            f"{tolerance:g}. Give that again, or run afresh, with --overwrite or another --out"
        )
    sweeper = Sweeper.of(study, journal, ValiditySweep)
    with machine.interrupts.held():
        journal.begin_a_sweep(_result(sweeper, sweeper.pending, tolerance))

    def measure(study: Study, index: int, machine: Machine) -> Point[bool]:
        stored, _ = journal.point(index).recall(Validity)
        if stored and _still_holds(stored, study, points):
            return Point.of(stored, stored.heating_first)
        found = find_validity(study, tolerance, points, machine, always_map=False)
        if not (stored and found.summary.partial):
            with machine.interrupts.held():
                journal.point(index).close(found)
        return Point.of(found, found.heating_first)

    return _result(sweeper, sweeper.visit(machine, measure), tolerance)


__all__ = ["Validity", "ValiditySweep", "find_validity", "sweep_validity"]
