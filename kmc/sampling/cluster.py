"""Blocks on a Dask cluster."""

import io
import logging
import operator
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import kmc
from kmc.core.model import Model
from kmc.core.own import installed_folders
from kmc.core.settings import Settings
from kmc.errors import InputError
from kmc.sampling.blocks import Job, Share
from kmc.sampling.driver import Pending, thread_count
from kmc.sampling.tally import Tally

# Workers may sit in a batch queue for a while, but a run must not wait for ever.
WORKER_PATIENCE_SECONDS = 30.0
_CONNECT_SECONDS = 10
_TASK_SECONDS = 0.25  # long enough to hide the scheduler's overhead
_RETRIES = 2  # of a task that Dask has given up, after its own limit of deaths
_LOOPBACK = "127.0.0.1"


class ClusterTrouble(InputError):
    """The cluster cannot run the job."""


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
    """Before any function is sent, since another version of Python crashes on its bytecode."""
    with _reachable():
        versions = client.get_versions()
    workers = {f"worker at {address}": each for address, each in versions["workers"].items()}
    python = "{}.{}".format(*sys.version_info)
    for who, found in ({"scheduler": versions["scheduler"]} | workers).items():
        if not f"{(theirs := found['host']['python'])}.".startswith(f"{python}."):
            raise ClusterTrouble(
                f"the Dask {who} runs Python {theirs}; start it with Python {python}, as here"
            )
    return client


@contextmanager
def _script_left_alone() -> Iterator[None]:
    """A spawned process runs the user's script again, and without a `__main__` guard that starts
    workers without end. They need nothing from it, since jobs travel whole. Python does not run a
    main module again whose spec is itself named `__main__`."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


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
            stack.enter_context(_script_left_alone())  # also for workers that are restarted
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


class _Task:
    """Dask gives a task up once several workers have died that it was assigned to, whether or not
    it was the cause. It is then submitted afresh."""

    def __init__(self, submit: Callable[[], Any], resend_job: Callable[[], None]) -> None:
        self._submit, self._resend_job = submit, resend_job
        self._future, self._retries = submit(), 0

    def result(self, timeout: float) -> list[Tally]:
        from distributed import KilledWorker

        try:
            with _reachable():
                blocks: list[Tally] = self._future.result(timeout)
        except KilledWorker:
            if self._retries == _RETRIES:
                raise ClusterTrouble(
                    "the Dask workers keep dying, perhaps for lack of memory or time; see their "
                    "logs, and go on from the last checkpoint with --resume"
                ) from None
            self._resend_job()
            self._future, self._retries = self._submit(), self._retries + 1
            raise TimeoutError from None
        except ImportError as error:
            raise ClusterTrouble(
                f"a Dask worker cannot import what the run needs ({error}); install kovacs-kmc "
                f"{kmc.__version__} there, and what the model imports"
            ) from None
        return blocks


def _users_modules() -> list[ModuleType]:
    """Those that were imported from outside this Python's installation, which workers may lack."""
    installed = tuple(folder + os.sep for folder in installed_folders())
    return [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and name == vars(module).get("__name__")
        and name.partition(".")[0] not in ("kmc", "analysis", "__main__")
        and str(file := vars(module).get("__file__")).endswith(".py")
        and not (
            str(file).startswith(installed) or os.path.realpath(str(file)).startswith(installed)
        )
    ]


def pickled(job: Job) -> bytes:
    """Each model travels as its `portable` one. Where that is of a user's class, it takes along
    what it needs from the user's other files, if they can be pickled."""
    import cloudpickle

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, thing: Any) -> Any:
            if Model in type(thing).__mro__ and (stand_in := thing.portable()) is not thing:
                return operator.getitem, ([stand_in], 0)
            if type(thing) is cached_property:  # in Python 3.11 it holds a lock
                return cached_property, (thing.func,), (None, {"attrname": thing.attrname})
            # A base that was never built holds stand-ins, which early pydantic cannot unpickle.
            if isinstance(thing, type) and Settings in thing.__mro__:
                thing.model_rebuild(raise_errors=False)  # type: ignore[attr-defined]
            return super().reducer_override(thing)

    def packed() -> bytes:
        Packer(file := io.BytesIO()).dump(job)
        return file.getvalue()

    already = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack, suppress(Exception):
        for module in _users_modules():
            if module.__name__ not in already:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return packed()
    try:
        return packed()
    except (pickle.PicklingError, TypeError) as error:
        raise ClusterTrouble(
            f"this model cannot be sent to Dask workers ({error}); run it without a scheduler"
        ) from error


class Cluster:
    """The job travels once, as a task of its own, which Dask repeats if its worker dies."""

    def __init__(self, job: Job, client: Any, block_seconds: float) -> None:
        self.blocks_per_task = int(min(max(_TASK_SECONDS / block_seconds, 1), 32))
        self._client = client
        self._pickled = pickled(job)
        self._job: Any = None
        self._send_job()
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

    def _send_job(self) -> None:
        """Unless it is there already."""
        if self._job is None or self._job.status == "error":
            with _reachable():
                self._job = self._client.submit(bytes, self._pickled, pure=False)

    def submit(self, shares: list[Share]) -> Pending:
        return _Task(partial(self._submit, shares), self._send_job)

    def _submit(self, shares: list[Share]) -> Any:
        def run_on_worker(version: str, job: bytes, shares: Any) -> Any:
            """It travels by value, since the worker may lack this package."""
            from kmc import __version__

            if __version__ != version:
                raise ImportError(f"it has kovacs-kmc {__version__}")
            from kmc.sampling.driver import run_pickled

            return run_pickled(job, shares)

        with _reachable():
            task = run_on_worker, kmc.__version__, self._job, shares
            future = self._client.submit(*task, pure=False)
        self._futures = [earlier for earlier in self._futures if not earlier.done()] + [future]
        return future

    def close(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):
                self._client.cancel([*self._futures, self._job])
