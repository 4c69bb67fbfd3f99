"""The exact mean energy and observables through any temperature history."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.records.findings import Overshoot
from analysis.solvers.base import BY_QUADRATURE, ChainSolver, Solver
from analysis.solvers.ladder import chain_of, propagator, quadratures
from analysis.solvers.ramps import Passage, through_ramp
from analysis.solvers.spectral import ClosedFormSolver
from analysis.theory.search import Curve, at
from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.models.chain import Chain
from kmc.models.solvable import Continuous, closed_form_of
from kmc.protocol import Course, History
from kmc.serial import one_blas_thread

_FINE, _COARSE = 1e-9, 1e-7  # tolerances in a ramp. The difference that they make is its error.
_SCAN = 100  # temperatures in a ramp, evenly and again geometrically, for its largest heat capacity
_COLDEST = 1e-7  # of a ramp's hot end: where that scan begins if the ramp begins at T = 0

Progress = Callable[[float], None]


class Solution(NamedTuple):
    deviations: Array  # [quantity, mark], from `task.origin`
    error: float  # in the energy
    method: str
    capacity: Array  # [mark]: dE/dT in ramps, and otherwise NaN
    overshoots: list[Overshoot]
    capacity_error: float = 0.0  # the largest in any value of dE/dT


class _Capacity(NamedTuple):
    """dE/dT, as a function of the share of a ramp that is done."""

    curve: Curve
    steps: Array  # the shares that the solver stepped to, which show every transient
    error: Curve


class _State:
    """The deviation from the equilibrium of the moment, or else the state itself."""

    def __init__(self, system: Any, history: History, origin: Array, offset: float) -> None:
        """`system` is a chain or a closed form. Its equilibrium energy in the last stage lies
        `offset` above the origin."""
        self.solver: Solver[Any]
        self._offset = offset
        if isinstance(system, Chain):
            hottest = max(max(course.start, course.end) for course in history.courses)
            self.solver = propagator(system, hottest)
            self._quantities = system.level_values - origin[:, None]
        else:
            self.solver = ClosedFormSolver(system)
            self._quantities = getattr(system, "quantities", system.energy[None])
        self._T, self._last, self.error = history.T0, history.stages[-1].T, 0.0
        if isinstance(system, Chain) and not system.starts_stationary:
            self._T = None
        self._vector: Any = system.beginning_of(history) if self._T is None else 0.0

    def _settled(self, T: float) -> Array:
        """[quantity]: what the vector deviates from."""
        if self._T is None:
            return np.zeros(len(self._quantities))
        return np.asarray(self._quantities @ self.solver.shift(T, self._last) + self._offset)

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
        self, course: Course, vector: Array, shares: Array, deviation: bool, progress: Progress
    ) -> tuple[Passage, Passage]:
        """At the fine tolerance, and at the coarse one."""
        moved = self.solver.shift(course.start, course.end) if deviation else vector
        size = max(np.abs(vector).max(), np.abs(moved).max(), 1e-290)
        follow = partial(through_ramp, self.solver, course, vector, self._quantities, shares)
        coarse, fine = (
            follow(
                deviation=deviation,
                tolerance=(tolerance, tolerance * size / 10),
                progress=lambda share, first=first, part=part: progress(first + part * share),  # type: ignore[misc]
            )
            for tolerance, first, part in ((_COARSE, 0.0, 0.3), (_FINE, 0.3, 0.7))
        )
        checked = np.union1d(shares, fine.energy.x)
        self.error += float(np.abs(fine.energy(checked) - coarse.energy(checked)).max())
        return fine, coarse

    def ramp(self, course: Course, shares: Array, progress: Progress) -> tuple[Array, _Capacity]:
        """The quantities when those shares of the ramp are done."""
        self._jump(course.start)
        solver, unit = self.solver, course._replace(duration=1.0)
        chain = solver.chain if isinstance(solver, ChainSolver) else None
        deviation = False
        if self._T is None:
            fine, coarse = self._follow(course, self._vector, shares, False, progress)
            self._vector = fine.vector
        elif chain and (chain.log_weights is None or solver.mixing):
            # Such an equilibrium has no cheap slope, or may lie far from any state that ages.
            start = self._vector + chain.equilibrium(course.start)
            fine, coarse = self._follow(course, start, shares, False, progress)
            self._vector, self._T = fine.vector - chain.equilibrium(course.end), course.end
        else:
            fine, coarse = self._follow(course, self._vector, shares, True, progress)
            deviation, self._vector, self._T = True, fine.vector, course.end
            for column, T in zip(fine.values.T, unit.T(shares), strict=True):
                column += self._settled(T)

        def capacity(shares: Array) -> Array:
            slopes = fine.energy(shares, 1) / (course.end - course.start)
            if deviation:
                slopes += [self._quantities[0] @ solver.slope(T) for T in unit.T(shares)]
            return np.asarray(slopes)

        def error(shares: Array) -> Array:
            difference = fine.energy(shares, 1) - coarse.energy(shares, 1)
            return np.asarray(np.abs(difference / (course.end - course.start)))

        return fine.values, _Capacity(capacity, fine.energy.x, error)


def _overshoot(index: int, course: Course, capacity: _Capacity) -> tuple[Overshoot, float]:
    """The top of a scan, refined between its neighbours, and its error."""
    geometric = np.geomspace(max(course.start, _COLDEST * course.end), course.end, _SCAN)
    shares = (geometric - course.start) / (course.end - course.start)
    shares = np.unique(
        np.concatenate([shares, np.linspace(0, 1, _SCAN), capacity.steps]).clip(0, 1)
    )
    top = int(capacity.curve(shares).argmax())
    low, high = shares[max(top - 1, 0)], shares[min(top + 1, len(shares) - 1)]
    refined = minimize_scalar(
        lambda share: -at(capacity.curve, share),
        bounds=(low, high),
        options={"xatol": 1e-5 * (high - low)},
    )
    best = max(shares[top], refined.x, key=partial(at, capacity.curve))
    T = float(course.T(course.duration * best))
    found = Overshoot(stage=index + 1, T=T, heat_capacity=at(capacity.curve, best))
    return found, at(capacity.error, best)


def _solve(system: Any, task: Task, progress: Progress, offset: float = 0.0) -> Solution:
    state, courses = _State(system, task.history, task.origin, offset), task.history.courses
    columns, capacities, overshoots, errors = [], [], [], [0.0]
    for index, (course, marks) in enumerate(zip(courses, task.marks, strict=True)):

        def within(share: float, done: int = index) -> None:
            progress((done + share) / len(courses))

        within(0)
        if course.ramps and course.duration:
            shares = np.minimum(marks / course.duration, 1)
            values, capacity = state.ramp(course, shares, within)
            slopes = capacity.curve(shares)
            errors += capacity.error(shares).tolist()
            if course.end > course.start:
                overshoot, error = _overshoot(index, course, capacity)
                overshoots.append(overshoot)
                errors.append(error)
        else:
            values, slopes = state.hold(course, marks), marks * np.nan
        columns.append(values)
        capacities.append(slopes)
    method = state.solver.method + BY_QUADRATURE * isinstance(task.model, Continuous)
    method += ", and Radau’s method in ramps" * task.history.has_ramps
    return Solution(
        np.hstack(columns), state.error, method, np.concatenate(capacities), overshoots, max(errors)
    )


@one_blas_thread()
def solve_history(task: Task, progress: Progress = lambda share: None) -> Solution:
    model, history = task.model, task.history
    if not isinstance(model, Continuous):
        form = closed_form_of(model) if history.T0 is not None else None
        return _solve(form or chain_of(model), task, progress)

    def by_nodes(half: int, nodes: Any) -> Solution:
        offset = nodes.equilibrium_energy(history.stages[-1].T) - task.origin[0]
        return _solve(nodes, task, lambda share: progress((half + share) / 2), offset)

    fine, coarse = map(by_nodes, (0, 1), quadratures(model, history))
    error = fine.error + float(np.abs(fine.deviations - coarse.deviations).max())
    return fine._replace(error=error)
