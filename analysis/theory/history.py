"""The exact mean energy and observables through any temperature history."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.records.findings import Overshoot
from analysis.solvers.base import BY_QUADRATURE
from analysis.solvers.ladder import EquationsAt, chains_of, forms_of, quadratures
from analysis.solvers.spectral import ClosedFormSolver
from analysis.theory.follower import Capacity, Follower, Progress
from analysis.theory.on_lattices import exact_measures
from analysis.theory.search import at
from kmc.arrays import Array
from kmc.history import Marks
from kmc.kernels.schedule import Schedule
from kmc.protocol import Protocol
from kmc.recording.quantities import Quantities
from kmc.serial import one_blas_thread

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
