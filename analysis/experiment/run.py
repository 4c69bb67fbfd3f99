"""Run a study, keep its folder up to date, and pick up where an earlier run stopped."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from analysis.experiment.machine import Machine
from analysis.experiment.plan import make_plan, task_of
from analysis.experiment.sameness import require_resumable
from analysis.experiment.sampling import sample
from analysis.inputs.study import Study
from analysis.presentation.progress import progress_bar
from analysis.presentation.publish import publish
from analysis.storage.folder import CHECKPOINT, RESULT, Location, claim
from analysis.storage.netcdf import Damaged, load, save, seeds_of
from analysis.storage.repeat import repeating_settings
from kmc.ensemble.cluster import connect
from kmc.ensemble.threads import thread_count
from kmc.errors import InputError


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


def stored_state(folder: Path, kind: str) -> tuple[xr.Dataset | None, list[str]]:
    """What there is to resume, and a warning if some of it was lost."""
    notes = []
    for name in (CHECKPOINT, RESULT):
        if not (folder / name).exists():
            continue
        try:
            stored = load(folder / name)
        except Damaged:
            if name == RESULT:
                raise
            notes.append(f"{CHECKPOINT} was damaged, so the work in it was done again.")
            continue
        if stored.attrs["kind"] != kind:
            raise InputError(
                f"{folder} holds a {stored.attrs['kind']}, not a {kind}; choose another --out"
            )
        return stored, notes
    return None, notes


def execute(
    study: Study, machine: Machine, folder: Path | None = None, resume: bool = False
) -> xr.Dataset:
    """Simulate with checkpoints in `folder`. Storing the result is left to the caller."""
    plan, notes = stored_state(folder, "run") if folder and resume else (None, [])
    if plan is None:
        plan, task = make_plan(study, machine)
    else:
        if len(seeds_of(plan)) > 1:
            raise InputError(f"{folder} holds merged runs; extend one of those and merge again")
        require_resumable(plan, study, folder)
        task = task_of(plan, study)
    checkpoint = (lambda partial: save(partial, folder / CHECKPOINT)) if folder else None
    return sample(plan, task, study.ensemble, machine, checkpoint, notes)


def run(
    study: Study,
    *,
    out: Location | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Solve and simulate a study, and with `out` write its folder.

    `scheduler` is a Dask address, "local" or a `Client`. `resume` continues or extends the run in
    `out`. After Ctrl-C or SIGTERM the partial result is stored, then KeyboardInterrupt is raised.
    """
    with (
        claim(out, overwrite=overwrite, resume=resume) as folder,
        machine_for(threads, scheduler, progress) as machine,
    ):
        result = execute(study, machine, folder, resume)
        machine.progress("Writing the results", None)
        publish(result, folder)
    if result.attrs["partial"]:
        raise KeyboardInterrupt
    return result


def replay(result: xr.Dataset) -> Study:
    """The study that gives a stored run's numbers again."""
    if result.attrs["kind"] != "run" or len(seeds_of(result)) > 1:
        raise InputError("only a single run can be replayed; replay each of those it came from")
    return study_of(result, repeating_settings(result))


def study_of(result: xr.Dataset, settings: dict[str, Any]) -> Study:
    if settings["model"].get("from_python"):
        raise InputError(
            "this model was made in Python, so its settings do not hold it; make it again"
        )
    return Study(**settings, name=result.attrs["name"])
