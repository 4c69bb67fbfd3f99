"""A sweep's checkpoints in a folder."""

import shutil
from pathlib import Path

from analysis import storage
from analysis.experiment.journal import Journal
from analysis.records.results import Result, Run
from analysis.storage.folder import CHECKPOINT
from analysis.storage.journal import Resumable, RunFolder, recall
from analysis.studies.sweeping import SweepJournal

_POINTS, _DIGITS = "points", 5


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

    def recall(self, kind: type[Resumable]) -> tuple[Resumable | None, list[str]]:
        return recall(self._folder, kind) if self._resume else (None, [])

    def begin(self, pending: Result) -> None:
        if self._overwrite and any((self._folder / _POINTS).glob("[0-9]" * _DIGITS)):
            shutil.rmtree(self._folder / _POINTS)
        storage.save(storage.to_dataset(pending), self._folder / CHECKPOINT)

    def _folder_of(self, index: int) -> Path:
        return self._folder / _POINTS / f"{index + 1:0{_DIGITS}}"

    def point(self, index: int) -> Journal:
        return _PointFolder(self._folder_of(index), resume=True)

    def recall_point(self, index: int, kind: type[Resumable]) -> Resumable | None:
        try:
            return recall(self._folder_of(index), kind)[0] if self._resume else None
        except storage.Damaged:
            return None

    def keep_point(self, index: int, result: Result) -> None:
        self._folder_of(index).mkdir(parents=True, exist_ok=True)
        storage.save_result(storage.to_dataset(result), self._folder_of(index))
