"""What every public function does before and after its work."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analysis.experiment.machine import Interrupts, Machine
from analysis.log import warn
from analysis.presentation.page import chief_warnings
from analysis.presentation.progress import progress_bar
from analysis.store.folder import Location, claim
from analysis.store.netcdf import save_result, to_dataset
from analysis.store.results import Result
from kmc.core.activity import shown_by
from kmc.core.stationary import one_blas_thread
from kmc.sampling.cluster import connect
from kmc.sampling.driver import thread_count

if TYPE_CHECKING:
    import xarray as xr

# The command sets this, to show a result as soon as it is known.
ON_ANSWER: ContextVar[Callable[[Result], None] | None] = ContextVar("on_answer", default=None)


@dataclass(frozen=True)
class Frame:
    folder: Path | None
    machine: Machine
    end_progress: Callable[[], None]

    def deliver(self, result: Result) -> xr.Dataset:
        """A partial result is stored, and then the interruption goes on its way."""
        self.end_progress()
        try:
            if not result.summary.partial:
                with self.machine.interrupts.held():
                    if show := ON_ANSWER.get():
                        show(result)
                    else:
                        warn(chief_warnings(result))
        finally:  # even if nobody is left to read that
            dataset = self._store(result)
        return dataset

    def _store(self, result: Result) -> xr.Dataset:
        with self.machine.interrupts.held():
            from analysis.presentation.publish import publish

            dataset = to_dataset(result)
            if self.folder:
                save_result(dataset, self.folder)
                if result.summary.partial:
                    publish(result, self.folder)
        if result.summary.partial:
            raise KeyboardInterrupt
        self.machine.interrupts.check()
        if self.folder:
            publish(result, self.folder)
        return dataset


@contextmanager
def framed(
    kind: str,
    out: Location | None,
    overwrite: bool,
    resume: bool | None = None,
    *,
    inputs: Sequence[Location] = (),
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
        claim(out, kind, overwrite=overwrite, resume=resume, inputs=inputs) as folder,
        connect(scheduler, threads) as client,
        ExitStack() as bar,
    ):
        show = bar.enter_context(progress_bar(progress))
        machine = Machine(threads, client, show, interrupts)
        bar.enter_context(shown_by(machine.interlude))
        try:
            yield Frame(folder, machine, bar.close)
        except KeyboardInterrupt:
            if folder and resume is not None and any(folder.glob("*.nc")):
                warn([f"What is done is stored in {folder}; go on with --resume."])
            raise
