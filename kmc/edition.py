"""Which code this is, more exactly than its version says."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parent


def digest_of(files: Iterable[Path]) -> str:
    """A digest of source files, whatever line ends they were checked out with."""
    in_order = sorted(files, key=Path.as_posix)
    text = b"".join(file.read_bytes().replace(b"\r\n", b"\n") for file in in_order)
    return hashlib.sha256(text).hexdigest()


@cache
def engine_digest() -> str:
    """Two installations draw the same samples only if this is equal."""
    return digest_of(PACKAGE.rglob("*.py"))[:8]
