"""A result's folder: one writer at a time, and nothing of the user's in its way."""

import contextlib
import glob
import hashlib
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

from filelock import BaseFileLock, FileLock, Timeout

from kmc.errors import InputError

# The one way to replace or remove a file, which it does only to a file that we wrote.
#
# For each file that we write, an empty *receipt* in the hidden folder beside it bears the file's
# name and a digest of its content. A file without a matching receipt is the user's.
PRIVATE = ".kovacs"  # receipts, drafts and the folder's lock
EARLIER = "earlier-results"
_DIGITS = 16  # of a digest: enough to tell a changed file
# Releases up to 0.8 left no receipts, and a copy may lose them. Such files are known by their look,
# which proves nothing, so a copy of each is kept.
_LOOKS = {
    ".nc": rb"\A\x89HDF.*(kovacs-kmc|format_version)",
    ".html": rb"Settings that repeat it",
    ".json": rb'\A\{.*"warnings": \[',
    ".csv": rb"\A[^\n]*(kmc|exact|linear|error|status|data,fit)",
    ".png": rb"\A\x89PNG",
}
_TELLING = (".nc", ".html")  # the other looks count only beside a result without a receipt


def _receipt(path: Path, content: bytes) -> Path:
    return path.parent / PRIVATE / f"{path.name}.{hashlib.sha256(content).hexdigest()[:_DIGITS]}"


def _receipts(path: Path) -> list[Path]:
    return list((path.parent / PRIVATE).glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * _DIGITS}"))


def _has_receipt(path: Path) -> bool:
    return path.is_file() and _receipt(path, path.read_bytes()).exists()


def _looks_like_ours(path: Path) -> bool:
    """Whether it is part of a result without receipts, or a damaged dataset of ours."""
    look = _LOOKS.get(path.suffix)
    if not (look and path.is_file()) or (path.suffix != ".nc" and _receipts(path)):
        return False
    unreceipted = (file for file in path.parent.glob("*.nc") if not _receipts(file))
    return bool(re.search(look, path.read_bytes(), re.DOTALL)) and (
        path.suffix in _TELLING
        or (path.parent / EARLIER).is_dir()
        or any(map(_looks_like_ours, unreceipted))
    )


def is_the_users(path: Path) -> bool:
    return os.path.lexists(path) and not (_has_receipt(path) or _looks_like_ours(path))


def require_ours(path: Path) -> None:
    """Refuses a path that holds something of the user's."""
    if is_the_users(path):
        raise InputError(
            f"{path} is in the way: kovacs-kmc did not write it, or it has been changed or damaged "
            "since. It is never replaced, so move it away or choose another --out"
        )


def keep_a_copy(path: Path) -> Path:
    """Copy a file into the folder of earlier results beside it, once, and return the copy."""
    content, folder = path.read_bytes(), path.parent / EARLIER
    folder.mkdir(exist_ok=True)
    numbered = (f"{path.stem}-{number}{path.suffix}" for number in itertools.count(2))
    copies = (folder / name for name in itertools.chain([path.name], numbered))
    copy = next(each for each in copies if not each.exists() or each.read_bytes() == content)
    if not copy.exists():
        copy.write_bytes(content)
    return copy


def _give_up(path: Path) -> None:
    require_ours(path)
    if path.exists() and not _has_receipt(path):
        keep_a_copy(path)


def write(path: Path, content: bytes | str) -> None:
    """Replace a file of ours in one step, or leave it as it was."""
    content = content.encode(errors="replace") if isinstance(content, str) else content
    draft, receipt = path.parent / PRIVATE / f"{path.name}.draft", _receipt(path, content)
    try:
        _give_up(path)
        draft.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        receipt.touch()  # first, so that a kill leaves either content with its receipt
        draft.replace(path)
        for outdated in set(_receipts(path)) - {receipt}:
            outdated.unlink()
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


def remove(path: Path) -> None:
    """Remove a file if it is ours."""
    if not is_the_users(path):
        _give_up(path)
        for each in (path, *_receipts(path)):
            each.unlink(missing_ok=True)


RESULT, CHECKPOINT, PILOTS = STORED = "result.nc", "checkpoint.nc", "pilots.nc"
SUMMARY, REPORT = "summary.json", "report.html"
POINTS, POINT_DIGITS = "points", 5  # each point of a sweep has a numbered folder in there
# The tables and figures that each kind of result may have.
PUBLISHED = {
    "run": (
        *("curves.csv", "direct.csv", "observables.csv", "kovacs.png", "history.png"),
        *("observables.png", "observables-T.png", "against-X.png", "inside.png", "bins.csv"),
    ),
    "sweep": (
        "sweep.csv",
        "sweep.png",
        "curves.png",
        "family.png",
        "observables.png",
        "samples.png",
    ),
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
