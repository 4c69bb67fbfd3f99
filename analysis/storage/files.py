"""The one way to replace or remove a file, which it does only to a file that we wrote.

For each file that we write, an empty *receipt* in the hidden folder beside it bears the file's name
and a digest of its content. A file without a matching receipt is the user's.
"""

import contextlib
import glob
import hashlib
import itertools
import os
import re
from pathlib import Path

from kmc.errors import InputError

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
