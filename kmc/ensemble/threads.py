"""Blocks on the threads of this process. The kernels release the GIL."""

from concurrent.futures import ThreadPoolExecutor

from kmc.ensemble.blocks import Job, Share, event_limit
from kmc.ensemble.driver import Pending, run_shares
from kmc.errors import InputError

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
