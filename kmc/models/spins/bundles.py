"""A system of spins, laid out for the multispin kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.kernels.digits import digits_of, scatter_bits
from kmc.kernels.lanes import LANES, aligned
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.multispin import BUNDLE, Acceptance, Bundle, Flat, Glide, Lattice, attempt
from kmc.kernels.streams import Stream
from kmc.models.base import Chance
from kmc.protocol import Course

_MOST_ATTEMPTS = 1e18  # between two marks; a kernel is stopped long before
_CACHED_ROWS = 50_000
_ROWS = 64  # replicas that are drawn one by one at a time


def random_words(rows: int, chance: float, stream: Stream) -> Flat:
    """[row, lane], with each bit set with that chance."""
    words = aligned(rows * LANES, np.int64)
    scatter_bits(words, digits_of([chance if chance < 1 else 0]), stream)
    words ^= -int(chance == 1)
    return words.reshape(rows, LANES)


def until_allowed(draw: Callable[[], Flat], forbidden: Callable[[Flat], Flat]) -> Flat:
    """Draw the replicas again that are forbidden, until none is."""
    words = draw()
    while (again := forbidden(words)).any():
        words ^= (words ^ draw()) & again
    return words


def packed(draw: Callable[[int], NDArray[Any]], sites: int) -> Flat:
    """Replicas that are drawn as ordinary configurations."""
    words = aligned(sites * LANES, np.int64).reshape(sites, LANES)
    for lane in range(LANES):
        bits = np.packbits(draw(_ROWS)[:, :sites].T.astype(np.uint8), axis=1, bitorder="little")
        words[:, lane] = np.ascontiguousarray(bits).view(np.int64)[:, 0]
    return words


@dataclass(frozen=True)
class BundleState:
    bundle: Bundle
    replicas: int

    def copy(self) -> "BundleState":
        spins = aligned(len(self.bundle.spins), np.int64)
        spins[:] = self.bundle.spins
        return BundleState(self.bundle._replace(spins=spins), self.replicas)


@dataclass(frozen=True)
class SpinBundles:
    """A replica's energy is offset + unit × its excitations."""

    lattice: Lattice
    alpha: float
    offset: float
    unit: float
    rule: Callable[[float], Acceptance]
    rises: Array  # of the energy, in each of the rule's classes
    spins: Callable[[float, Chance], Flat]  # in equilibrium at a temperature
    negative: Callable[[Chance], Flat]
    rough_energy: Callable[[Array], Array]
    width: int = BUNDLE

    @property
    def attempt_rate(self) -> float:
        return self.alpha * len(self.lattice.felt)

    @property
    def attempt_work(self) -> float:
        """It grows with the bonds of a site, and again where a bundle outgrows the CPU's cache."""
        sites, bonds = self.lattice.bond.shape
        return float((20 + 3.5 * bonds) * (1 + min(sites * (1 + bonds) / _CACHED_ROWS, 1)))

    @property
    def start_work(self) -> float:
        return 10 * len(self.lattice.felt) * self.attempt_work

    def start(self, origin: float | NDArray[Any], replicas: int, chance: Chance) -> BundleState:
        used = np.packbits(np.arange(BUNDLE) < replicas, bitorder="little").view(np.int64)
        if isinstance(origin, np.ndarray):
            spins = aligned(len(origin) * LANES, np.int64)
            spins[:] = -np.repeat(origin.astype(np.int64), LANES)
        else:
            spins = self.spins(origin, chance).ravel()
        return BundleState(Bundle(spins, self.negative(chance).ravel(), used), replicas)

    def dynamics(self, course: Course) -> "_Carrier":
        return _Carrier(self, self.rule(course.end), course)


@dataclass(frozen=True)
class _Carrier:
    system: SpinBundles
    rule: Acceptance
    course: Course

    def __call__(self, state: BundleState, leg: Leg, source: np.random.Generator) -> int:
        system, marks = self.system, leg.marks[:-1]
        edges = np.concatenate([[0], marks, [leg.duration]])
        glide = Glide.of(self.course, system.rises, edges) if self.course.ramps else None
        spans = np.diff(edges)
        attempts: Indices = source.poisson(np.clip(system.attempt_rate * spans, 0, _MOST_ATTEMPTS))
        found = np.empty_like(attempts)
        flips = attempt(
            system.lattice, self.rule, glide, state.bundle, attempts, found, leg.stream, leg.limit
        )
        if flips != STOPPED:
            energies = system.offset + system.unit * (found[:-1] / state.replicas)
            leg.record[0, leg.column : leg.column + len(marks)] = energies
        return flips
