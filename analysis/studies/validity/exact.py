"""Where linear response holds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from analysis.experiment.cautions import cautions
from analysis.experiment.machine import Show
from analysis.inputs.study import Study
from analysis.records.findings import Figures, Summary
from analysis.records.provenance import Provenance
from analysis.records.results import Outcome
from analysis.solvers.base import OutOfReach
from analysis.theory.hump import Hump, Theory
from analysis.theory.search import largest
from kmc.errors import InputError
from kmc.models.base import Model
from kmc.models.solvable import closed_form_of, master_equation_of
from kmc.protocol import Jumps

MAX_MAP_POINTS = 200
_LARGEST_JUMP = 0.9
_MAP_RANGE = (1e-4, 0.5)


class ValiditySummary(Summary):
    """The errors are those of linear response, relative to the exact values."""

    finding: str
    error: float | None
    t_w_error: float | None
    s_k_error: float | None
    K_max_error: float | None
    tolerance: float
    max_jump: float | None
    max_jump_heating_first: float | None = None
    exact: Figures
    linear: Figures


@dataclass(frozen=True, eq=False)
class Validity(Outcome[ValiditySummary]):
    kind: ClassVar[str] = "validity"
    summary: ValiditySummary
    own_a: float  # the study's place on the map
    own_b: float
    heating_first: bool


def linear_error(exact: Hump, linear: Hump) -> float:
    """max |K*_linear − K*_exact| / max |K*_exact|; NaN without an exact hump."""
    if not exact.K_max:
        return math.nan
    return largest(lambda s: linear(s) - exact(s), exact.scan) / abs(exact.K_max)


class _Plane:
    """The error at T0 = T(1 + a), T1 = T(1 − b). Negative a and b mean heating first."""

    def __init__(self, theory: Theory, T: float) -> None:
        self._theory, self._T = theory, T
        self._linear: dict[str, Hump] = {}  # it depends only on the ratio of the jumps

    def __call__(self, a: float, b: float) -> float:
        temperatures, ratio = (self._T * (1 + a), self._T * (1 - b), self._T), f"{a / b:.10e}"
        try:
            if ratio not in self._linear:
                self._linear[ratio] = self._theory.linear(*temperatures)
            exact, linear = self._theory.exact(*temperatures), self._linear[ratio]
        except (OutOfReach, InputError):
            return math.nan
        error = linear_error(exact, linear)
        return error if exact.relative_error + linear.relative_error < error / 100 else math.nan

    def diagonal(self, sign: float, jump: float) -> float:
        return self(sign * jump, sign * jump)


def _max_jump(
    error_at: Callable[[float], float], tolerance: float, per_decade: int
) -> tuple[float | None, str]:
    """The largest jump up to which all stay within the tolerance, and what ended the search."""
    # Start where the error is far inside the tolerance, and so in proportion to the jump.
    safe = 1e-3
    while not error_at(safe) < tolerance / 10:
        safe /= 10
        if safe < 1e-13:
            return None, "unknown"
    steps = math.ceil(per_decade * math.log10(_LARGEST_JUMP / safe))
    for jump in np.geomspace(safe, _LARGEST_JUMP, steps + 1)[1:].tolist():
        if math.isnan(error := error_at(jump)):
            return safe, "unknown"
        if error > tolerance:
            return float(
                brentq(lambda j: error_at(j) - tolerance, safe, jump, xtol=1e-18, rtol=1e-8)
            ), "tolerance"
        safe = jump
    return safe, "range"


def _default_points(model: Model, hump: Hump) -> int:
    """As fine a map as the solver can fill in about a minute."""
    chain = None if closed_form_of(model) else master_equation_of(model)
    states = len(chain.level_energies) if chain else 0
    if hump.method in ("closed form", "eigenvectors"):
        return 50 if states <= 50 and model.sites <= 2000 else 20 if states <= 300 else 8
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


def _sentence(error: float, tolerance: float, limit: float | None, jumps: Jumps) -> str:
    """Errors stand beside errors, and jumps beside jumps."""
    if math.isnan(error):
        return "There is no hump here, so linear response has nothing to get wrong."
    above, below = (f"{100 * abs(T / jumps.T - 1):.3g}%" for T in (jumps.T0, jumps.T1))
    reach = "no equal jumps could be shown to be safe"
    if limit is not None:
        order = " that heat first" if jumps.T0 < jumps.T else ""
        reach = f"equal jumps{order} are safe up to {100 * limit:.3g}% of T"
    return (
        f"Linear response is {'safe' if error <= tolerance else 'not safe'} for this run: its "
        f"error is {100 * error:.3g}%, and the tolerance {100 * tolerance:g}%. T0 and T1 lie "
        f"{above} and {below} from T = {jumps.T:g}, and {reach}."
    )


def map_validity(study: Study, tolerance: float, points: int | None, show: Show) -> Validity:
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

    show("Solving the master equation", None)
    T0, T1, T = study.jumps.temperatures
    try:
        theory = Theory(study.model, [T0, T1, T])
        exact = theory.exact(T0, T1, T, study.protocol.waiting_time)
        linear = theory.linear(T0, T1, T, study.protocol.waiting_time)
    except OutOfReach as reason:
        raise InputError(
            f"validity needs the exact solution, and this model has none, since {reason}; use "
            "a smaller one, or kovacs run, which tests simulation against linear response"
        ) from None
    points, sign = points or _default_points(study.model, exact), math.copysign(1, T0 - T)
    plane, error = _Plane(theory, T), linear_error(exact, linear)
    warnings = [
        *cautions(study),
        *exact.warnings,
        *linear.warnings,
        *_differences(exact, linear, tolerance),
    ]

    show("Finding the largest safe jump", None)
    limits: dict[float, float | None] = dict.fromkeys((1.0, sign))
    for way in limits if linear.K_max else ():
        limits[way], end = _max_jump(partial(plane.diagonal, way), tolerance, max(points // 4, 2))
        if end != "tolerance" and limits[way]:
            cause = "the search ends there" if end == "range" else "the solver fails beyond it"
            warnings.append(f"The largest safe jump is at least {limits[way]:.3g}: {cause}.")

    own = (abs(T0 / T - 1), abs(1 - T1 / T))
    jumps = np.geomspace(min(_MAP_RANGE[0], (limits[sign] or 1) / 10), _MAP_RANGE[1], points)
    errors = np.full((points, points), np.nan)
    for column, b in enumerate(jumps if linear.K_max else ()):
        show("Mapping the error", column / points)
        errors[:, column] = [plane(sign * a, sign * b) for a in jumps]
    if linear.K_max and (missing := int(np.isnan(errors).sum())):
        warnings.append(f"{missing} points of the map could not be solved reliably, and are empty.")

    ours, theirs = (Figures(t_w=h.t_w, s_k=h.s_k, K_max=h.K_max) for h in (exact, linear))
    t_w_error, s_k_error, K_max_error = (
        abs(other / own - 1) if own and other is not None else None
        for own, other in zip(ours.values, theirs.values, strict=True)
    )
    summary = ValiditySummary(
        finding=_sentence(error, tolerance, limits[sign], study.protocol.jumps()),
        error=error,
        t_w_error=t_w_error,
        s_k_error=s_k_error,
        K_max_error=K_max_error,
        tolerance=tolerance,
        max_jump=limits[1.0],
        exact=ours,
        linear=theirs,
        warnings=warnings,
    )
    if sign < 0:
        summary = summary.model_copy(update={"max_jump_heating_first": limits[sign]})

    s = (exact.s_k or exact.t_w or 1) * np.geomspace(1e-2, 1e3, 200)
    arrays = xr.Dataset(
        {"error": (("a", "b"), errors), "exact": ("s", exact(s)), "linear": ("s", linear(s))},
        {"a": jumps, "b": jumps, "s": s},
    )
    return Validity(Provenance(study.name, study.settings()), summary, arrays, *own, sign < 0)
