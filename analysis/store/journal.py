"""Where a run or a sweep leaves its progress."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from analysis.store.folder import (
    CHECKPOINT,
    PILOTS,
    POINT_DIGITS,
    POINTS,
    RESULT,
    keep_a_copy,
    point_files,
    remove,
    remove_if_unused,
)
from analysis.store.netcdf import (
    Damaged,
    Kind,
    from_dataset,
    load,
    pilots_in,
    save,
    save_result,
    to_dataset,
)
from analysis.store.results import Pilots, Result
from kmc.errors import InputError

CHECKPOINT_SECONDS = 4.0


class Pace:
    """Checkpoints come sooner at first, so that a run that is killed again and again gets on."""

    def __init__(self) -> None:
        self._began, self._due = time.monotonic(), CHECKPOINT_SECONDS / 4

    def now_and_then(self, write: Callable[[], None]) -> None:
        if (elapsed := time.monotonic() - self._began) >= self._due:
            write()
            self._due = time.monotonic() - self._began + min(elapsed, CHECKPOINT_SECONDS)


@dataclass(frozen=True)
class Journal:
    """Without a folder it forgets everything."""

    folder: Path | None = None
    resume: bool = False
    is_of_a_point: bool = False  # of a sweep, which can always be computed again

    def recall(self, kind: type[Kind]) -> tuple[Kind | None, list[str]]:
        """The latest that there is to resume, and warnings. One of another release is also copied,
        since its work will be done afresh."""
        folder, notes = self.folder, list[str]()
        if not (folder and self.resume):
            return None, notes
        for file in filter(Path.exists, (folder / CHECKPOINT, folder / RESULT)):
            try:
                dataset = load(file)
            except Damaged:
                if file.name == RESULT and not self.is_of_a_point:
                    raise
                notes.append(f"{file.name} was damaged, so the work in it was done again.")
                continue
            if (stored := from_dataset(dataset, kind)) is None:
                raise InputError(
                    f"{folder} holds a {dataset.attrs['kind']}, not a {kind.kind}; choose another "
                    "--out"
                )
            if not stored.provenance.is_current:
                notes.append(
                    f"Release {stored.provenance.release} sampled in another way, so its work was "
                    "done afresh. What it stored is kept as "
                    f"{keep_a_copy(file).relative_to(folder)}."
                )
            return stored, notes
        return None, notes

    def recall_pilots(self) -> Pilots | None:
        with suppress(InputError):  # there are none, or they are damaged and will be run again
            return pilots_in(load(self.folder / PILOTS)) if self.folder and self.resume else None
        return None

    def keep_pilots(self, pilots: Pilots) -> None:
        """The first checkpoint will replace them."""
        if self.folder:
            save(to_dataset(pilots), self.folder / PILOTS)

    def keep(self, partial: Result) -> None:
        """A checkpoint."""
        if self.folder:
            save(to_dataset(partial), self.folder / CHECKPOINT)
            remove(self.folder / PILOTS)

    def set_aside(self, attempt: Result) -> None:
        """A checkpoint, and a copy of it that no later one replaces."""
        self.keep(attempt)
        if self.folder:
            keep_a_copy(self.folder / CHECKPOINT)

    def close(self, result: Result) -> None:
        """The result, which replaces the checkpoint."""
        if self.folder:
            save_result(to_dataset(result), self.folder)

    def begin_a_sweep(self, pending: Result) -> None:
        """A checkpoint that holds the settings and the seed. Unless it resumes, no earlier point
        stays."""
        for file in point_files(self.folder) if self.folder and not self.resume else ():
            remove(file)
            remove_if_unused(file.parent)
        self.keep(pending)

    def point(self, index: int) -> "Journal":
        folder = self.folder and self.folder / POINTS / f"{index + 1:0{POINT_DIGITS}}"
        return Journal(folder, self.resume, is_of_a_point=True)
