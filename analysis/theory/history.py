"""The exact mean energy and observables through any temperature history."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.store.findings import Overshoot
from analysis.theory.search import Curve, at
from analysis.theory.solvers.base import BY_QUADRATURE, Chains, ChainSolver, OutOfReach, Solver
from analysis.theory.solvers.ladder import (
    MAX_SPARSE_STATES,
    EquationsAt,
    chains_of,
    forms_of,
    propagator,
    quadratures,
    without_forbidden,
)
from analysis.theory.solvers.ramps import Follows, Passage, through_ramp
from analysis.theory.solvers.spectral import ClosedFormSolver
from kmc.arrays import Array
from kmc.core.conditions import Condition, States, hottest
from kmc.core.enumeration import Classes
from kmc.core.history import Marks
from kmc.core.lattices import Sites
from kmc.core.measures import length_of
from kmc.core.observables import Measure
from kmc.core.protocol import Protocol, Stage
from kmc.core.quantities import Quantities
from kmc.core.stationary import one_blas_thread
from kmc.kernels.call import Schedule

_FINE, _COARSE = 1e-9, 1e-7  # tolerances in a ramp. The difference that they make is its error.

Progress = Callable[[float], None]
# It is shown a condition, a vector there, and whether that is the deviation from its equilibrium.
Watch = Callable[[Condition, Array, bool], None]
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
        self.watch: Watch | None = None  # at each of the times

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
        if self.watch:
            for time in times:
                self.watch(stage.last, relaxation.vector(time), self._held is not None)
            times = times[:0]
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

        def watch(share: float, vector: Array) -> None:
            assert self.watch
            held = stage.at_share(share)
            lag = self.solver.shift(held, stage.last) if follows is Follows.REMAINDER else 0
            self.watch(held, vector - lag, follows is not Follows.STATE)

        follow = partial(through_ramp, self.solver, stage, vector, rows, shares, follows=follows)
        coarse, fine = (
            follow(
                tolerance=(tolerance, tolerance * size / 10),
                progress=lambda share, first=first, part=part: progress(first + part * share),  # type: ignore[misc]
                watch=watch if self.watch and tolerance == _FINE else None,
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


def _means(protocol: Protocol, marks: Marks, classes: States[Classes], values: Array) -> Array:
    """[row, mark], of values[row, class]."""
    follower = Follower.of_values(classes, protocol, values)
    stages = zip(protocol.stages, marks, strict=True)
    return np.hstack([follower.through(*stage)[0] for stage in stages])


def _of_each_state(
    protocol: Protocol, marks: Marks, classes: States[Classes], measures: list[Measure]
) -> list[Array]:
    """All in one pass, since a ramp is dear."""
    values = [classes.last.values_of(measure) for measure in measures]
    means = _means(protocol, marks, classes, np.vstack(values)) if measures else np.empty(0)
    return np.split(means, np.cumsum(list(map(len, values)))[:-1])


def _overlaps(
    protocol: Protocol, marks: Marks, classes: States[Classes], sites: Sites, measure: Measure
) -> Array:
    """Two replicas are independent, so ⟨q_i q_j⟩ = ⟨s_i s_j⟩²."""
    spins = 2.0 * classes.last.representatives - 1
    products = np.vstack([(spins * shift.of(spins)).T for shift in sites.shifts])
    squares = (
        _means(protocol, marks, classes, products).reshape(len(sites.shifts), sites.count, -1) ** 2
    )
    correlations = sites.by_distance(squares.mean(axis=1))
    with_length = np.vstack([length_of(sites, correlations), correlations.mean(axis=1)])
    return with_length[-len(measure.names) :]  # in a field there is no length


def _autocorrelation(
    protocol: Protocol, marks: Marks, classes: States[Classes], sites: Sites, measure: Measure
) -> Array:
    """The distribution at the start of the last stage, weighted by one site's value, is carried
    through that stage. That singles out the site, so no configurations can be merged."""
    found = np.full((1, sum(map(len, marks))), np.nan)
    if sites.values**sites.count > MAX_SPARSE_STATES:
        return found
    every = States[Classes](classes.family, lambda X: classes.at(X).unmerged())
    *earlier, last = protocol.stages
    follower = Follower.of_values(every, protocol, every.last.level_energies[None])
    for stage in earlier:
        follower.through(stage, np.empty(0))
    # Marks at the very end of the stage before belong to it too.
    ends = [np.count_nonzero(marks[-2] >= earlier[-1].duration)] if earlier else [0]
    times = np.append(np.zeros(ends[0]), marks[-1])
    sites_are_alike = len(classes.last.translations) == sites.count and not protocol.named
    places = range(1 if sites_are_alike else sites.count)
    factors = [each[every.last.representatives[:, i]] for i in places for each in sites.factors]
    parts = (follower.weighted_by(factor).through(last, times)[0][0] for factor in factors)
    found[0, found.size - len(times) :] = sum(parts) / len(places)
    return found


def exact_measures(protocol: Protocol, marks: Marks, measures: Sequence[Measure]) -> Array:
    """[name, mark] for all the measures; NaN where they are out of reach."""
    points = sum(map(len, marks))
    found = {each.names: np.full((len(each.names), points), np.nan) for each in measures}
    classes: Any = protocol.family.chain if measures else None
    if classes and isinstance(classes.last, Classes):  # or else only its energy has a closed form
        sites, plain = protocol.family.observables.sites, [m for m in measures if m.needs == "now"]
        assert sites is not None
        with suppress(OutOfReach):
            means = _of_each_state(protocol, marks, classes, plain)
            found |= {each.names: rows for each, rows in zip(plain, means, strict=False)}
        for measure in (each for each in measures if each.needs != "now"):
            method = _overlaps if measure.needs == "second replica" else _autocorrelation
            with suppress(OutOfReach):
                found[measure.names] = method(protocol, marks, classes, sites, measure)
    return np.vstack([np.empty((0, points)), *found.values()])


_SCAN = 100  # temperatures of each of two scans of a ramp, for its largest heat capacity
_COLDEST_SCANNED = 1e-7  # of a scan's hot end: where it begins in place of T = 0


class Solution(NamedTuple):
    deviations: Array  # [quantity, mark], from the quantities' `origin_of` the protocol
    error: float  # in the energy
    method: str
    capacity: Array  # [mark]: dE/dT in ramps, and otherwise NaN
    overshoots: list[Overshoot]
    capacity_error: float = 0.0  # the largest in any value of dE/dT


def _overshoot(index: int, schedule: Schedule, capacity: Capacity) -> tuple[Overshoot, float]:
    """The top of a scan, refined between its neighbours, and its error."""
    scanned = np.geomspace(
        max(schedule.start, _COLDEST_SCANNED * schedule.end), schedule.end, _SCAN
    )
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
    T = float(schedule.at(schedule.duration * best))
    found = Overshoot(stage=index + 1, T=T, heat_capacity=at(capacity.curve, best))
    return found, at(capacity.error, best)


def _follower(protocol: Protocol, nodes: EquationsAt | None) -> Follower:
    """Of every listed quantity, less the protocol's origin. A quadrature has an equilibrium of its
    own, where all else has that of the origin."""
    origin, last = protocol.origin, protocol.last
    if not protocol.named and (forms := forms_of(protocol.family, nodes)):
        offset = forms.of(last).quantities @ forms.equilibrium(last) - origin if nodes else 0
        return Follower(
            ClosedFormSolver(forms), protocol, lambda held: forms.of(held).quantities, offset
        )
    chains = chains_of(protocol.family, nodes)
    rows = lru_cache(2)(lambda X: chains.at(X).level_values - origin[:, None])
    offset = rows(last.X) @ chains.equilibrium(last) if nodes else 0
    return Follower.of_chains(chains, protocol, lambda held: rows(held.X), offset)


def _solve(
    protocol: Protocol, marks: Marks, nodes: EquationsAt | None, progress: Progress
) -> Solution:
    state = _follower(protocol, nodes)
    columns, capacities, overshoots, errors = [], [], [], [0.0]
    for index, (stage, times) in enumerate(zip(protocol.stages, marks, strict=True)):

        def within(share: float, done: int = index) -> None:
            progress((done + share) / len(marks))

        within(0)
        (values, capacity), slopes = state.through(stage, times, within), times * np.nan
        if capacity:
            shares = np.minimum(times / stage.duration, 1)
            slopes = capacity.curve(shares)
            errors += capacity.error(shares).tolist()
        if capacity and stage.last.T > stage.first.T:
            overshoot, error = _overshoot(index, stage.temperatures, capacity)
            overshoots.append(overshoot)
            errors.append(error)
        columns.append(values)
        capacities.append(slopes)
    method = state.solver.method
    if nodes:
        method += BY_QUADRATURE
    if protocol.has_ramps:
        method += ", and Radau’s method in ramps"
    return Solution(
        np.hstack(columns), state.error, method, np.concatenate(capacities), overshoots, max(errors)
    )


def _of_the_model(protocol: Protocol, marks: Marks, progress: Progress) -> Solution:
    """The energy and the model's own observables."""
    if not protocol.family.model.equations_part.quadrature:
        return _solve(protocol, marks, None, progress)

    def by_nodes(half: int, nodes: EquationsAt) -> Solution:
        return _solve(protocol, marks, nodes, lambda share: progress((half + share) / 2))

    fine, coarse = map(by_nodes, (0, 1), quadratures(protocol))
    error = fine.error + float(np.abs(fine.deviations[0] - coarse.deviations[0]).max())
    return fine._replace(error=error)


@one_blas_thread()
def solve_history(
    protocol: Protocol, marks: Marks, recorded: Quantities, progress: Progress = lambda share: None
) -> Solution:
    solution = _of_the_model(protocol, marks, progress)
    deviations = recorded.picked(
        solution.deviations, exact_measures(protocol, marks, recorded.measures)
    )
    moved = recorded.picked(protocol.origin) - recorded.origin_of(protocol)
    return solution._replace(deviations=deviations + moved[:, None])
