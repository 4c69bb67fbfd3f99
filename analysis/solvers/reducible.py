"""Chains that fall apart into groups of states, as a lattice does whose rule blocks or conserves.

Each group keeps its share of a vector, which settles into the group's own equilibrium. Another
solver follows the rest of the vector, and that does decay.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analysis.solvers.base import ChainSolver, Relaxation
from kmc.arrays import Array, Indices
from kmc.conditions import Condition


class _WithLasting(Relaxation):
    def __init__(self, decaying: Relaxation, lasting: Array, energies: Array) -> None:
        self._decaying, self._lasting, self._final = decaying, lasting, float(energies @ lasting)

    @property
    def span(self) -> tuple[float, float]:
        return self._decaying.span

    @property
    def onset(self) -> float:
        return self._decaying.onset

    def horizons(self) -> Iterator[float]:
        return self._decaying.horizons()

    def energy(self, times: Array) -> Array:
        return self._decaying.energy(times) + self._final

    def log_slope(self, times: Array) -> Array:
        return self._decaying.log_slope(times)

    def vector(self, time: float) -> Array:
        return np.asarray(self._decaying.vector(time) + self._lasting)

    def noise(self, time: float) -> float:
        return self._decaying.noise(time)

    def measure(self, quantities: Array, times: Array) -> Array:
        return self._decaying.measure(quantities, times) + (quantities @ self._lasting)[:, None]


class Reducible(ChainSolver[tuple[Indices, Array]]):
    def __init__(self, solver: ChainSolver[Any]) -> None:
        super().__init__(solver.chains, solver.energies)
        self._solver = solver
        self.method = solver.method  # type: ignore[misc]

    def prepare(self, held: Condition) -> tuple[Indices, Array]:
        """Each state's group, and its probability within that."""
        return self.chains.of(held).equilibrium_within_components(held.T)

    def relax(self, held: Condition, vector: Array) -> Relaxation:
        groups, shares = self.at(held)
        lasting = np.bincount(groups, vector)[groups] * shares
        return _WithLasting(self._solver.relax(held, vector - lasting), lasting, self.energies)
