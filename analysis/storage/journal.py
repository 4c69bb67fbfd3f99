"""A run's checkpoints in a folder."""

from pathlib import Path
from typing import TypeVar

from analysis import storage
from analysis.experiment.journal import Journal
from analysis.records.results import Pilots, Result, Run
from analysis.storage.files import keep_a_copy, remove
from analysis.storage.folder import CHECKPOINT, PILOTS, RESULT
from kmc.errors import InputError

Resumable = TypeVar("Resumable", bound=Result)


def recall(folder: Path, kind: type[Resumable]) -> tuple[Resumable | None, list[str]]:
    """The latest that the folder holds, and warnings. One of another release is also copied, since
    its work will be done afresh."""
    notes = []
    for name in (CHECKPOINT, RESULT):
        if not (folder / name).exists():
            continue
        try:
            stored = storage.from_dataset(storage.load(folder / name))
        except storage.Damaged:
            if name == RESULT:
                raise
            notes.append(f"{CHECKPOINT} was damaged, so the work in it was done again.")
            continue
        if not isinstance(stored, kind):
            raise InputError(
                f"{folder} holds a {stored.kind}, not a {kind.kind}; choose another --out"
            )
        if not stored.provenance.is_current:
            copy = keep_a_copy(folder / name).relative_to(folder)
            notes.append(
                f"Release {stored.provenance.release} sampled in another way, so its work was done "
                f"afresh. What it stored is kept as {copy}."
            )
        return stored, notes
    return None, notes


class RunFolder(Journal):
    lasting = True

    def __init__(self, folder: Path, resume: bool) -> None:
        self.name, self._folder, self._resume = str(folder), folder, resume

    def recall(self) -> tuple[Run | None, list[str]]:
        return recall(self._folder, Run) if self._resume else (None, [])

    def recall_pilots(self) -> Pilots | None:
        try:
            return (
                storage.pilots_from_dataset(storage.load(self._folder / PILOTS))
                if self._resume
                else None
            )
        except InputError:  # there are none, or they are damaged and will be run again
            return None

    def keep_pilots(self, pilots: Pilots) -> None:
        storage.save(storage.pilots_to_dataset(pilots), self._folder / PILOTS)

    def keep(self, partial: Run) -> None:
        storage.save(storage.to_dataset(partial), self._folder / CHECKPOINT)
        remove(self._folder / PILOTS)

    def close(self, run: Run) -> None:
        storage.save_result(storage.to_dataset(run), self._folder)
