"""Validity at every point of a [sweep] table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from analysis.experiment.machine import Machine
from analysis.experiment.sameness import are_alike
from analysis.inputs.study import Study
from analysis.records.findings import FIGURES
from analysis.records.plain import plain
from analysis.storage.journal import Journal
from analysis.studies.sweeping import Point, Sweeper, Swept, SweptSummary
from analysis.studies.validity.result import PARTS, Term, Validity, ValiditySummary
from analysis.studies.validity.single import find_validity, require_a_question
from kmc.errors import InputError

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
