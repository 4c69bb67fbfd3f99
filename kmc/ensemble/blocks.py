"""The unit of work: samples whose random stream depends only on the seed and the block's index."""

import contextlib
import enum
from dataclasses import dataclass, replace

import numpy as np

from kmc.arrays import Indices
from kmc.ensemble.tally import GROUPS, Tally
from kmc.estimators.base import Chance, Estimator, Stopped
from kmc.kernels.lanes import LANES
from kmc.kernels.streams import new_stream
from kmc.kernels.sums import accumulate, add_levels

_BATCH_CELLS = 2**18  # numbers in one batch of samples, so that it stays in the CPU's cache
_BATCH_SITES = 2**24


class Purpose(enum.IntEnum):
    """Streams with different purposes are independent even if the seed is the same."""

    MAIN = 0
    TRIAL = 1
    PILOT = 2
    SWEEP = 3
    PATHS = 4


def seed_sequence(seed: int, purpose: Purpose, index: int) -> np.random.SeedSequence:
    """Hashes every bit of the seed. The key has a fixed length, so no two inputs run together."""
    return np.random.SeedSequence(seed, spawn_key=(purpose, *divmod(index, 2**32)))


def event_limit(events: int = 2**62) -> Indices:
    """A cell that running kernels watch: set it to −1 to stop them."""
    return np.array([events], np.int64)


@dataclass(frozen=True)
class Job:
    """An endless sequence of blocks."""

    estimator: Estimator
    seed: int
    block_size: int
    purpose: Purpose = Purpose.MAIN

    def empty(self) -> Tally:
        return Tally.empty(len(self.estimator.task.quantities), self.estimator.task.points)

    def block(self, index: int, count: int, limit: Indices | None = None) -> Tally:
        """Simulate `count` samples of a block, which is all of it except at the end of a run."""
        source = np.random.Generator(np.random.PCG64(seed_sequence(self.seed, self.purpose, index)))
        chance = Chance(source, new_stream(source), event_limit() if limit is None else limit)
        tally, events, first = self.empty(), 0, index * self.block_size % GROUPS
        task = self.estimator.task
        batch = max(LANES, _BATCH_CELLS // tally.sums.size // LANES * LANES)
        batch = min(batch, _BATCH_SITES // task.model.sites)
        for done in range(0, count, batch):
            samples, jumps = self.estimator.sample(chance, min(batch, count - done))
            if task.control is not None:
                samples[:, 0] -= np.outer(samples[:, 0, len(task.marks[0]) - 1], task.control)
            accumulate(samples, first + done, tally.group_sums, tally.sums, tally.squares)
            events += jumps
        counts = np.roll(count // GROUPS + (np.arange(GROUPS) < count % GROUPS), first)
        return replace(tally, group_counts=counts, events=events)

    def compile(self) -> None:
        """Load the kernels now, so that timing a simulation does not time the compiler."""
        with contextlib.suppress(Stopped):
            self.block(0, 1, event_limit(-1))
        cube, square = np.zeros((1, 1, 1)), np.zeros((1, 1))
        add_levels(cube, np.zeros((1, 1), np.uint32), square, 0)
        accumulate(cube, 0, square, square, square)
