"""A result's folder: one writer at a time, and no file ever half written."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from filelock import FileLock, Timeout

from kmc.errors import InputError

RESULT = "result.nc"
CHECKPOINT = "checkpoint.nc"
_LOCK = ".lock"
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
        raise OSError(
            f"cannot write {path}: {error.strerror}. What was stored before is intact; make room "
            "or choose another --out, and a run can go on with --resume"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def numbered_folder(name: str, *, latest: bool = False) -> Path:
    """results/NAME-001, -002, ...: the first that is free, or the one before it."""
    for number in itertools.count(1):
        folder = Path("results") / f"{name}-{number:03}"
        if not folder.exists():
            return folder.with_name(f"{name}-{number - 1:03}") if latest and number > 1 else folder
    raise AssertionError


@contextlib.contextmanager
def claim(
    out: Location | None, *, overwrite: bool, resume: bool | None = None
) -> Iterator[Path | None]:
    """Hold a folder for writing. The system frees the lock when a process dies.

    `resume` is None for a command that cannot resume.
    """
    if resume and (out is None or overwrite):
        raise InputError("resume needs a folder in out, and does not go with overwrite")
    if out is None:
        yield None
        return
    folder = Path(out)
    new, lock = not folder.exists(), FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another process is writing to {folder}; wait, or choose another --out"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}; choose another --out"
        ) from None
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
        if new and {path.name for path in folder.iterdir()} <= {_LOCK}:
            (folder / _LOCK).unlink(missing_ok=True)
            folder.rmdir()
