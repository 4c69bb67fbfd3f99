"""The exact mean energy and observables through any temperature history."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.records.findings import Overshoot
from analysis.solvers.base import BY_QUADRATURE
from analysis.solvers.ladder import chain_of, quadratures
from analysis.theory.follower import Capacity, Follower, Progress
from analysis.theory.on_lattices import exact_measures
from analysis.theory.search import at
from kmc.arrays import Array
from kmc.control import TEMPERATURE
from kmc.estimators.base import Task
from kmc.kernels.schedule import Schedule
from kmc.models.parts.equations import Equations
from kmc.serial import one_blas_thread

_SCAN = 100  # temperatures of each of two scans of a ramp, for its largest heat capacity


class Solution(NamedTuple):
    deviations: Array  # [quantity, mark], from `task.origin`
    error: float  # in the energy
    method: str
    capacity: Array  # [mark]: dE/dT in ramps, and otherwise NaN
    overshoots: list[Overshoot]
    capacity_error: float = 0.0  # the largest in any value of dE/dT


def _overshoot(index: int, schedule: Schedule, capacity: Capacity) -> tuple[Overshoot, float]:
    """The top of a scan, refined between its neighbours, and its error."""
    scanned = TEMPERATURE.scan(schedule.start, schedule.end, _SCAN)
    shares = (scanned - schedule.start) / (schedule.end - schedule.start)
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
    T = float(schedule.T(schedule.duration * best))
    found = Overshoot(stage=index + 1, T=T, heat_capacity=at(capacity.curve, best))
    return found, at(capacity.error, best)


def _solve(equations: Equations, task: Task, origin: Array, progress: Progress) -> Solution:
    """Every listed quantity, less its `origin`."""
    history, schedules, last = task.history, task.history.schedules, task.history.stages[-1].T
    # A quadrature has an equilibrium of its own, where all else has that of the origin.
    by_quadrature = task.model.equations_part.quadrature is not None
    if (form := equations.closed_form) and history.T0 is not None:
        offset = form.quantities_at(last) @ form.equilibrium(last) - origin if by_quadrature else 0
        state = Follower.of_closed_form(form, task, offset)
    else:
        chain = chain_of(equations)
        fixed = None if chain.control_part.key else chain.level_values - origin[:, None]

        def rows(value: float) -> Array:
            return chain.level_values_at(value) - origin[:, None] if fixed is None else fixed

        offset = rows(last) @ chain.equilibrium(last) if by_quadrature else 0
        state = Follower.of_chain(chain, task, rows, offset)

    columns, capacities, overshoots, errors = [], [], [], [0.0]
    for index, (schedule, marks) in enumerate(zip(schedules, task.marks, strict=True)):

        def within(share: float, done: int = index) -> None:
            progress((done + share) / len(schedules))

        within(0)
        capacity, slopes = None, marks * np.nan
        if schedule.ramps and schedule.duration:
            shares = np.minimum(marks / schedule.duration, 1)
            values, capacity = state.ramp(schedule, shares, within)
        else:
            values = state.hold(schedule, marks)
        if capacity:
            slopes, heated = (
                capacity.curve(shares),
                schedule.mapped(state.solver.control.temperature),
            )
            errors += capacity.error(shares).tolist()
            if heated.end > heated.start:
                overshoot, error = _overshoot(index, heated, capacity)
                overshoots.append(overshoot)
                errors.append(error)
        columns.append(values)
        capacities.append(slopes)
    method = state.solver.method
    if by_quadrature:
        method += BY_QUADRATURE
    if history.has_ramps:
        method += ", and Radau’s method in ramps"
    return Solution(
        np.hstack(columns), state.error, method, np.concatenate(capacities), overshoots, max(errors)
    )


def _of_the_model(task: Task, origin: Array, progress: Progress) -> Solution:
    """The energy and the model's own observables."""
    equations = task.model.equations_part
    if not equations.quadrature:
        return _solve(equations, task, origin, progress)

    def by_nodes(half: int, nodes: Equations) -> Solution:
        return _solve(nodes, task, origin, lambda share: progress((half + share) / 2))

    fine, coarse = map(by_nodes, (0, 1), quadratures(equations, task.history))
    error = fine.error + float(np.abs(fine.deviations[0] - coarse.deviations[0]).max())
    return fine._replace(error=error)


@one_blas_thread()
def solve_history(task: Task, progress: Progress = lambda share: None) -> Solution:
    origin, recorded = task.model.equilibrium_part.origin_of(task.history), task.recorded
    solution = _of_the_model(task, origin, progress)
    deviations = recorded.picked(solution.deviations, exact_measures(task))
    moved = recorded.picked(origin) - task.origin
    return solution._replace(deviations=deviations + moved[:, None])
