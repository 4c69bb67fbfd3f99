"""The error of linear response from the exact solution, over the plane of the two jumps."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from analysis.experiment.cautions import cautions
from analysis.experiment.machine import Show
from analysis.experiment.planning.outline import theory_of
from analysis.inputs.study import Study
from analysis.log import LOGGER
from analysis.records.findings import Figures
from analysis.solvers.base import BY_QUADRATURE, OutOfReach
from analysis.studies.validity.result import (
    LARGEST_JUMP,
    Validity,
    ValiditySummary,
    percent,
    sentence,
)
from analysis.theory.hump import Hump, Theory
from analysis.theory.search import largest
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.models.base import Model
from kmc.models.solvable import Continuous, closed_form_of, master_equation_of

SLOW_MAP_SECONDS = 3.0  # a map that takes longer is preceded by the finding
_MAP_RANGE = (1e-4, 0.5)
_FINE_STEP = math.log(10) / 10
_LARGE = 500  # states, from which the limit is sought to fewer digits


def linear_error(exact: Hump, linear: Hump) -> float:
    """max |K*_linear − K*_exact| / max |K*_exact|; NaN without an exact hump."""
    if not exact.K_max:
        return math.nan
    return largest(lambda s: linear(s) - exact(s), exact.scan) / abs(exact.K_max)


class _Plane:
    """The error at T0 = T(1 + a), T1 = T(1 − b). Negative a and b mean heating first."""

    def __init__(self, model: Model, theory: Theory, T: float, tolerance: float) -> None:
        self._model, self._theory, self._T, self._tolerance = model, theory, T, tolerance
        self._linear: dict[str, Hump] = {}  # it depends only on the ratio of the jumps

    def __call__(self, a: float, b: float) -> float:
        temperatures, ratio = [self._T * (1 + a), self._T * (1 - b), self._T], f"{a / b:.10e}"
        try:
            own_nodes = isinstance(self._model, Continuous)
            theory = Theory(self._model, temperatures) if own_nodes else self._theory
            # A dearer solver would add no digit that is shown.
            theory.good_enough = min(self._tolerance, max(abs(a), abs(b))) / 1e3
            if ratio not in self._linear:
                self._linear[ratio] = theory.linear(*temperatures)
            exact, linear = theory.exact(*temperatures), self._linear[ratio]
        except (OutOfReach, InputError):
            return math.nan
        error, doubt = linear_error(exact, linear), exact.relative_error + linear.relative_error
        return error if doubt < max(error, self._tolerance / 100) / 100 else math.nan

    def diagonal(self, sign: float, jump: float) -> float:
        return self(sign * jump, sign * jump)


def _max_jump(
    error_at: Callable[[float], float], tolerance: float, step: float, precision: float
) -> tuple[float | None, str]:
    """The largest jump up to which all stay within the tolerance, and what ended the search."""

    @cache
    def excess(log_jump: float) -> float:
        return float(np.log(np.maximum(error_at(math.exp(log_jump)), 1e-300) / tolerance))

    # Start where the error is far inside the tolerance, and so in proportion to the jump.
    safe, end = math.log(1e-3), math.log(LARGEST_JUMP)
    while not excess(safe) < math.log(0.1):
        safe -= math.log(10)
        if safe < math.log(1e-13):
            return None, "unknown"
    while safe < end:
        stride = max(step, min(math.log(0.1) - excess(safe), math.log(0.01) - safe))
        if excess(safe) > math.log(0.3):  # the error may pass the tolerance and come back
            stride = min(stride, _FINE_STEP)
        if math.isnan(excess(jump := min(safe + stride, end))):
            return math.exp(safe), "unknown"
        if excess(jump) > 0:
            return math.exp(brentq(excess, safe, jump, xtol=precision)), "tolerance"
        safe = jump
    return LARGEST_JUMP, "range"


def _states(model: Model) -> int:
    chain = None if closed_form_of(model) else master_equation_of(model)
    return len(chain.level_energies) if chain else 0


def _default_points(model: Model, hump: Hump) -> int:
    """As fine a map as the solver can fill in about a minute."""
    states = _states(model)
    if hump.method.endswith(BY_QUADRATURE):
        return 8 if hump.method.startswith("closed form") else 4
    if hump.method in ("closed form", "eigenvectors"):
        return 50 if states <= 50 and model.sites <= 2000 else 20 if states <= 300 else 8
    if hump.method == "sparse Krylov" and states <= 2500:
        return 12
    return 12 if states <= 300 else 6 if states <= 2500 else 3


def _differences(exact: Hump, linear: Hump, tolerance: float) -> list[str]:
    if not (exact.K_max and linear.K_max):
        return []
    if exact.K_max * linear.K_max < 0:
        return ["The exact and the linear hump differ in sign."]
    shape = largest(lambda s: exact(s) / exact.K_max - linear(s) / linear.K_max, exact.scan)
    message = (
        f"The two humps differ in shape: scaled to one height, they are up to {shape:.0%} apart."
    )
    return [message] if shape > tolerance else []


def _finding(study: Study, error: float, tolerance: float, limit: float | None) -> str:
    if math.isnan(error):
        return "There is no hump here, so linear response has nothing to get wrong."
    reach = f"are safe up to {percent(limit)} of T" if limit else None
    verdict = "is safe" if error <= tolerance else "is not safe"
    return sentence(study, verdict, percent(error), tolerance, reach)


def _map(plane: Callable[[float, float], float], jumps: Array, show: Show) -> tuple[Array, bool]:
    """The errors, and whether an interruption left some out. A column shares its T1."""
    errors = np.full((len(jumps), len(jumps)), np.nan)
    with suppress(KeyboardInterrupt):
        for done, (column, row) in enumerate(np.ndindex(errors.shape)):
            show("Mapping the error", done / errors.size)
            errors[row, column] = plane(float(jumps[row]), float(jumps[column]))
        return errors, False
    return errors, True


def solve_validity(study: Study, tolerance: float, points: int | None, show: Show) -> Validity:
    show("Solving the master equation", None)
    model, (T0, T1, T), began = study.model, study.jumps.temperatures, time.monotonic()
    theory = theory_of(study)
    exact = theory.exact(T0, T1, T, study.protocol.waiting_time)
    linear = theory.linear(T0, T1, T, study.protocol.waiting_time)
    points, sign = points or _default_points(model, exact), math.copysign(1, T0 - T)
    map_seconds = (time.monotonic() - began) * points**2
    plane, error = _Plane(model, theory, T, tolerance), linear_error(exact, linear)
    warnings = [
        *cautions(study),
        *exact.warnings,
        *linear.warnings,
        *_differences(exact, linear, tolerance),
    ]

    show("Finding the largest safe jump", None)
    limits: dict[float, float | None] = dict.fromkeys((1.0, sign))
    step, precision = math.log(10) / max(points // 4, 2), 1e-4 if _states(model) > _LARGE else 1e-8
    for way in limits if linear.K_max else ():
        limits[way], end = _max_jump(partial(plane.diagonal, way), tolerance, step, precision)
        if end != "tolerance" and limits[way]:
            cause = "the search ends there" if end == "range" else "the solver fails beyond it"
            warnings.append(f"The largest safe jump is at least {limits[way]:.3g}: {cause}.")
    finding = _finding(study, error, tolerance, limits[sign])
    if map_seconds >= SLOW_MAP_SECONDS:
        LOGGER.info(f"{finding} The map follows.")

    jumps = np.geomspace(min(_MAP_RANGE[0], (limits[sign] or 1) / 10), _MAP_RANGE[1], points)
    errors, stopped = _map(plane if linear.K_max else lambda a, b: math.nan, sign * jumps, show)
    if linear.K_max and (missing := int(np.isnan(errors).sum())):
        cause = "were left when it was stopped" if stopped else "could not be solved reliably"
        warnings.append(f"{missing} points of the map {cause}, and are empty.")

    ours, theirs = (Figures(t_w=h.t_w, s_k=h.s_k, K_max=h.K_max) for h in (exact, linear))
    t_w_error, s_k_error, K_max_error = (
        abs(other / own - 1) if own and other is not None else None
        for own, other in zip(ours.values, theirs.values, strict=True)
    )
    summary = ValiditySummary(
        finding=finding,
        error=error,
        t_w_error=t_w_error,
        s_k_error=s_k_error,
        K_max_error=K_max_error,
        tolerance=tolerance,
        max_jump=limits[1.0],
        exact=ours,
        linear=theirs,
        warnings=warnings,
        partial=stopped,
    )
    if sign < 0:
        summary = summary.model_copy(update={"max_jump_heating_first": limits[sign]})

    s = (exact.s_k or exact.t_w or 1) * np.geomspace(1e-2, 1e3, 200)
    arrays = xr.Dataset(
        {"error": (("a", "b"), errors), "exact": ("s", exact(s)), "linear": ("s", linear(s))},
        {"a": jumps, "b": jumps, "s": s},
    )
    return Validity.of(study, summary, arrays)
