"""Text files, however they were saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from kmc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_EXAMPLE_TABLES = ("states.csv", "transitions.csv", "min.data", "ts.data")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:4096]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return name
    return "utf-8"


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

    encoding, warnings = _encoding(content), []
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{path} is damaged or cut off: it is not valid {encoding}") from None
        # Digits and separators are the same in every code page, so only names can come out wrong.
        text = content.decode("cp1252", errors="replace")
        warnings = [f"{path.name} is not UTF-8, so its letters were read as Windows-1252."]
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{path}, line {line}: this is not plain text; save it as text or CSV")
    return unicodedata.normalize("NFC", text), warnings
