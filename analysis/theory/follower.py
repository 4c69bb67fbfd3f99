"""Carries a solver's vector through jumps and ramps, and reads quantities off it."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from analysis.solvers.base import Chains, ChainSolver, Solver
from analysis.solvers.ladder import propagator, without_forbidden
from analysis.solvers.ramps import Follows, Passage, through_ramp
from analysis.theory.search import Curve
from kmc.arrays import Array
from kmc.conditions import Condition, hottest
from kmc.protocol import Protocol, Stage

_FINE, _COARSE = 1e-9, 1e-7  # tolerances in a ramp. The difference that they make is its error.

Progress = Callable[[float], None]
Rows = Callable[[Condition], Array]  # [quantity, coordinate]


class Capacity(NamedTuple):
    """dE/dT, as a function of the share of a ramp that is done."""

    curve: Curve
    steps: Array  # the shares that the solver stepped to, which show every transient
    error: Curve


def _start_stationary(chains: Chains) -> bool:
    return all(member.starts_stationary for member in chains.members)


class Follower:
    """The deviation from the equilibrium of the moment, or else the state itself."""

    def __init__(
        self,
        solver: Solver[Any],
        protocol: Protocol,
        quantities: Rows,
        offset: Any,
        start: Array | None = None,
    ) -> None:
        """`quantities` has rows like the solver's energies. In the last stage's equilibrium they
        are at `offset`. A `start` is followed as the state itself, and not as a deviation."""
        self.solver, self._offset, self._quantities = solver, offset, quantities
        self._last, self._equilibrium, self.error = protocol.last, solver.states.equilibrium, 0.0
        self._held = protocol.start if start is None else None
        self._vector: Any = 0.0 if start is None else start

    @classmethod
    def of_chains(
        cls, chains: Chains, protocol: Protocol, quantities: Rows, offset: Any
    ) -> "Follower":
        stages, start = protocol.stages, protocol.start
        ends = [end for each in stages if each.duration for end in (each.first, each.last)]
        fastest = hottest(ends or [stages[0].first])
        longest = max(math.inf if each.ramps else each.duration for each in stages)
        values = None if protocol.named else without_forbidden(chains, max(fastest.T, start.T))
        is_stationary = not protocol.named and _start_stationary(chains)
        vector = None if is_stationary else protocol.beginning(chains)
        return cls(
            propagator(chains, fastest, longest, values), protocol, quantities, offset, vector
        )

    @classmethod
    def of_values(cls, chains: Chains, protocol: Protocol, values: Array) -> "Follower":
        """It gives the means of values[quantity, state] themselves."""
        offset = values @ chains.equilibrium(protocol.last) if _start_stationary(chains) else 0.0
        return cls.of_chains(chains, protocol, lambda held: values, offset)

    def weighted_by(self, values: Array) -> "Follower":
        """It goes on from the present distribution times those values of a chain's states, and
        gives their mean: their correlation between now and then."""
        now = self._vector + (self._equilibrium(self._held) if self._held else 0)
        twin = copy.copy(self)
        twin._vector, twin._quantities, twin._held = now * values, lambda held: values[None], None
        return twin

    def through(
        self, stage: Stage, times: Array, progress: Progress = lambda share: None
    ) -> tuple[Array, Capacity | None]:
        """The quantities as [quantity, time]. Only a ramp of the temperature has a heat
        capacity."""
        if self._held:
            self._vector = self._vector + self.solver.shift(self._held, stage.first)
            self._held = stage.first
        if stage.ramps:
            return self._ramp(stage, np.minimum(times / stage.duration, 1), progress)
        relaxation = self.solver.relax(stage.last, self._vector)
        values = relaxation.measure(self._quantities(stage.last), times) if len(times) else times
        self._vector = relaxation.vector(stage.duration)
        self.error += relaxation.noise(stage.duration)
        return np.asarray(self._settled(stage.last)[:, None] + values), None

    def _settled(self, held: Condition) -> Array:
        """[quantity]: what the vector deviates from."""
        rows = self._quantities(held)
        if not self._held:
            return np.zeros(len(rows))
        settled = rows @ self.solver.shift(held, self._last) + self._offset
        if held.X != self._last.X:  # a key may move the levels themselves
            settled += (rows - self._quantities(self._last)) @ self._equilibrium(self._last)
        return np.asarray(settled)

    def _follow(
        self, stage: Stage, vector: Array, shares: Array, follows: Follows, progress: Progress
    ) -> tuple[Passage, Passage]:
        """The passage through the ramp at the fine tolerance, and at the coarse one."""
        moved = vector if follows is Follows.STATE else self.solver.shift(stage.first, stage.last)
        size = max(np.abs(vector).max(), np.abs(moved).max(), 1e-290)

        def rows(share: float) -> Array:
            return self._quantities(stage.at_share(share))

        follow = partial(through_ramp, self.solver, stage, vector, rows, shares, follows=follows)
        coarse, fine = (
            follow(
                tolerance=(tolerance, tolerance * size / 10),
                progress=lambda share, first=first, part=part: progress(first + part * share),  # type: ignore[misc]
            )
            for tolerance, first, part in ((_COARSE, 0.0, 0.3), (_FINE, 0.3, 0.7))
        )
        checked = np.union1d(shares, fine.energy.x)
        miss = np.abs(fine.energy(checked) - coarse.energy(checked)).max()
        if stage.axis.key:  # `energy` takes the levels as they are at the ramp's end
            miss = np.abs(fine.values[0] - coarse.values[0]).max(initial=miss)
        self.error += float(miss)
        return fine, coarse

    def _way_through(self, stage: Stage) -> Follows:
        if not self._held:
            return Follows.STATE
        if not isinstance(self.solver, ChainSolver):
            return Follows.REMAINDER if stage.axis.key else Follows.DEVIATION
        # Otherwise the equilibrium has no cheap slope, or may lie far from any state that ages.
        is_boltzmann = self.solver.chains.of(stage.last).log_weights is not None
        has_slope = is_boltzmann and not (stage.axis.key or self.solver.has_mixing)
        return Follows.DEVIATION if has_slope else Follows.STATE

    def _ramp(
        self, stage: Stage, shares: Array, progress: Progress
    ) -> tuple[Array, Capacity | None]:
        """The quantities when those shares of the ramp are done."""
        follows, vector = self._way_through(stage), self._vector
        if self._held and follows is Follows.STATE:
            vector = vector + self._equilibrium(stage.first)
        elif follows is Follows.REMAINDER:
            vector = vector + self.solver.shift(stage.first, stage.last)
        fine, coarse = self._follow(stage, vector, shares, follows, progress)
        self._vector, self._held = fine.vector, self._held and stage.last
        if self._held and follows is Follows.STATE:
            self._vector = fine.vector - self._equilibrium(stage.last)
        if follows is not Follows.STATE:
            for column, held in zip(fine.values.T, map(stage.at_share, shares), strict=True):
                column += self._settled(held)
                if follows is Follows.REMAINDER:
                    column -= self._quantities(held) @ self.solver.shift(held, stage.last)
        if stage.axis.key:
            return fine.values, None
        energy, change = self._quantities(stage.last)[0], stage.last.T - stage.first.T

        def capacity(shares: Array) -> Array:
            slopes = fine.energy(shares, 1) / change
            if follows is Follows.DEVIATION:
                passed = map(stage.at_share, shares)
                slopes += [energy @ self.solver.slope(stage.axis, held.T) for held in passed]
            return np.asarray(slopes)

        def error(shares: Array) -> Array:
            return np.asarray(np.abs((fine.energy(shares, 1) - coarse.energy(shares, 1)) / change))

        return fine.values, Capacity(capacity, fine.energy.x, error)
