"""Ising spins with any couplings, laid out with a replica in each lane."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.kernels.call import KernelCall
from kmc.kernels.lanes import LANES, aligned_copy
from kmc.kernels.real_couplings import DRAWN_STEP, Attempts, Replicas, attempt_in_lanes
from kmc.kernels.schedule import Schedule
from kmc.models.parts.kernels import Origin, Randomness
from kmc.models.parts.levels import Starts
from kmc.models.spins.geometry import Geometry
from kmc.recording.batches import Batch, Plain

MAX_DRAWN_BONDS = 2**20  # of 64 bytes each


@dataclass(frozen=True)
class _State:
    replicas: Replicas

    def copy(self) -> "_State":
        return _State(self.replicas._replace(spins=aligned_copy(self.replicas.spins)))


@dataclass(frozen=True)
class LaneBundles:
    """Couplings that each replica draws are rounded to 4e-6, so that float32 can add them and
    more fit in the CPU's cache. Those that are given keep all their digits."""

    width: ClassVar[int] = LANES
    geometry: Geometry
    alpha: float
    metropolis: bool
    tie: float
    fixed: Array | None
    fields: Array  # empty if all are 0
    draw_couplings: Callable[[np.random.Generator, int], Array]
    spins_at: Callable[[float], Starts]  # in equilibrium at a temperature
    rough_change: Callable[[Array, Array], Array]
    offset: float  # of the energy, which the kernel leaves out
    field_pace: float = 0.0  # at which every spin's field grows in a ramp

    @property
    def attempt_rate(self) -> float:
        return self.alpha * self.geometry.sites

    @property
    def site_rate(self) -> float:
        return self.alpha

    @property
    def attempt_work(self) -> float:
        return 6 + 1.5 * self.geometry.bonds / self.geometry.sites

    @property
    def start_work(self) -> float:
        return 20.0 * self.geometry.sites + 80 * self.geometry.bonds * (self.fixed is None)

    @cached_property
    def _places(self) -> NDArray[np.uint32]:
        if self.fixed is not None:
            return np.empty((self.geometry.sites, 0, 4), np.uint32)
        felt, bond = self.geometry.neighbours
        return (np.stack([bond, felt], axis=-1) * LANES).reshape(self.geometry.sites, -1, 4)

    def _signs(self, origin: Origin, randomness: Randomness) -> NDArray[np.float32]:
        if isinstance(origin, np.ndarray):
            spins = np.tile(origin, (LANES, 1))
        else:
            draw = origin if callable(origin) else self.spins_at(origin)
            spins = draw(randomness.source, LANES)
        return aligned_copy(2 * spins.T.astype(np.float32) - 1)

    def start(self, origin: Origin, replicas: int, randomness: Randomness) -> _State:
        signs, drawn = self._signs(origin, randomness), np.empty(0, np.float32)
        if self.fixed is None:
            couplings = self.draw_couplings(randomness.source, LANES).ravel()  # in any order
            drawn = aligned_copy((np.rint(couplings / DRAWN_STEP) * DRAWN_STEP).astype(np.float32))
        return _State(Replicas(signs, self._given, drawn, self._places, replicas, self.fields))

    @property
    def _given(self) -> Array:
        return np.empty(0) if self.fixed is None else self.fixed

    def sibling(self, state: _State, origin: float, randomness: Randomness) -> _State:
        return _State(state.replicas._replace(spins=self._signs(origin, randomness)))

    def batch(self, state: _State) -> Batch:
        return Plain(state.replicas.spins.reshape(-1, LANES).T[: state.replicas.used] > 0)

    def _carry(
        self, schedule: Schedule, state: _State, call: KernelCall, source: np.random.Generator
    ) -> int:
        attempts = Attempts(self.attempt_rate, schedule, self.metropolis, self.tie, self.field_pace)
        # The state may have begun under another field or coupling.
        replicas = state.replicas._replace(fixed=self._given, fields=self.fields)
        flips = attempt_in_lanes(self.geometry.graph, attempts, replicas, call)
        call.record[0, call.column : call.column + len(call.marks) - 1] += self.offset
        return flips

    def dynamics(self, schedule: Schedule) -> Callable[[Any, KernelCall, np.random.Generator], int]:
        return partial(self._carry, schedule)
