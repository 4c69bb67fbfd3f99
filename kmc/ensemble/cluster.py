"""Blocks on a Dask cluster."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from kmc.ensemble.blocks import Job
from kmc.ensemble.driver import Pending, Share, run_shares
from kmc.ensemble.threads import thread_count
from kmc.errors import InputError

# Workers may sit in a batch queue for a while, but a run must not wait for ever.
WORKER_PATIENCE_SECONDS = 30.0
_CONNECT_SECONDS = 10
_TASK_SECONDS = 0.25  # long enough to hide the scheduler's overhead
_LOOPBACK = "127.0.0.1"


class NoWorkers(InputError):
    """Nothing can run on the cluster."""


@contextmanager
def connect(scheduler: Any, workers: int | None = None) -> Iterator[Any]:
    """A client for an address, or for "local". A `Client` or None passes through, left open."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: run pip install ".[cluster]" in a checkout of kovacs-kmc, '
            "or pip install distributed"
        ) from None
    with ExitStack() as stack:
        target: Any = scheduler
        if scheduler.lower() == "local":
            # Dask's HTTP servers listen on every interface unless each is given an address.
            target = distributed.LocalCluster(
                n_workers=thread_count(workers),
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(target)
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler} ({error}); check the address, or use "
                "--scheduler local"
            ) from None
        yield stack.enter_context(client)


def cluster_threads(client: Any) -> int:
    return int(sum(client.nthreads().values()))


def _itself(job: Job) -> Job:
    return job


class Cluster:
    """The job travels once, as a task of its own, which Dask repeats if its worker dies."""

    def __init__(self, job: Job, client: Any, block_seconds: float) -> None:
        self.blocks_per_task = int(min(max(_TASK_SECONDS / block_seconds, 1), 32))
        self._client = client
        self._job = client.submit(_itself, job, pure=False)
        self._futures: list[Any] = []
        self._threads, self._checked = 0, -1.0
        self._last_staffed = time.monotonic()

    @property
    def threads(self) -> int:
        """Follows a cluster that grows or shrinks."""
        now = time.monotonic()
        if now - self._checked > 1:
            self._threads, self._checked = cluster_threads(self._client), now
        if self._threads:
            self._last_staffed = now
        elif now - self._last_staffed > WORKER_PATIENCE_SECONDS:
            raise NoWorkers(
                f"the Dask cluster has had no workers for {WORKER_PATIENCE_SECONDS:g} seconds; "
                "start some, wait for them with client.wait_for_workers(1), and resume"
            )
        return max(self._threads, 1)

    def submit(self, shares: list[Share]) -> Pending:
        future = self._client.submit(run_shares, self._job, shares, pure=False)
        self._futures = [earlier for earlier in self._futures if not earlier.done()] + [future]
        return future  # type: ignore[no-any-return]

    def close(self) -> None:
        if self._client.status == "running":
            self._client.cancel([*self._futures, self._job])
