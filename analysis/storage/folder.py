"""A result's folder: one writer at a time, and no file ever half written."""

import contextlib
import errno
import itertools
import os
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from kmc.errors import InputError

RESULT = "result.nc"
CHECKPOINT = "checkpoint.nc"
PILOTS = "pilots.nc"
_LOCK, _SOFT_LOCK = ".lock", ".locked"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_DRAFT = ".draft"

Location: TypeAlias = str | PathLike[str]


def write(path: Path, content: bytes | str) -> None:
    """Replace a file in one step, or leave it as it was."""
    draft = path.with_name(f".{path.name}{_DRAFT}")
    try:
        with draft.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        # Windows refuses to replace a file that a program, such as Excel, holds open.
        in_use = "close it if another program has it open, check its permissions,"
        remedy = in_use if isinstance(error, PermissionError) else "make room"
        raise OSError(
            f"cannot write {path}: {error.strerror}. What was stored before is intact; {remedy} "
            "or choose another --out, and a run can go on with --resume"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def _remove_if_unused(folder: Path) -> None:
    with contextlib.suppress(OSError):
        if {path.name for path in folder.iterdir()} <= {_LOCK}:
            (folder / _LOCK).unlink(missing_ok=True)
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
        _remove_if_unused(folder)


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"cannot write to {folder}: {error.strerror}; choose another --out")


def _lock(folder: Path) -> BaseFileLock:
    """The system frees it when the process dies. Some cluster disks have no such locks; there a
    file stands in, which a killed process leaves behind."""
    try:
        lock: BaseFileLock = FileLock(folder / _LOCK, timeout=0, fallback_to_soft=False)
        try:
            lock.acquire()
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            lock = SoftFileLock(folder / _SOFT_LOCK, timeout=0)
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


@contextlib.contextmanager
def claim(
    out: Location | None, *, overwrite: bool, resume: bool | None = None
) -> Iterator[Path | None]:
    """Hold a folder for writing. `resume` is None for a command that cannot resume."""
    if resume and (out is None or overwrite):
        raise InputError("resume needs a folder in out, and does not go with overwrite")
    if out is None:
        yield None
        return
    folder = Path(out)
    new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(folder, error) from None
    lock = _lock(folder)
    try:
        outputs = (RESULT, CHECKPOINT, "summary.json", "curves.csv", "report.html")
        if not (overwrite or resume) and any((folder / name).exists() for name in outputs):
            remedy = "--resume to continue it, " if resume is not None else ""
            raise InputError(
                f"{folder} already holds a result; use {remedy}--overwrite to replace it, or "
                "another --out"
            )
        yield folder
    finally:
        lock.release()
        if new:
            _remove_if_unused(folder)
