"""Run blocks anywhere, and add them up in index order so that scheduling cannot change a bit."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice
from typing import Protocol, Self

import numpy as np

from kmc.arrays import Indices
from kmc.errors import InputError
from kmc.sampling.blocks import Job, Share, event_limit
from kmc.sampling.tally import Tally

_POLL_SECONDS = 0.1
_TASKS_PER_THREAD = 6  # in flight: enough to keep the workers busy while a checkpoint is written
_AHEAD = 0.25  # of what is done: the most that is in flight while any block may be the last


class Pending(Protocol):
    def result(self, timeout: float) -> list[Tally]: ...


class Workers(Protocol):
    """Somewhere for the blocks of one job to run. `close` abandons whatever is unfinished."""

    @property
    def threads(self) -> int: ...

    @property
    def blocks_per_task(self) -> int: ...

    def submit(self, shares: list[Share]) -> Pending: ...

    def close(self) -> None: ...


def run_shares(job: Job, shares: list[Share], limit: Indices | None = None) -> list[Tally]:
    return [job.block(index, samples, limit) for index, samples in shares]


@lru_cache(maxsize=2)
def _unpickled(job: bytes) -> Job:
    return pickle.loads(job)  # type: ignore[no-any-return]


def run_pickled(job: bytes, shares: list[Share]) -> list[Tally]:
    return run_shares(_unpickled(job), shares)


@dataclass(frozen=True)
class Ensemble:
    """The samples so far."""

    whole: Tally  # of blocks 0, 1, 2, ...
    tail: Tally  # of the incomplete blocks after those, which a longer run replaces
    seconds: float = 0.0
    stopped_by: str = "running"  # or trajectories, target_error, max_seconds, interrupt and so on

    @classmethod
    def empty(cls, job: Job) -> Self:
        return cls(job.empty(), job.empty())

    @property
    def tally(self) -> Tally:
        return self.whole + self.tail if self.tail.count else self.whole

    @property
    def count(self) -> int:
        return self.whole.count + self.tail.count

    def extended(self, block: Tally, block_size: int) -> Self:
        if block.count == block_size:
            return replace(self, whole=self.whole + block)
        return replace(self, tail=self.tail + block)


@dataclass(frozen=True)
class Goal:
    """A run stops at the first of these that it meets."""

    trajectories: int | None = None
    max_seconds: float | None = None
    precise_enough: Callable[[Tally], bool] | None = None
    interrupted: Callable[[], bool] = lambda: False

    def met_by(self, ensemble: Ensemble) -> str | None:
        if self.precise_enough and self.precise_enough(ensemble.tally):
            return "target_error"
        if self.trajectories is not None and ensemble.count >= self.trajectories:
            return "trajectories"
        return None


def _to_do(job: Job, ensemble: Ensemble, goal: Goal) -> tuple[Ensemble, Iterator[Share]]:
    """What can be built on, and the blocks that remain. The tail is kept if they begin with it."""
    shares = job.shares(ensemble.whole.count // job.block_size, goal.trajectories)
    taken, counts = [], np.zeros_like(ensemble.tail.group_counts)
    while counts.sum() < ensemble.tail.count and (share := next(shares, None)):
        taken.append(share)
        counts += job.group_counts(*share)
    if np.array_equal(counts, ensemble.tail.group_counts):
        return ensemble, shares
    return replace(ensemble, tail=job.empty()), chain(taken, shares)


def _flight(job: Job, goal: Goal, workers: Workers, done: int) -> tuple[int, int]:
    """How many tasks to keep in flight, and the blocks in each. A task that has begun on a cluster
    cannot be stopped, so a run that may end at any block looks only a little way ahead."""
    tasks, blocks = _TASKS_PER_THREAD * workers.threads, workers.blocks_per_task
    if goal.precise_enough is None:
        return tasks, blocks
    ahead = max(int(_AHEAD * done / job.block_size), workers.threads + 1)
    blocks = min(max(ahead // (2 * workers.threads), 1), blocks)
    return min(tasks, ahead // blocks), blocks


def simulate(
    job: Job,
    goal: Goal,
    workers: Workers,
    ensemble: Ensemble | None = None,
    watch: Callable[[Ensemble], None] = lambda ensemble: None,
) -> Ensemble:
    """Extend the ensemble to the goal. `watch` sees it after each task, and while it waits.

    Ctrl-C returns what there is, marked as stopped by "interrupt".
    """
    ensemble = replace(ensemble or Ensemble.empty(job), stopped_by="running")
    growing, shares = _to_do(job, ensemble, goal)
    pending: deque[Pending] = deque()
    arrived: deque[Tally] = deque()
    began, earlier = time.perf_counter(), ensemble.seconds
    try:
        reason = goal.met_by(ensemble)
        while not reason:
            tasks, blocks = _flight(job, goal, workers, growing.count)
            while len(pending) < tasks and (task := list(islice(shares, blocks))):
                pending.append(workers.submit(task))
            try:
                arrived.extend(pending[0].result(timeout=_POLL_SECONDS))
                pending.popleft()
            except TimeoutError:
                pass
            while arrived and not reason:
                growing = growing.extended(arrived.popleft(), job.block_size)
                if growing.count >= ensemble.count:  # until then, the old tail stands
                    ensemble = growing
                    reason = goal.met_by(ensemble)
            elapsed = time.perf_counter() - began
            ensemble = replace(ensemble, seconds=earlier + elapsed)
            if not reason and goal.max_seconds is not None and elapsed >= goal.max_seconds:
                reason = "max_seconds"
            watch(ensemble)
            if not reason and goal.interrupted():
                reason = "interrupt"
    except KeyboardInterrupt:
        reason = "interrupt"
    except Exception:
        if not goal.interrupted():  # a signal to the whole job also ends its workers
            raise
        reason = "interrupt"
    finally:
        workers.close()
    return replace(ensemble, stopped_by=reason)


MAX_THREADS = 1024


def thread_count(asked: int | None) -> int:
    if asked is None:
        from joblib import cpu_count  # it knows the limits of batch jobs and containers

        return int(cpu_count())
    if not 1 <= asked <= MAX_THREADS:
        raise InputError(f"threads = {asked} is not allowed: it should be from 1 to {MAX_THREADS}")
    return asked


class Threads:
    blocks_per_task = 1

    def __init__(self, job: Job, threads: int | None = None) -> None:
        self.threads = thread_count(threads)
        job.compile()
        self._job = job
        self._limit = event_limit()
        self._pool = ThreadPoolExecutor(self.threads)

    def submit(self, shares: list[Share]) -> Pending:
        return self._pool.submit(run_shares, self._job, shares, self._limit)

    def close(self) -> None:
        self._limit[0] = -1
        self._pool.shutdown(cancel_futures=True)
