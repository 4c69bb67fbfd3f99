"""The unit of work: samples whose random stream depends only on the seed and the block's index."""

import contextlib
import enum
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kmc.arrays import Indices
from kmc.core.kernel import Randomness
from kmc.kernels.streams import new_stream
from kmc.kernels.sums import GROUPS, Sums, rows
from kmc.sampling.estimator import Estimator, Stopped
from kmc.sampling.tally import Tally

Share = tuple[int, int]  # a block's index, and how many of its samples are wanted


class Purpose(enum.IntEnum):
    """Streams with different purposes are independent even if the seed is the same."""

    MAIN = 0
    TRIAL = 1
    PILOT = 2
    SWEEP = 3
    PATHS = 4
    AUXILIARY = 5
    SNAPSHOTS = 6


def seed_sequence(seed: int, purpose: Purpose, index: int) -> np.random.SeedSequence:
    """Hashes every bit of the seed. The key has a fixed length, so no two inputs run together."""
    return np.random.SeedSequence(seed, spawn_key=(purpose, *divmod(index, 2**32)))


def point_seed(seed: int, index: int) -> int:
    """128 bits, so that no two points of any studies share a stream."""
    words = seed_sequence(seed, Purpose.SWEEP, index).generate_state(2, np.uint64)
    return int(words[0]) << 64 | int(words[1])


def event_limit(events: int = 2**62) -> Indices:
    """A cell that running kernels watch: set it to −1 to stop them."""
    return np.array([events], np.int64)


def _evenly(count: int, parts: int) -> Indices:
    sizes = np.full(parts, count // parts)
    sizes[: count % parts] += 1
    return sizes


@dataclass(frozen=True)
class Job:
    """An endless sequence of blocks."""

    estimator: Estimator
    seed: int
    block_size: int
    purpose: Purpose = Purpose.MAIN
    # A second job that grows in step with this one: a block of it follows every `stride`-th.
    auxiliary: "Job | None" = None
    stride: int = 1

    def empty(self) -> Tally:
        return Tally.empty(self.estimator.task.rows, self.estimator.task.points)

    def shares(self, first: int, trajectories: int | None) -> Iterator[Share]:
        """The blocks from that index on. Too few trajectories to fill enough bundles for an error
        bar are spread evenly over so many."""
        if trajectories is None:
            yield from ((index, self.block_size) for index in itertools.count(first))
            return
        left, bundle = trajectories - first * self.block_size, self.estimator.bundle
        least = math.ceil(self.estimator.spread * bundle / self.block_size) - first
        if 0 < left < least * self.block_size:
            yield from enumerate(_evenly(left, min(least, left)).tolist(), first)
            return
        for index, done in enumerate(range(0, left, self.block_size), first):
            yield index, min(left - done, self.block_size)

    def _sizes(self, count: int) -> Indices:
        """The sizes of the independent samples that so many trajectories of one block make."""
        bundle = self.estimator.bundle
        least = min(count, self.block_size // bundle, self.estimator.spread)
        return _evenly(count, max(math.ceil(count / bundle), least))

    def _first_group(self, index: int) -> int:
        return index * self.block_size // self.estimator.bundle % GROUPS

    def group_counts(self, index: int, count: int) -> Indices:
        """Samples are dealt round the groups."""
        return self._dealt(index, self._sizes(count))

    def _dealt(self, index: int, sizes: Indices) -> Indices:
        rounds = np.pad(sizes, (0, -len(sizes) % GROUPS)).reshape(-1, GROUPS)
        return np.asarray(np.roll(rounds.sum(axis=0), self._first_group(index)))

    def block(self, index: int, count: int, limit: Indices | None = None) -> Tally:
        """Simulate `count` samples of a block, which is all of it except at the end of a run."""
        source = np.random.Generator(np.random.PCG64(seed_sequence(self.seed, self.purpose, index)))
        randomness = Randomness(
            source, new_stream(source), event_limit() if limit is None else limit
        )
        task = self.estimator.task
        sample = rows(self.estimator.rows_of_a_sample, task.points)
        sums, squares = (rows(task.rows, task.points) for _ in range(2))
        group_sums = rows(GROUPS, task.points)
        mark_groups, sizes = rows(0, task.points), self._sizes(count)
        if task.mark_groups is not None:
            mark_groups = rows(len(sample), task.points)
            mark_groups[:, : task.points] = task.groups_at_points
        first = np.array([self._first_group(index)])
        scratch = Sums(sample, first, group_sums, sums, squares, mark_groups)
        events = self.estimator.add(sizes, randomness, scratch)
        bundles = len(sizes) if self.estimator.bundle > 1 and task.quantities > 1 else 0
        counts = self._dealt(index, sizes)
        tally = Tally(counts, group_sums, sums, squares, events, bundles=bundles)
        tally = tally.at(slice(task.points))
        if self.auxiliary is None or (index + 1) % self.stride:
            return tally
        share = -(-self.auxiliary.block_size * count // self.block_size)
        return replace(tally, auxiliary=self.auxiliary.block(index // self.stride, share, limit))

    def compile(self) -> None:
        """Load the kernels now, so that timing a simulation does not time the compiler."""
        with contextlib.suppress(Stopped):
            replace(self, auxiliary=None).block(0, 1, event_limit(10**4))
        if self.auxiliary:
            self.auxiliary.compile()
