"""Run, repeat and pool experiments."""

from __future__ import annotations

from collections.abc import Iterable
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analysis import storage
from analysis.api.frame import IGNORED_SWEEP, framed
from analysis.experiment.journal import Journal
from analysis.experiment.merge import pool
from analysis.experiment.run import execute
from analysis.inputs.study import Study
from analysis.log import warn
from analysis.records.provenance import Tables
from analysis.records.results import Run
from analysis.storage.folder import Location
from analysis.storage.journal import RunFolder
from kmc.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def run(
    study: Study,
    *,
    out: Location | None = None,
    threads: int | None = None,
    scheduler: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve and simulate a study, and with `out` write its folder.

    `scheduler` is a Dask address, "local" or a `Client`. `resume` continues or extends the run in
    `out`. After Ctrl-C or SIGTERM the partial result is stored, then KeyboardInterrupt is raised.
    `progress` shows by default only in a notebook.
    """
    warn([IGNORED_SWEEP] * bool(study.sweep))
    with framed(
        out, overwrite, resume, threads=threads, scheduler=scheduler, progress=progress
    ) as frame:
        journal = RunFolder(frame.folder, resume) if frame.folder else Journal()
        return frame.deliver(execute(study, frame.machine, journal))


def merge(
    runs: Iterable[Location | xr.Dataset], *, out: Location | None = None, overwrite: bool = False
) -> xr.Dataset:
    """One result from runs that differ only in seed and length, whatever their order."""
    labelled = (
        (str(source), storage.load(source))
        if isinstance(source, str | PathLike)
        else (f"run {number}", source)
        for number, source in enumerate(runs, start=1)
    )
    with framed(out, overwrite) as frame:
        return frame.deliver(pool((label, storage.from_dataset(each)) for label, each in labelled))


def _study_of(name: str, settings: Tables) -> Study:
    if settings["model"].get("from_python"):
        raise InputError(
            "this model was made in Python, so its settings do not hold it; make it again"
        )
    return Study(**settings, name=name)


def replay(result: xr.Dataset) -> Study:
    """The study that gives a stored run's numbers again."""
    stored = storage.from_dataset(result)
    if not isinstance(stored, Run) or len(stored.plan.seeds) > 1:
        raise InputError("only a single run can be replayed; replay each of those it came from")
    study = _study_of(stored.provenance.name, stored.repeating_settings)
    if stored.plan.hump or stored.provenance.versions.get("kovacs-kmc") == version("kovacs-kmc"):
        return study
    return study.replace({"output.times": stored.plan.times.tolist()})  # its grid may be another


def unfinished_study(folder: Path) -> Study | None:
    """The study of the run in a folder, with its stopping rules."""
    journal = RunFolder(folder, resume=True)
    stored = journal.recall()[0] or journal.recall_pilots()
    return _study_of(stored.provenance.name, stored.provenance.settings) if stored else None
