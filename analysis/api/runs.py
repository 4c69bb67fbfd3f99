"""Run, repeat and pool experiments."""

from __future__ import annotations

import math
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analysis.api.frame import framed
from analysis.experiment.grid import stage_marks
from analysis.experiment.merge import are_alike, pool
from analysis.inputs.model_table import BUILT_IN, kind_named
from analysis.inputs.study import Study
from analysis.log import warn
from analysis.store.findings import Provenance, Tables, contents_in
from analysis.store.folder import Location
from analysis.store.journal import Journal
from analysis.store.netcdf import file_of, from_dataset, load
from analysis.store.plan import Plan
from analysis.store.results import Run
from analysis.studies import run_study
from kmc.core.fields import inherited_checks, is_built_in, takes_none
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
    if study.sweep:
        warn(["this ignores [sweep]; kovacs sweep runs it."])
    with framed(
        Run.kind, out, overwrite, resume, threads=threads, scheduler=scheduler, progress=progress
    ) as frame:
        journal = Journal(frame.folder, resume)
        return frame.deliver(run_study(study.afresh(), frame.machine, journal))


def merge(
    runs: Iterable[Location | xr.Dataset], *, out: Location | None = None, overwrite: bool = False
) -> xr.Dataset:
    """One result from runs that differ only in seed and length, whatever their order."""
    runs = list(runs)
    inputs = [file_of(each) for each in runs if isinstance(each, str | PathLike)]
    labelled = (
        (str(source), load(source))
        if isinstance(source, str | PathLike)
        else (f"run {number}", source)
        for number, source in enumerate(runs, start=1)
    )
    with framed(Run.kind, out, overwrite, inputs=inputs) as frame:
        return frame.deliver(pool((label, from_dataset(each, Run)) for label, each in labelled))


def _study_of(provenance: Provenance, settings: Tables, fingerprint: str = "") -> Study:
    """The study that stored settings describe."""
    table, contents = settings["model"], contents_in(fingerprint)
    if table["kind"] in BUILT_IN and not contents and table.get("from_python"):
        raise InputError(
            "this model was made in Python, so its settings do not hold it; make it again"
        )
    if not fingerprint or not (contents or not is_built_in(kind_named(table["kind"]))):
        return Study(**settings, name=provenance.name)
    try:
        study = Study(
            **settings | {"model": table if contents else _as_it_was_built(table)},
            name=provenance.name,
        )
    except InputError as reason:
        raise _another_model(table["kind"], f" ({reason})") from None
    if contents == study.contents_digest:
        return study
    # Before format 5 there was no such digest, and up to format 10 a key's was taken otherwise.
    if contents and (provenance.is_current or not provenance.control):
        raise _another_model(table["kind"])
    warn(
        [
            f"Release {provenance.release} stored too little to check that kind = "
            f'"{table["kind"]}" '
            "is still the class that made this result. It is taken to be."
        ]
    )
    return study


def _another_model(kind: str, evidence: str = "") -> InputError:
    return InputError(
        f'kind = "{kind}" is not the class that made this result: with the stored fields, its '
        f"values, states or rates differ{evidence}. Register that class as it was, under a kind of "
        "its own, or build the model and its Study again"
    )


def _records_at(study: Study, plan: Plan) -> bool:
    """Whether a history would be recorded at the plan's times. An earlier release chose others."""
    try:
        marks = stage_marks(study.conditions, study.output)
    except InputError:  # its files have moved
        return False
    return all(map(are_alike, marks, plan.marks))


def replay(result: xr.Dataset) -> Study:
    """The study that gives a stored run's numbers again."""
    stored = from_dataset(result, Run)
    if stored is None or len(stored.plan.seeds) > 1:
        raise InputError("only a single run can be replayed; replay each of those it came from")
    plan = stored.plan
    study = _study_of(stored.provenance, stored.repeating_settings, plan.fingerprint)
    if plan.hump or _records_at(study, plan):
        return study
    return study.replace({"output.times": plan.times.tolist()})


def unfinished_study(folder: Path) -> Study | None:
    """The study of the run in a folder, with its stopping rules."""
    journal = Journal(folder, resume=True)
    if run := journal.recall(Run)[0]:
        return _study_of(run.provenance, run.provenance.settings, run.plan.fingerprint)
    if pilots := journal.recall_pilots():
        return _study_of(pilots.provenance, pilots.provenance.settings)
    return None


def _as_it_was_built(table: dict[str, Any]) -> dict[str, Any]:
    """A user's fields, from a table before format 5. That left out None and the base's defaults,
    and held None for infinity."""
    cls = kind_named(table["kind"])
    unsaid: dict[str, Any] = {name: None for name in cls.model_fields if takes_none(cls, name)}
    if {"dimension", "rule"} <= dict(inherited_checks(cls)).keys():  # a system of spins
        unsaid |= {"dimension": 1, "rule": "glauber", "alpha": 1.0}
    return unsaid | {key: math.inf if value is None else value for key, value in table.items()}
