"""A sweep's checkpoints in a folder."""

import shutil
from pathlib import Path

from analysis import storage
from analysis.experiment.journal import Journal
from analysis.records.results import Run
from analysis.storage.folder import CHECKPOINT
from analysis.storage.journal import RunFolder, recall
from analysis.studies.sweep import Sweep, SweepJournal

_POINTS = "points"


class _PointFolder(RunFolder):
    def recall(self) -> tuple[Run | None, list[str]]:
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            return super().recall()
        except storage.Damaged:  # a point can always be computed again
            return None, []


class SweepFolder(SweepJournal):
    def __init__(self, folder: Path, resume: bool, overwrite: bool) -> None:
        self.name, self._folder = str(folder), folder
        self._resume, self._overwrite = resume, overwrite

    def recall(self) -> tuple[Sweep | None, list[str]]:
        return recall(self._folder, Sweep) if self._resume else (None, [])

    def begin(self, pending: Sweep) -> None:
        if self._overwrite and (self._folder / _POINTS / "00001").exists():
            shutil.rmtree(self._folder / _POINTS)
        storage.save(storage.to_dataset(pending), self._folder / CHECKPOINT)

    def point(self, index: int) -> Journal:
        return _PointFolder(self._folder / _POINTS / f"{index + 1:05}", resume=True)
