"""Carries a solver's vector through jumps and ramps, and reads quantities off it."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analysis.solvers.base import ChainSolver, Solver
from analysis.solvers.ladder import propagator
from analysis.solvers.ramps import Passage, through_ramp
from analysis.solvers.spectral import ClosedFormSolver
from analysis.theory.search import Curve
from kmc.arrays import Array
from kmc.models.parts.equations import ClosedForm
from kmc.models.parts.master_equation import MasterEquation
from kmc.protocol import History, Schedule

_FINE, _COARSE = 1e-9, 1e-7  # tolerances in a ramp. The difference that they make is its error.

Progress = Callable[[float], None]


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
        history: History,
        quantities: Array,
        offset: Any,
        start: Array | None = None,
    ) -> None:
        """`quantities` has rows like the solver's energies. In the last stage's equilibrium they
        are at `offset`. A `start` is followed as the state itself, and not as a deviation."""
        self.solver, self._offset, self._quantities = solver, offset, quantities
        self._last, self.error = history.stages[-1].T, 0.0
        self._T = history.T0 if start is None else None
        self._vector: Any = 0.0 if start is None else start

    @classmethod
    def of_closed_form(cls, form: ClosedForm, history: History, offset: Any) -> "Follower":
        return cls(ClosedFormSolver(form), history, form.quantities, offset)

    @classmethod
    def of_chain(
        cls, chain: MasterEquation, history: History, quantities: Array, offset: Any
    ) -> "Follower":
        schedules, T0, fastest_of = history.schedules, history.T0, chain.control_part.fastest
        ends = [end for each in schedules if each.duration for end in (each.start, each.end)]
        fastest = fastest_of(ends or [schedules[0].start])
        longest = max(math.inf if each.ramps else each.duration for each in schedules)
        values = None if T0 is None else chain.without_forbidden(fastest_of((fastest, T0)))
        is_stationary = T0 is not None and chain.starts_stationary
        start = None if is_stationary else chain.beginning_of(history)
        return cls(propagator(chain, fastest, longest, values), history, quantities, offset, start)

    @classmethod
    def of_values(cls, chain: MasterEquation, history: History, values: Array) -> "Follower":
        """It gives the means of values[quantity, state] themselves."""
        last = history.stages[-1].T
        offset = values @ chain.equilibrium(last) if chain.starts_stationary else 0.0
        return cls.of_chain(chain, history, values, offset)

    def weighted_by(self, values: Array) -> "Follower":
        """It goes on from the present distribution times those values of a chain's states, and
        gives their mean: their correlation between now and then."""
        assert isinstance(self.solver, ChainSolver)
        now = self._vector + (0 if self._T is None else self.solver.chain.equilibrium(self._T))
        twin = copy.copy(self)
        twin._vector, twin._quantities, twin._T = now * values, values[None], None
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
        if self._T is None:
            return np.zeros(len(self._quantities))
        return np.asarray(self._quantities @ self.solver.shift(T, self._last) + self._offset)

    def _jump(self, T: float) -> None:
        if self._T is not None:
            self._vector, self._T = self._vector + self.solver.shift(self._T, T), T

    def hold(self, schedule: Schedule, times: Array) -> Array:
        self._jump(schedule.end)
        relaxation = self.solver.relax(schedule.end, self._vector)
        values = relaxation.measure(self._quantities, times) if len(times) else 0.0 * times
        self._vector = relaxation.vector(schedule.duration)
        self.error += relaxation.noise(schedule.duration)
        return np.asarray(self._settled(schedule.end)[:, None] + values)

    def _follow(
        self, schedule: Schedule, vector: Array, shares: Array, deviation: bool, progress: Progress
    ) -> tuple[Passage, Passage]:
        """The passage through the ramp at the fine tolerance, and at the coarse one."""
        moved = self.solver.shift(schedule.start, schedule.end) if deviation else vector
        size = max(np.abs(vector).max(), np.abs(moved).max(), 1e-290)
        follow = partial(through_ramp, self.solver, schedule, vector, self._quantities, shares)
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

    def ramp(self, schedule: Schedule, shares: Array, progress: Progress) -> tuple[Array, Capacity]:
        """The quantities when those shares of the ramp are done."""
        self._jump(schedule.start)
        solver, unit = self.solver, schedule._replace(duration=1.0)
        chain = solver.chain if isinstance(solver, ChainSolver) else None
        deviation = False
        if self._T is None:
            fine, coarse = self._follow(schedule, self._vector, shares, False, progress)
            self._vector = fine.vector
        elif chain and (chain.log_weights is None or solver.mixing):
            # Such an equilibrium has no cheap slope, or may lie far from any state that ages.
            start = self._vector + chain.equilibrium(schedule.start)
            fine, coarse = self._follow(schedule, start, shares, False, progress)
            self._vector, self._T = fine.vector - chain.equilibrium(schedule.end), schedule.end
        else:
            fine, coarse = self._follow(schedule, self._vector, shares, True, progress)
            deviation, self._vector, self._T = True, fine.vector, schedule.end
            for column, T in zip(fine.values.T, unit.T(shares), strict=True):
                column += self._settled(T)

        def capacity(shares: Array) -> Array:
            slopes = fine.energy(shares, 1) / (schedule.end - schedule.start)
            if deviation:
                slopes += [self._quantities[0] @ solver.slope(T) for T in unit.T(shares)]
            return np.asarray(slopes)

        def error(shares: Array) -> Array:
            difference = fine.energy(shares, 1) - coarse.energy(shares, 1)
            return np.asarray(np.abs(difference / (schedule.end - schedule.start)))

        return fine.values, Capacity(capacity, fine.energy.x, error)
