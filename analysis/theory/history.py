"""The exact mean energy and observables through any temperature history."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from analysis.records.findings import Overshoot
from analysis.solvers.base import BY_QUADRATURE, ChainSolver, Solver
from analysis.solvers.ladder import chain_of, propagator, quadratures
from analysis.solvers.ramps import Passage, through_ramp
from analysis.solvers.spectral import ClosedFormSolver
from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.models.chain import Chain
from kmc.models.solvable import Continuous, closed_form_of
from kmc.protocol import Course, History
from kmc.serial import one_blas_thread

_FINE, _COARSE = 1e-9, 1e-7  # tolerances in a ramp. The difference that they make is its error.
_SCAN = np.linspace(0, 1, 2001)  # of a ramp, for its largest heat capacity

Progress = Callable[[float], None]


class Solution(NamedTuple):
    deviations: Array  # [quantity, mark], from `task.origin`
    error: float  # in the energy
    method: str
    capacity: Array  # [mark]: dE/dT in ramps, and otherwise NaN
    overshoots: list[Overshoot]


class _State:
    """The deviation from the equilibrium of the moment, or from `start` the state itself."""

    def __init__(self, system: Any, history: History, origin: Array) -> None:
        """`system` is a chain or a closed form."""
        self.solver: Solver[Any]
        if isinstance(system, Chain):
            hottest = max(max(course.start, course.end) for course in history.courses)
            self.solver = propagator(system, hottest)
            self._quantities = system.level_values - origin[:, None]
        else:
            self.solver, self._quantities = ClosedFormSolver(system), system.energy[None]
        self._T, self._last, self.error = history.T0, history.stages[-1].T, 0.0
        self._vector: Any = system.beginning_of(history) if self._T is None else 0.0

    def _settled(self, T: float) -> Array:
        """[quantity]: what the vector deviates from."""
        if self._T is None:
            return np.zeros(len(self._quantities))
        return np.asarray(self._quantities @ self.solver.shift(T, self._last))

    def _jump(self, T: float) -> None:
        if self._T is not None:
            self._vector, self._T = self._vector + self.solver.shift(self._T, T), T

    def hold(self, course: Course, times: Array) -> Array:
        self._jump(course.end)
        relaxation = self.solver.relax(course.end, self._vector)
        values = relaxation.measure(self._quantities, times) if len(times) else 0.0 * times
        self._vector = relaxation.vector(course.duration)
        self.error += relaxation.noise(course.duration)
        return np.asarray(self._settled(course.end)[:, None] + values)

    def _follow(
        self, course: Course, vector: Array, times: Array, deviation: bool, progress: Progress
    ) -> Passage:
        moved = self.solver.shift(course.start, course.end) if deviation else vector
        size = max(np.abs(vector).max(), np.abs(moved).max(), 1e-290)
        follow = partial(through_ramp, self.solver, course, vector, self._quantities, times)
        coarse, fine = (
            follow(
                deviation=deviation,
                tolerance=(tolerance, tolerance * size / 10),
                progress=lambda share, first=first, part=part: progress(first + part * share),  # type: ignore[misc]
            )
            for tolerance, first, part in ((_COARSE, 0.0, 0.3), (_FINE, 0.3, 0.7))
        )
        self.error += float(np.abs(fine.values[0] - coarse.values[0]).max())
        return fine

    def ramp(self, course: Course, times: Array, progress: Progress) -> tuple[Array, Array, Array]:
        """The quantities and dE/dT at the times, and dE/dT along the scan."""
        self._jump(course.start)
        every, places = np.unique(np.append(times, course.duration * _SCAN), return_inverse=True)
        own, scan = np.split(places, [len(times)])
        solver = self.solver
        chain = solver.chain if isinstance(solver, ChainSolver) else None
        if self._T is None:
            values, slopes, self._vector = self._follow(
                course, self._vector, every, False, progress
            )
        elif chain and (chain.log_weights is None or solver.mixing):
            # Such an equilibrium has no cheap slope, or may lie far from any state that ages.
            start = self._vector + chain.equilibrium(course.start)
            values, slopes, end = self._follow(course, start, every, False, progress)
            self._vector, self._T = end - chain.equilibrium(course.end), course.end
        else:
            values, slopes, self._vector = self._follow(course, self._vector, every, True, progress)
            self._T, T = course.end, course.T(every)
            # The equilibrium's slope is smooth, and costly enough to interpolate along the scan.
            known = np.union1d(own, scan[::10])
            rises = [self._quantities[0] @ solver.slope(each) for each in T[known]]
            spline = CubicSpline(_SCAN[::10], np.take(rises, known.searchsorted(scan[::10])))
            settling = spline(every / course.duration)
            settling[known] = rises
            slopes = slopes + settling
            for place in np.unique(own):
                values[:, place] += self._settled(T[place])
        return values[:, own], slopes[own], slopes[scan]


def _overshoot(index: int, course: Course, slopes: Array) -> Overshoot:
    top = int(slopes.argmax())
    T = float(course.T(course.duration * _SCAN[top]))
    return Overshoot(stage=index + 1, T=T, heat_capacity=float(slopes[top]))


def _solve(system: Any, task: Task, progress: Progress) -> Solution:
    state, courses = _State(system, task.history, task.origin), task.history.courses
    columns, capacities, overshoots = [], [], []
    for index, (course, marks) in enumerate(zip(courses, task.marks, strict=True)):

        def within(share: float, done: int = index) -> None:
            progress((done + share) / len(courses))

        within(0)
        if course.ramps and course.duration:
            values, slopes, scanned = state.ramp(course, marks, within)
            if course.end > course.start:
                overshoots.append(_overshoot(index, course, scanned))
        else:
            values, slopes = state.hold(course, marks), marks * np.nan
        columns.append(values)
        capacities.append(slopes)
    method = state.solver.method + BY_QUADRATURE * isinstance(task.model, Continuous)
    method += ", and Radau’s method in ramps" * task.history.has_ramps
    return Solution(np.hstack(columns), state.error, method, np.concatenate(capacities), overshoots)


@one_blas_thread()
def solve_history(task: Task, progress: Progress = lambda share: None) -> Solution:
    model, history = task.model, task.history
    if not isinstance(model, Continuous):
        form = closed_form_of(model) if history.T0 is not None else None
        return _solve(form or chain_of(model), task, progress)

    def by_nodes(half: int, nodes: Any) -> Solution:
        found = _solve(nodes, task, lambda share: progress((half + share) / 2))
        offset = nodes.equilibrium_energy(history.stages[-1].T) - task.origin[0]
        return found._replace(deviations=found.deviations + offset)

    fine, coarse = map(by_nodes, (0, 1), quadratures(model, history))
    error = fine.error + float(np.abs(fine.deviations - coarse.deviations).max())
    return fine._replace(error=error)
