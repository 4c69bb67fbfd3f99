"""What every public function does before and after its work."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.experiment.machine import Machine
from analysis.presentation.progress import progress_bar
from analysis.presentation.publish import publish
from analysis.records.results import Result
from analysis.storage.format import to_dataset
from kmc.ensemble.cluster import connect
from kmc.ensemble.threads import thread_count


@contextmanager
def machine_for(threads: int | None, scheduler: Any, progress: bool) -> Iterator[Machine]:
    """Also makes SIGTERM, which batch schedulers send first, act like Ctrl-C."""
    thread_count(threads)
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with connect(scheduler, threads) as client, progress_bar(progress) as show:
            yield Machine(threads, client, show)
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def deliver(result: Result, folder: Path | None) -> xr.Dataset:
    """A partial result is stored, and then the interruption goes on its way."""
    dataset = to_dataset(result)
    publish(dataset, folder)
    if result.summary.partial:
        raise KeyboardInterrupt
    return dataset
