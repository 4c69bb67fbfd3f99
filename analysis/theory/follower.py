"""Carries a solver's vector through jumps and ramps, and reads quantities off it."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analysis.solvers.base import ChainSolver, Solver
from analysis.solvers.ladder import propagator
from analysis.solvers.ramps import Follows, Passage, through_ramp
from analysis.solvers.spectral import ClosedFormSolver
from analysis.theory.search import Curve
from kmc.arrays import Array
from kmc.estimators.base import Task
from kmc.kernels.schedule import Schedule
from kmc.models.parts.equations import ClosedForm
from kmc.models.parts.master_equation import MasterEquation

_FINE, _COARSE = 1e-9, 1e-7  # tolerances in a ramp. The difference that they make is its error.

Progress = Callable[[float], None]
Rows = Callable[[float], Array]  # [quantity, coordinate], at a value of the control


class Capacity(NamedTuple):
    """dE/dT, as a function of the share of a ramp that is done."""

    curve: Curve
    steps: Array  # the shares that the solver stepped to, which show every transient
    error: Curve


class Follower:
    """The deviation from the equilibrium of the moment, or else the state itself."""

    def __init__(
        self,
        solver: Solver[Any],
        task: Task,
        quantities: Rows,
        offset: Any,
        equilibrium: Callable[[float], Array],
        start: Array | None = None,
    ) -> None:
        """`quantities` has rows like the solver's energies. In the last stage's `equilibrium` they
        are at `offset`. A `start` is followed as the state itself, and not as a deviation."""
        history, self._kernels = task.history, task.model.kernel_part
        self.solver, self._offset, self._quantities = solver, offset, quantities
        self._last, self._equilibrium, self.error = history.stages[-1].T, equilibrium, 0.0
        self._T = history.T0 if start is None else None
        self._vector: Any = 0.0 if start is None else start

    @classmethod
    def of_closed_form(cls, form: ClosedForm, task: Task, offset: Any) -> "Follower":
        return cls(ClosedFormSolver(form), task, form.quantities_at, offset, form.equilibrium)

    @classmethod
    def of_chain(
        cls, chain: MasterEquation, task: Task, quantities: Rows, offset: Any
    ) -> "Follower":
        history = task.history
        schedules, T0, fastest_of = history.schedules, history.T0, chain.control_part.fastest
        ends = [end for each in schedules if each.duration for end in (each.start, each.end)]
        fastest = fastest_of(ends or [schedules[0].start])
        longest = max(math.inf if each.ramps else each.duration for each in schedules)
        values = None if T0 is None else chain.without_forbidden(fastest_of((fastest, T0)))
        is_stationary = T0 is not None and chain.starts_stationary
        start = None if is_stationary else chain.beginning_of(history)
        solver = propagator(chain, fastest, longest, values)
        return cls(solver, task, quantities, offset, chain.equilibrium, start)

    @classmethod
    def of_values(cls, chain: MasterEquation, task: Task, values: Array) -> "Follower":
        """It gives the means of values[quantity, state] themselves."""
        last = task.history.stages[-1].T
        offset = values @ chain.equilibrium(last) if chain.starts_stationary else 0.0
        return cls.of_chain(chain, task, lambda T: values, offset)

    def weighted_by(self, values: Array) -> "Follower":
        """It goes on from the present distribution times those values of a chain's states, and
        gives their mean: their correlation between now and then."""
        assert isinstance(self.solver, ChainSolver)
        now = self._vector + (0 if self._T is None else self.solver.chain.equilibrium(self._T))
        twin = copy.copy(self)
        twin._vector, twin._quantities, twin._T = now * values, lambda T: values[None], None
        return twin

    def through(self, schedule: Schedule, times: Array) -> Array:
        """[quantity, time]"""
        if schedule.ramps and schedule.duration:
            return self.ramp(
                schedule, np.minimum(times / schedule.duration, 1), lambda share: None
            )[0]
        return self.hold(schedule, times)

    def _settled(self, T: float) -> Array:
        """[quantity]: what the vector deviates from."""
        rows = self._quantities(T)
        if self._T is None:
            return np.zeros(len(rows))
        settled = rows @ self.solver.shift(T, self._last) + self._offset
        if self.solver.control.key:  # which may move the levels themselves
            settled += (rows - self._quantities(self._last)) @ self._equilibrium(self._last)
        return np.asarray(settled)

    def _jump(self, T: float) -> None:
        if self._T is not None:
            self._vector, self._T = self._vector + self.solver.shift(self._T, T), T

    def hold(self, schedule: Schedule, times: Array) -> Array:
        self._jump(schedule.end)
        relaxation, rows = (
            self.solver.relax(schedule.end, self._vector),
            self._quantities(schedule.end),
        )
        values = relaxation.measure(rows, times) if len(times) else 0.0 * times
        self._vector = relaxation.vector(schedule.duration)
        self.error += relaxation.noise(schedule.duration)
        return np.asarray(self._settled(schedule.end)[:, None] + values)

    def _follow(
        self, schedule: Schedule, vector: Array, shares: Array, follows: Follows, progress: Progress
    ) -> tuple[Passage, Passage]:
        """The passage through the ramp at the fine tolerance, and at the coarse one."""
        is_state, unit = follows is Follows.STATE, schedule._replace(duration=1.0)
        moved = vector if is_state else self.solver.shift(schedule.start, schedule.end)
        size = max(np.abs(vector).max(), np.abs(moved).max(), 1e-290)

        def rows(share: float) -> Array:
            return self._quantities(float(unit.T(share)))

        follow = partial(through_ramp, *self.solver.along(schedule), vector, rows, shares)
        coarse, fine = (
            follow(
                follows=follows,
                stretches=self._kernels.stretches(schedule),
                tolerance=(tolerance, tolerance * size / 10),
                progress=lambda share, first=first, part=part: progress(first + part * share),  # type: ignore[misc]
            )
            for tolerance, first, part in ((_COARSE, 0.0, 0.3), (_FINE, 0.3, 0.7))
        )
        checked = np.union1d(shares, fine.energy.x)
        miss = np.abs(fine.energy(checked) - coarse.energy(checked)).max()
        if self.solver.control.key:  # `energy` takes the levels as they are at the ramp's end
            miss = np.abs(fine.values[0] - coarse.values[0]).max(initial=miss)
        self.error += float(miss)
        return fine, coarse

    def _way_through(self, solver: Solver[Any]) -> Follows:
        """For the solver of a ramp."""
        if self._T is None:
            return Follows.STATE
        if not isinstance(solver, ChainSolver):
            return Follows.REMAINDER if solver.control.key else Follows.DEVIATION
        # Otherwise the equilibrium has no cheap slope, or may lie far from any state that ages.
        has_slope = solver.chain.log_weights is not None and not solver.mixing
        return Follows.DEVIATION if has_slope else Follows.STATE

    def ramp(
        self, schedule: Schedule, shares: Array, progress: Progress
    ) -> tuple[Array, Capacity | None]:
        """The quantities when those shares of the ramp are done. Only a ramp of the temperature
        has a heat capacity."""
        self._jump(schedule.start)
        (solver, own), unit = self.solver.along(schedule), schedule._replace(duration=1.0)
        follows, vector, is_deviation = self._way_through(solver), self._vector, self._T is not None
        if is_deviation and follows is Follows.STATE:
            vector = vector + self._equilibrium(schedule.start)
        elif follows is Follows.REMAINDER:
            vector = vector + self.solver.shift(schedule.start, schedule.end)
        fine, coarse = self._follow(schedule, vector, shares, follows, progress)
        self._vector, self._T = fine.vector, schedule.end if is_deviation else None
        if is_deviation and follows is Follows.STATE:
            self._vector = fine.vector - self._equilibrium(schedule.end)
        if follows is not Follows.STATE:
            for column, T in zip(fine.values.T, unit.T(shares), strict=True):
                column += self._settled(T)
                if follows is Follows.REMAINDER:
                    column -= self._quantities(T) @ self.solver.shift(T, schedule.end)
        if solver.control.key:
            return fine.values, None
        energy, change = self._quantities(schedule.end)[0], own.end - own.start

        def capacity(shares: Array) -> Array:
            slopes = fine.energy(shares, 1) / change
            if follows is Follows.DEVIATION:
                temperatures = own._replace(duration=1.0).T(shares)
                slopes += [energy @ solver.slope(T) for T in temperatures]
            return np.asarray(slopes)

        def error(shares: Array) -> Array:
            return np.asarray(np.abs((fine.energy(shares, 1) - coarse.energy(shares, 1)) / change))

        return fine.values, Capacity(capacity, fine.energy.x, error)
