"""A sweep's checkpoints in a folder."""

from pathlib import Path

from analysis import storage
from analysis.experiment.journal import Journal
from analysis.records.results import Result, Run
from analysis.storage.files import remove
from analysis.storage.folder import CHECKPOINT, POINT_DIGITS, POINTS, point_files, remove_if_unused
from analysis.storage.journal import Resumable, RunFolder, recall
from analysis.studies.sweeping import SweepJournal


class _PointFolder(RunFolder):
    def recall(self) -> tuple[Run | None, list[str]]:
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
        for file in point_files(self._folder) if self._overwrite else ():
            remove(file)
            remove_if_unused(file.parent)
        storage.save(storage.to_dataset(pending), self._folder / CHECKPOINT)

    def _folder_of(self, index: int) -> Path:
        return self._folder / POINTS / f"{index + 1:0{POINT_DIGITS}}"

    def point(self, index: int) -> Journal:
        return _PointFolder(self._folder_of(index), resume=True)

    def recall_point(self, index: int, kind: type[Resumable]) -> Resumable | None:
        try:
            return recall(self._folder_of(index), kind)[0] if self._resume else None
        except storage.Damaged:
            return None

    def keep_point(self, index: int, result: Result) -> None:
        storage.save_result(storage.to_dataset(result), self._folder_of(index))
