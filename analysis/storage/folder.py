"""A result's folder: one writer at a time, and nothing of the user's in its way."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from filelock import BaseFileLock, FileLock, Timeout

from analysis.storage.files import PRIVATE, require_ours
from kmc.errors import InputError

RESULT, CHECKPOINT, PILOTS = STORED = "result.nc", "checkpoint.nc", "pilots.nc"
SUMMARY, REPORT = "summary.json", "report.html"
POINTS, POINT_DIGITS = "points", 5  # each point of a sweep has a numbered folder in there
# The tables and figures that each kind of result may have.
PUBLISHED = {
    "run": (
        *("curves.csv", "direct.csv", "observables.csv", "kovacs.png", "history.png"),
        *("observables.png", "observables-T.png", "against-X.png"),
    ),
    "sweep": ("sweep.csv", "sweep.png", "curves.png", "family.png", "observables.png"),
    "validity": ("map.csv", "jumps.csv", "validity.png"),
    "validity_sweep": ("validity.csv", "limits.png", "errors.png"),
    "prediction": ("curves.csv", "fit.csv", "kovacs.png"),
    "paper": (
        *("humps.png", "collapse.png", "tails.png", "large-gamma.png", "small-gamma.png"),
        *("resonance.png", "large-jumps.png"),
    ),
}
_LOCK = Path(PRIVATE, "lock")

Location: TypeAlias = str | PathLike[str]


def point_files(folder: Path) -> list[Path]:
    """What the points of a sweep have stored."""
    numbered = "[0-9]" * POINT_DIGITS
    return [file for name in STORED for file in folder.glob(f"{POINTS}/{numbered}/{name}")]


def remove_if_unused(folder: Path) -> None:
    with contextlib.suppress(OSError):
        if {path.name for path in folder.iterdir()} <= {PRIVATE}:
            (folder / _LOCK).unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                (folder / PRIVATE).rmdir()
            folder.rmdir()


@contextlib.contextmanager
def numbered_folder(name: str, *, latest: bool = False) -> Iterator[Path]:
    """results/NAME-001, -002, ...: the first that is free, or the last that is not.

    Making a folder succeeds for only one process, so runs that start together get one each.
    """
    numbered = (Path("results") / f"{name}-{number:03}" for number in itertools.count(1))
    if latest and (taken := list(itertools.takewhile(Path.exists, numbered))):
        yield taken[-1]
        return
    for number in itertools.count(1):
        folder = Path("results") / f"{name}-{number:03}"
        try:
            folder.parent.mkdir(exist_ok=True)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        except OSError as error:
            raise _unwritable(folder, error) from None
    try:
        yield folder
    finally:
        remove_if_unused(folder)


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot write to {folder}: {error.strerror}; choose another --out")


def _lock(folder: Path) -> BaseFileLock:
    """The system frees it when the process dies. Some cluster disks have no such locks; there a
    file stands in, which a killed process leaves behind."""
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another process is writing to {folder}; wait, or choose another --out. If none is "
            f"running, on any machine, the lock is stale: delete {lock.lock_file}"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot lock {folder}: {error.strerror}; if no other process is writing there, "
            f"delete {folder / _LOCK}, or else choose another --out, on a local disk"
        ) from None
    return lock


def _require_free(folder: Path, kind: str, inputs: Sequence[Location]) -> None:
    """Refuses, before any work, what `write` would refuse after it, and the loss of an input."""
    outputs = [folder / name for name in (*STORED, SUMMARY, REPORT, *PUBLISHED[kind])]
    for output in outputs + (point_files(folder) if kind.endswith("sweep") else []):
        if output.exists() and any(
            Path(each).exists() and output.samefile(each) for each in inputs
        ):
            raise InputError(f"{output} is an input, and would be replaced; choose another --out")
        require_ours(output)


@contextlib.contextmanager
def claim(
    out: Location | None,
    kind: str,
    *,
    overwrite: bool,
    resume: bool | None = None,
    inputs: Sequence[Location] = (),
) -> Iterator[Path | None]:
    """Hold a folder for a result of that kind, which is made from the files in `inputs`. `resume`
    is None for a command that cannot resume."""
    if resume and (out is None or overwrite):
        raise InputError("resume needs a folder in out, and does not go with overwrite")
    if out is None:
        yield None
        return
    folder = Path(out)
    new = not folder.exists()
    try:
        (folder / PRIVATE).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    lock = _lock(folder)
    try:
        _require_free(folder, kind, inputs)
        holds_one = any((folder / name).exists() for name in (RESULT, CHECKPOINT, SUMMARY))
        if holds_one and not (overwrite or resume):
            remedy = "--resume to continue it, " if resume is not None else ""
            raise InputError(
                f"{folder} already holds a result; use {remedy}--overwrite to replace it, or "
                "another --out"
            )
        yield folder
    finally:
        lock.release()
        if new:
            remove_if_unused(folder)
