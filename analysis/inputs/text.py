"""Text files, however they were saved."""

import re
import unicodedata
from pathlib import Path

import chardet

from kmc.errors import InputError

# Digits and separators are the same in every code page, so with the last only names can be wrong.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_EXAMPLE_TABLES = ("states.csv", "transitions.csv", "min.data", "ts.data")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: Path, max_bytes: int) -> tuple[str, list[str]]:
    """The text with \\n for every line end, and any warnings."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > max_bytes else file.read(max_bytes + 1)
            too_large = len(content) > max_bytes or file.read(1) != b""
    except OSError as error:
        remedy = "check the path"
        if path.name in _EXAMPLE_TABLES or path.parent.name == "runs":
            remedy += ", or write the examples with kovacs examples"
        raise InputError(f"cannot read {path}: {error.strerror}; {remedy}") from None
    if too_large:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6} MB")

    found = chardet.detect(content, max_bytes=max_bytes, include_encodings=_ENCODINGS)["encoding"]
    try:
        text, warnings = content.decode(found or "utf-8"), []
    except UnicodeDecodeError:
        raise InputError(
            f"{path} is damaged, cut off or not plain text; save it as UTF-8"
        ) from None
    if found == "Windows-1252" and not content.isascii():
        warnings = [f"{path.name} is not UTF-8, so its letters were read as Windows-1252."]
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{path}, line {line}: this is not plain text; save it as text or CSV")
    return unicodedata.normalize("NFC", text), warnings
