"""The error of linear response from the exact solution: at the run's jumps, its reason, its limits
and its map."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from analysis.experiment.experiment import cautions
from analysis.experiment.machine import Show
from analysis.inputs.study import Study
from analysis.log import LOGGER
from analysis.store.findings import FIGURES, Figures
from analysis.studies import experiment_of
from analysis.studies.validity import verdict
from analysis.studies.validity.limits import (
    COARSE,
    FINE,
    ErrorMap,
    Limit,
    Plane,
    along_equal_jumps,
    for_any_jumps,
)
from analysis.studies.validity.result import (
    PARTS,
    Term,
    Validity,
    ValiditySummary,
    reported_scale,
)
from analysis.studies.validity.verdict import Judgement
from analysis.theory.first_order import ACCURACY, first_order
from analysis.theory.hump import Theory, linear_error
from analysis.theory.search import largest
from analysis.theory.solution import Hump
from analysis.theory.solvers.base import BY_QUADRATURE
from kmc.core.model import Model

SLOW_MAP_SECONDS = 10.0  # a map that takes longer is preceded by the finding
_QUICK = 20  # points a side: a model that gets such a map also gets the fine search for its limits
_LARGE = 500  # states, from which a limit is sought to fewer digits
_LIMITS = {
    "max_jump_any": "The limit for any two jumps",
    "max_jump": "The largest safe jump",
    "max_jump_heating_first": "The largest safe jump that heats first",
    "max_jump_t_w": "The limit for the waiting time",
}


def _states(model: Model) -> int:
    equations = model.equations_part
    chain = None if equations.closed_form else equations.master_equation()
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


class _Solution:
    """Finds one thing after another, so that an interruption loses only what is under way."""

    def __init__(self, study: Study, tolerance: float, show: Show) -> None:
        show("Solving the master equation", None)
        self._study, self._tolerance, self._show = study, tolerance, show
        self._theory = Theory(study.jumps, study.followed)
        jumps = study.jumps
        began = time.monotonic()
        self.exact = self._theory.exact(jumps)
        self.linear = self._theory.linear(jumps)
        self.seconds = (time.monotonic() - began) / 2  # of one hump
        self.default_points = _default_points(study.conditions.family.model, self.exact)
        self._heating_first = jumps.rises_first
        self._equal = "max_jump_heating_first" if self._heating_first else "max_jump"
        self.limits: dict[str, Limit] = {}  # by their keys in the summary
        self.scale = reported_scale(study)
        self._terms: dict[str, Term] | None = None
        self.has_humps = True  # in linear response, under the Kovacs condition

    def plane(
        self, points: int, show: Callable[[], None], heating_first: bool | None = None
    ) -> Plane:
        """It keeps the linear humps that a map of so many points a side needs."""
        order = self._heating_first if heating_first is None else heating_first
        return Plane(
            self._theory,
            self._study.jumps,
            self._tolerance,
            show,
            heating_first=order,
            ratios_kept=2 * points,
        )

    def find_terms(self) -> None:
        self._show("Finding the first-order terms", None)
        parts = np.transpose(first_order(self._theory, self._study.jumps, self.linear)).tolist()
        self._terms = {
            figure: Term(
                **{n: v if math.isfinite(v) else None for n, v in zip(PARTS, values, strict=True)}
            )
            for figure, values in zip(FIGURES, parts, strict=True)
        }

    def find_limits(self) -> None:
        def show() -> None:
            self._show("Finding the largest safe jumps", None)

        grid, tolerance = FINE if self.default_points >= _QUICK else COARSE, self._tolerance
        if _states(self._study.model) <= _LARGE:
            grid = grid._replace(precision=FINE.precision)
        plane = self.plane(self.default_points, show)
        self.has_humps = plane.has_humps
        if self.has_humps:
            equal = along_equal_jumps(lambda j: plane(j, j).error / tolerance, grid)
            self.limits[self._equal] = equal
        self.limits["max_jump_t_w"] = along_equal_jumps(
            lambda j: plane(j, j).t_w_error / tolerance, grid
        )
        if self.has_humps:
            self.limits["max_jump_any"] = for_any_jumps(plane, tolerance, equal, grid)
        if self.has_humps and self._heating_first:
            cooling = self.plane(1, show, heating_first=False)
            self.limits["max_jump"] = along_equal_jumps(
                lambda j: cooling(j, j).error / tolerance, grid
            )

    @property
    def reported_limits(self) -> dict[str, Limit]:
        return {
            key: limit._replace(jump=limit.jump and self.scale * limit.jump)
            for key, limit in self.limits.items()
        }

    def _warnings(self) -> Iterator[str]:
        yield from cautions(experiment_of(self._study))
        yield from (*self.exact.warnings, *self.linear.warnings)
        yield from _differences(self.exact, self.linear, self._tolerance)
        if not self.has_humps:
            yield (
                "The hump's shape has no limits, since after the wait of the Kovacs condition "
                "linear response has no hump."
            )
        ruler = verdict.Ruler.of_study(self._study)
        for key, (jump, ended_by) in self.reported_limits.items():
            subject = _LIMITS[key].replace("heats", "rises") if ruler.control else _LIMITS[key]
            if jump is None:
                yield (
                    f"{subject} is withheld: some jumps, however small, have no hump, cannot "
                    "be solved reliably, or are beyond the tolerance."
                )
            elif ended_by != "tolerance":
                cause = (
                    "the search ends there" if ended_by == "range" else "the solver fails beyond it"
                )
                yield f"{subject} is at least {jump:.3g}: {cause}."
        for name, term in (self._terms or {}).items():
            if term.total is None:
                cause = self._without_term(name)
                yield f"The first-order term of {name} is withheld, since {cause}."

    def _without_term(self, name: str) -> str:
        if name != "t_w" and not self.linear.K_max:
            return "linear response has no hump"
        if name == "s_k" and not self.linear.s_k:
            return "the linear curve peaks at s = 0"
        return (
            f"it cannot be computed to {ACCURACY:g}: the solver's errors ({self.linear.method}) "
            f"hide how {name} changes at jumps that are small enough"
        )

    def _shape(self, error: float) -> Judgement:
        if self.exact.K_max:
            miss = f"off by {verdict.share_of_height(error)}"
            return Judgement.of(verdict.SHAPE, error, error, self._tolerance, miss)
        if self.linear.K_max:
            return Judgement("wrong", "It predicts a hump, and there is none.")
        return Judgement("right", "There is no hump here, and it predicts none.")

    def _wait(self) -> Judgement:
        if self._study.jumps.waiting_time is not None:
            return verdict.GIVEN_WAIT
        ratio = self.linear.t_w / self.exact.t_w
        error, miss = abs(ratio - 1), verdict.miss_of("t_w", ratio)
        return Judgement.of(verdict.WAIT, error, error, self._tolerance, miss)

    def summary(self) -> ValiditySummary:
        study, error = self._study, linear_error(self.exact, self.linear)
        exact, linear = (
            Figures(t_w=h.t_w, s_k=h.s_k, K_max=h.K_max) for h in (self.exact, self.linear)
        )
        values: dict[str, Any] = {
            f"{name}_error": abs(other / own - 1) if own and other is not None else None
            for name, own, other in zip(FIGURES, exact.values, linear.values, strict=True)
        }
        keys = "max_jump_any", self._equal, "max_jump_t_w"
        values |= {key: self.reported_limits.get(key, Limit()).jump for key in (*keys, "max_jump")}
        found = ValiditySummary(
            finding="",
            error=error,
            tolerance=self._tolerance,
            first_order=self._terms,
            exact=exact,
            linear=linear,
            warnings=list(self._warnings()),
            **values,
        )
        paragraphs = (
            verdict.solved_limits(study, self._tolerance, *(values[key] for key in keys)),
            verdict.on_the_run(study, self._shape(error), self._wait()),
            verdict.reason(study, found),
        )
        return found.model_copy(update={"finding": "\n".join(filter(None, paragraphs))})

    def curves(self) -> xr.Dataset:
        s = (self.exact.s_k or self.exact.t_w or 1) * np.geomspace(1e-2, 1e3, 200)
        return xr.Dataset(
            {"exact": ("s", self.exact(s)), "linear": ("s", self.linear(s))}, {"s": s}
        )


def solve_validity(study: Study, tolerance: float, points: int | None, show: Show) -> Validity:
    """The exact validity, with a map of `points` a side: 0 for none, and None for as many as suit
    the model."""
    solution, stopped = _Solution(study, tolerance, show), True
    with suppress(KeyboardInterrupt):
        solution.find_terms()
        solution.find_limits()
        stopped = False
    summary, arrays = solution.summary(), solution.curves()
    warnings = ["It was stopped before every limit was found."] if stopped else []

    if points != 0 and not stopped:
        points = points or solution.default_points
        if solution.seconds * points**2 >= SLOW_MAP_SECONDS:
            LOGGER.info(f"{summary.finding}\nThe map follows.")
        limits = [limit.jump for limit in solution.reported_limits.values() if limit.jump]
        error_map = ErrorMap(study, limits, points)
        stopped = not error_map.fill(solution.plane(points, lambda: None), show)
        arrays = error_map.arrays.merge(arrays)
        if solution.has_humps and (missing := int(arrays.error.isnull().sum())):
            cause = "were left when it was stopped" if stopped else "could not be solved reliably"
            warnings.append(f"{missing} points of the map {cause}, and are empty.")
    changes = {"partial": stopped, "warnings": summary.warnings + warnings}
    return Validity.of(study, summary.model_copy(update=changes), arrays)
