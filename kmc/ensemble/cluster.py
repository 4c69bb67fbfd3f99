"""Blocks on a Dask cluster."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from kmc.ensemble.blocks import Job
from kmc.ensemble.driver import Pending, Share
from kmc.ensemble.tally import Tally
from kmc.ensemble.threads import thread_count
from kmc.errors import InputError

# Workers may sit in a batch queue for a while, but a run must not wait for ever.
WORKER_PATIENCE_SECONDS = 30.0
_CONNECT_SECONDS = 10
_TASK_SECONDS = 0.25  # long enough to hide the scheduler's overhead
_LOOPBACK = "127.0.0.1"


class ClusterTrouble(InputError):
    """The cluster cannot run the job."""


def _portable() -> tuple[Callable[[], str], Callable[..., Any]]:
    """Two functions for processes that may lack this package. Dask sends inner functions whole,
    where for any other it sends only the name."""

    def edition() -> str:
        try:
            from kmc import __version__
        except ImportError:
            try:
                import kmc.ensemble.driver  # noqa: F401
            except ImportError:
                return "no kovacs-kmc"
            return "an earlier kovacs-kmc"
        return f"kovacs-kmc {__version__}"

    def guarded(wanted: str, job: bytes, shares: list[tuple[int, int]]) -> Any:
        """The blocks, or the edition of a worker that must not run them."""
        if (found := edition()) != wanted:
            return found
        from kmc.ensemble.driver import run_pickled

        return run_pickled(job, shares)

    return edition, guarded


def _require_edition(who: str, found: str) -> None:
    if found != (wanted := _portable()[0]()):
        raise ClusterTrouble(
            f"{who} has {found}; install {wanted} there, as it is here, and restart it"
        )


@contextmanager
def _reachable() -> Iterator[None]:
    try:
        yield
    except TimeoutError:  # a result that is not yet there
        raise
    except Exception as error:
        if (
            isinstance(error, OSError | CancelledError)
            or type(error).__name__ == "ClosedClientError"
        ):
            raise ClusterTrouble(
                "the connection to the Dask scheduler was lost; start it again, and go on from "
                "the last checkpoint with --resume"
            ) from None
        raise


def _check(client: Any) -> Any:
    edition, _ = _portable()
    with _reachable():
        _require_edition("the Dask scheduler", client.run_on_scheduler(edition))
        for address, found in client.run(edition).items():
            _require_edition(f"the Dask worker at {address}", found)
    return client


@contextmanager
def connect(scheduler: Any, workers: int | None = None) -> Iterator[Any]:
    """A client for an address, or for "local". A `Client` or None passes through, left open."""
    if not isinstance(scheduler, str):
        yield None if scheduler is None else _check(scheduler)
        return
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: run pip install ".[cluster]" in a checkout of kovacs-kmc, '
            "or pip install distributed"
        ) from None
    with ExitStack() as stack:
        logger = logging.getLogger("distributed")  # its tracebacks would bury the one message
        for each in (logger, logging.getLogger("tornado")):
            stack.callback(each.setLevel, each.level)
            each.setLevel(logging.CRITICAL)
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
        yield _check(stack.enter_context(client))


def cluster_threads(client: Any) -> int:
    with _reachable():
        return int(sum(client.nthreads().values()))


@dataclass(frozen=True)
class _Task:
    future: Any

    def result(self, timeout: float) -> list[Tally]:
        with _reachable():
            blocks: list[Tally] | str = self.future.result(timeout)
        if isinstance(blocks, str):
            _require_edition("a Dask worker that joined during the run", blocks)
        assert isinstance(blocks, list)
        return blocks


class Cluster:
    """The job travels once, as a task of its own, which Dask repeats if its worker dies."""

    def __init__(self, job: Job, client: Any, block_seconds: float) -> None:
        from cloudpickle import dumps

        self.blocks_per_task = int(min(max(_TASK_SECONDS / block_seconds, 1), 32))
        self._client = client
        self._edition, self._guarded = _portable()
        with _reachable():
            self._job = client.submit(bytes, dumps(job), pure=False)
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
            raise ClusterTrouble(
                f"the Dask cluster has had no workers for {WORKER_PATIENCE_SECONDS:g} seconds; "
                "start some, wait for them with client.wait_for_workers(1), and resume"
            )
        return max(self._threads, 1)

    def submit(self, shares: list[Share]) -> Pending:
        with _reachable():
            future = self._client.submit(
                self._guarded, self._edition(), self._job, shares, pure=False
            )
        self._futures = [earlier for earlier in self._futures if not earlier.done()] + [future]
        return _Task(future)

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel([*self._futures, self._job])
