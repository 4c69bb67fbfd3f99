"""Validity at one setting, by the method that the model allows."""

import math
from dataclasses import replace

from analysis.experiment.cautions import explained
from analysis.experiment.machine import Machine
from analysis.experiment.planning.outline import without_theory
from analysis.inputs.study import Study
from analysis.solvers.base import OutOfReach, TooLarge
from analysis.studies.run import experiment_of
from analysis.studies.validity.exact import solve_validity
from analysis.studies.validity.result import Validity
from analysis.studies.validity.simulated import simulate_validity
from analysis.theory.hump import NO_LINEAR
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
    return replace(found, summary=found.summary.model_copy(update={"notes": notes}))
