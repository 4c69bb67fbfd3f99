"""Run blocks anywhere, and add them up in index order so that scheduling cannot change a bit."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count, islice
from typing import Protocol, Self

from kmc.arrays import Indices
from kmc.ensemble.blocks import Job
from kmc.ensemble.tally import Tally

_POLL_SECONDS = 0.1
_TASKS_PER_THREAD = 6  # in flight: enough to keep the workers busy while a checkpoint is written

Share = tuple[int, int]  # a block's index, and how many of its samples are wanted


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
    tail: Tally  # of a last, incomplete block, which a longer run replaces
    seconds: float = 0.0
    stopped_by: str = "running"  # or trajectories, target_error, max_seconds, interrupt

    @classmethod
    def empty(cls, job: Job) -> Self:
        return cls(job.empty(), job.empty())

    @property
    def tally(self) -> Tally:
        return self.whole + self.tail if self.tail.count else self.whole

    @property
    def count(self) -> int:
        return self.whole.count + self.tail.count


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


def _shares(first: int, block_size: int, trajectories: int | None) -> Iterator[Share]:
    for index in count(first):
        left = block_size if trajectories is None else trajectories - index * block_size
        if left <= 0:
            return
        yield index, min(left, block_size)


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
    shares = _shares(ensemble.whole.count // job.block_size, job.block_size, goal.trajectories)
    pending: deque[Pending] = deque()
    arrived: deque[Tally] = deque()
    began, earlier, nothing = time.perf_counter(), ensemble.seconds, job.empty()
    try:
        reason = goal.met_by(ensemble)
        while not reason:
            while len(pending) < _TASKS_PER_THREAD * workers.threads:
                if not (task := list(islice(shares, workers.blocks_per_task))):
                    break
                pending.append(workers.submit(task))
            try:
                arrived.extend(pending[0].result(timeout=_POLL_SECONDS))
                pending.popleft()
            except TimeoutError:
                pass
            while arrived and not reason:
                block = arrived.popleft()
                if block.count == job.block_size:
                    ensemble = replace(ensemble, whole=ensemble.whole + block, tail=nothing)
                else:
                    ensemble = replace(ensemble, tail=block)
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
