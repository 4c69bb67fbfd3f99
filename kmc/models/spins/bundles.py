"""Bundles with a replica in each bit, as the multispin kernel carries them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.equilibrium import Starts
from kmc.core.kernel import Origin, Randomness
from kmc.core.lattices import Batch, InBits, Plain
from kmc.kernels.call import STOPPED, KernelCall, Schedule
from kmc.kernels.digits import Digits, digits_of, scatter_bits
from kmc.kernels.lanes import LANES, aligned, aligned_copy
from kmc.kernels.multispin import BUNDLE, Bundle, Flat, Ramp, attempt
from kmc.kernels.rates import Kinetics
from kmc.kernels.real_couplings import DRAWN_STEP, Attempts, Replicas, attempt_in_lanes
from kmc.kernels.streams import Stream
from kmc.models.spins.family import Geometry

MAX_BUNDLE_ROWS = 2**18  # digits of sites, and bonds, of 128 bytes each
_MOST_ATTEMPTS = 1e18  # between two marks; a kernel is stopped long before
_CACHED_ROWS = 50_000
_ROWS = 64  # replicas that are drawn one by one at a time


def random_words(rows: int, chance: float, stream: Stream) -> Flat:
    """[row, lane], with each bit set with that chance."""
    words = aligned(rows * LANES, np.int64)
    scatter_bits(words, digits_of([chance if chance < 1 else 0.0]), stream)
    words ^= -int(chance == 1)
    return words.reshape(rows, LANES)


def until_allowed(draw: Callable[[], Flat], forbidden: Callable[[Flat], Flat]) -> Flat:
    """Draw the replicas again that are forbidden, until none is."""
    words = draw()
    while (again := forbidden(words)).any():
        words ^= (words ^ draw()) & again
    return words


def packed(
    draw: Callable[[int], NDArray[Any]], sites: int, digits: int = 1, replicas: int = BUNDLE
) -> Flat:
    """Replicas that are drawn as ordinary configurations, whose values have so many digits. Lanes
    beyond the `replicas` that count repeat the last one."""
    words = aligned(sites * digits * LANES, np.int64).reshape(sites * digits, LANES)
    for lane in range(-(-replicas // _ROWS)):
        values = draw(_ROWS)[:, :sites].T.astype(np.uint8)
        bits = np.packbits(_digits_of_values(values, digits), axis=1, bitorder="little")
        words[:, lane:] = np.ascontiguousarray(bits).view(np.int64)
    return words


def _digits_of_values(values: NDArray[np.uint8], digits: int) -> NDArray[np.uint8]:
    """The binary digits of values[site, ...], as [site × digit, ...]."""
    each = np.stack([values >> digit & 1 for digit in range(digits)], axis=1)
    return each.reshape(-1, *values.shape[1:])


def without_bonds(randomness: Randomness) -> Flat:
    """The two rows that the bonds of a fixed sample point to."""
    return np.repeat([0, -1], LANES)


def with_cache_misses(work: float, rows: int) -> float:
    """An attempt costs more where a bundle of so many rows outgrows the CPU's cache."""
    return work * (1 + min(rows / _CACHED_ROWS, 1))


@dataclass(frozen=True)
class BundleState:
    bundle: Bundle
    replicas: int

    def copy(self) -> "BundleState":
        spins = aligned_copy(self.bundle.spins)
        return BundleState(self.bundle._replace(spins=spins), self.replicas)


@dataclass(frozen=True, kw_only=True)
class BitBundles:
    """A replica's energy is offset + unit × what the kernel counts."""

    width: ClassVar[int] = BUNDLE
    layout: Callable[[], Any]  # makes the kernel's
    chances: Kinetics  # of the layout's classes
    sites: int
    digits: int = 1  # of a site's value
    channels: int = 1
    site_rate: float
    attempt_work: float
    offset: float
    unit: float
    spins: Callable[[float, Randomness], Flat]  # in equilibrium at a temperature
    negative: Callable[[Randomness], Flat] = without_bonds
    rough_change: Callable[[Array, Array], Array]

    @property
    def attempt_rate(self) -> float:
        return self.site_rate * self.sites * self.channels

    @property
    def start_work(self) -> float:
        return 10 * self.sites * self.attempt_work

    def start(self, origin: Origin, replicas: int, randomness: Randomness) -> BundleState:
        used = np.packbits(np.arange(BUNDLE) < replicas, bitorder="little").view(np.int64)
        if isinstance(origin, np.ndarray):
            bits = _digits_of_values(origin.astype(np.uint8), self.digits)
            spins = aligned_copy(-np.repeat(bits.astype(np.int64), LANES))
        elif callable(origin):
            draw = partial(origin, randomness.source)
            spins = packed(draw, self.sites, self.digits, replicas).ravel()
        else:
            spins = self.spins(origin, randomness).ravel()
        return BundleState(Bundle(spins, self.negative(randomness).ravel(), used), replicas)

    def second_replica(
        self, state: BundleState, origin: float, randomness: Randomness
    ) -> BundleState:
        spins = self.spins(origin, randomness).ravel()
        return BundleState(state.bundle._replace(spins=spins), state.replicas)

    def batch(self, state: BundleState) -> Batch:
        words = state.bundle.spins.reshape(self.sites, self.digits, LANES)
        return InBits(words, state.bundle.used, state.replicas)

    def dynamics(
        self, schedule: Schedule
    ) -> Callable[[BundleState, KernelCall, np.random.Generator], int]:
        return partial(self._carry, schedule, digits_of(self.chances.at(schedule.end)))

    def _carry(
        self,
        schedule: Schedule,
        digits: Digits,
        state: BundleState,
        call: KernelCall,
        source: np.random.Generator,
    ) -> int:
        marks = call.marks[:-1]
        edges = np.concatenate([[0], marks, [call.duration]])
        is_ramp = schedule.ramps or self.chances.drifts
        ramp = Ramp.of(schedule, self.chances, edges) if is_ramp else None
        expected = np.clip(self.attempt_rate * np.diff(edges), 0, _MOST_ATTEMPTS)
        attempts: Indices = source.poisson(expected)
        found = np.empty(len(attempts))
        moves = attempt(
            self.layout(), digits, ramp, state.bundle, attempts, found, call.stream, call.limit
        )
        if moves != STOPPED:
            energies = self.offset + self.unit * (found[:-1] / state.replicas)
            call.record[0, call.column : call.column + len(marks)] = energies
        return moves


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

    def second_replica(self, state: _State, origin: float, randomness: Randomness) -> _State:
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
