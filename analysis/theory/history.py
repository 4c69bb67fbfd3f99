"""The exact mean energy and observables through any temperature history."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from analysis.solvers.base import Solver
from analysis.solvers.ladder import chain_of, propagator
from analysis.solvers.spectral import ClosedFormSolver
from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.models.solvable import closed_form_of
from kmc.serial import one_blas_thread


class Solution(NamedTuple):
    deviations: Array  # [quantity, mark], from `task.origin`
    error: float  # in the energy
    method: str


@one_blas_thread()
def solve_history(task: Task, progress: Callable[[float], None] = lambda share: None) -> Solution:
    """Propagates the deviation from each stage's equilibrium, or from `start` the state itself."""
    model, history = task.model, task.history
    form = closed_form_of(model) if history.T0 is not None else None
    solver: Solver[Any] = (
        ClosedFormSolver(form)
        if form
        else propagator(chain_of(model), max(stage.T for stage in history.stages))
    )
    quantities = form.energy[None] if form else chain_of(model).level_values - task.origin[:, None]

    previous = history.T0
    vector = chain_of(model).beginning_of(history) if previous is None else 0.0
    columns, error = [], 0.0
    for index, (stage, marks) in enumerate(zip(history.stages, task.marks, strict=True)):
        progress(index / len(history.stages))
        settled = np.zeros(len(quantities))
        if previous is not None:
            vector, previous = vector + solver.shift(previous, stage.T), stage.T
            settled = quantities @ solver.shift(stage.T, history.stages[-1].T)
        relaxation = solver.relax(stage.T, vector)
        if len(marks):
            columns.append(settled[:, None] + relaxation.measure(quantities, marks))
        vector = relaxation.vector(stage.duration)
        error += relaxation.noise(stage.duration)
    return Solution(np.hstack(columns), error, solver.method)
