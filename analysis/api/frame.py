"""What every public function does before and after its work."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.experiment.interrupts import Interrupts
from analysis.experiment.machine import Machine
from analysis.log import warn
from analysis.presentation.progress import progress_bar
from analysis.presentation.publish import chief_warnings, publish
from analysis.records.results import Result
from analysis.storage.folder import Location, claim
from analysis.storage.format import to_dataset
from analysis.storage.netcdf import save_result
from kmc.ensemble.cluster import connect
from kmc.ensemble.threads import thread_count
from kmc.serial import one_blas_thread

IGNORED_SWEEP = "this ignores [sweep]; kovacs sweep runs it."


@dataclass(frozen=True)
class Frame:
    folder: Path | None
    machine: Machine

    def deliver(self, result: Result) -> xr.Dataset:
        """A partial result is stored, and then the interruption goes on its way."""
        with self.machine.interrupts.held():
            dataset = to_dataset(result)
            if self.folder:
                self.machine.show("Writing the results", None)
                save_result(dataset, self.folder)
                if result.summary.partial:
                    publish(result, self.folder)
        if result.summary.partial:
            raise KeyboardInterrupt
        self.machine.interrupts.check()
        if self.folder:
            publish(result, self.folder)
        warn(chief_warnings(result))
        return dataset


@contextmanager
def framed(
    out: Location | None,
    overwrite: bool,
    resume: bool | None = None,
    *,
    threads: int | None = None,
    scheduler: Any = None,
    progress: bool | None = False,
) -> Iterator[Frame]:
    """Holds the folder, the cluster, the progress bar and the signals."""
    thread_count(threads)
    if threads and scheduler is not None and str(scheduler).lower() != "local":
        warn(["threads has no effect, since the scheduler's workers have their own."])
    interrupts = Interrupts()
    with (
        interrupts.listening(),
        one_blas_thread(),
        claim(out, overwrite=overwrite, resume=resume) as folder,
        connect(scheduler, threads) as client,
        progress_bar(progress) as show,
    ):
        try:
            yield Frame(folder, Machine(threads, client, show, interrupts))
        except KeyboardInterrupt:
            if folder and resume is not None and any(folder.glob("*.nc")):
                warn([f"What is done is stored in {folder}; go on with --resume."])
            raise
