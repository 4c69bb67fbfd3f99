"""Checkpoints in a folder."""

import shutil
from pathlib import Path
from typing import TypeVar

from analysis.experiment.journal import Journal
from analysis.records.results import Pilots, Run
from analysis.storage.folder import CHECKPOINT, PILOTS, RESULT
from analysis.storage.format import from_dataset, pilots_from_dataset, pilots_to_dataset, to_dataset
from analysis.storage.netcdf import Damaged, load, save, save_result
from analysis.studies.sweep import Sweep, SweepJournal
from kmc.errors import InputError

_POINTS = "points"

Resumable = TypeVar("Resumable", Run, Sweep)


def _recall(folder: Path, kind: type[Resumable]) -> tuple[Resumable | None, list[str]]:
    notes = []
    for name in (CHECKPOINT, RESULT):
        if not (folder / name).exists():
            continue
        try:
            stored = from_dataset(load(folder / name))
        except Damaged:
            if name == RESULT:
                raise
            notes.append(f"{CHECKPOINT} was damaged, so the work in it was done again.")
            continue
        if not isinstance(stored, kind):
            raise InputError(
                f"{folder} holds a {stored.kind}, not a {kind.kind}; choose another --out"
            )
        return stored, notes
    return None, notes


class RunFolder(Journal):
    lasting = True

    def __init__(self, folder: Path, resume: bool) -> None:
        self.name, self._folder, self._resume = str(folder), folder, resume

    def recall(self) -> tuple[Run | None, list[str]]:
        return _recall(self._folder, Run) if self._resume else (None, [])

    def recall_pilots(self) -> Pilots | None:
        try:
            return pilots_from_dataset(load(self._folder / PILOTS)) if self._resume else None
        except InputError:  # there are none, or they are damaged and will be run again
            return None

    def keep_pilots(self, pilots: Pilots) -> None:
        save(pilots_to_dataset(pilots), self._folder / PILOTS)

    def keep(self, partial: Run) -> None:
        save(to_dataset(partial), self._folder / CHECKPOINT)
        (self._folder / PILOTS).unlink(missing_ok=True)

    def close(self, run: Run) -> None:
        save_result(to_dataset(run), self._folder)


class _PointFolder(RunFolder):
    def recall(self) -> tuple[Run | None, list[str]]:
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            return super().recall()
        except Damaged:  # a point can always be computed again
            return None, []


class SweepFolder(SweepJournal):
    def __init__(self, folder: Path, resume: bool, overwrite: bool) -> None:
        self.name, self._folder = str(folder), folder
        self._resume, self._overwrite = resume, overwrite

    def recall(self) -> tuple[Sweep | None, list[str]]:
        return _recall(self._folder, Sweep) if self._resume else (None, [])

    def begin(self, pending: Sweep) -> None:
        if self._overwrite and (self._folder / _POINTS / "00001").exists():
            shutil.rmtree(self._folder / _POINTS)
        save(to_dataset(pending), self._folder / CHECKPOINT)

    def point(self, index: int) -> Journal:
        return _PointFolder(self._folder / _POINTS / f"{index + 1:05}", resume=True)
