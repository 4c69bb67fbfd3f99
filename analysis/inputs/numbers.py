"""Numbers as people write them: decimal commas, grouped digits, Fortran's exponents."""

import re

_TIDY = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "E": "e"})
_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_SPACED = re.compile(r"[+-]?\d{1,3}(['’\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
# Digits grouped by one mark, in a way that no decimal fraction could be.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}((,\d{3})+\.\d+|(,\d{3}){2,})"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}((\.\d{3})+,\d+|(\.\d{3}){2,})"),
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _tidy(cell: str) -> str:
    cell = cell.translate(_TIDY)
    return re.sub(r"['’\u00a0\u202f\u2009]", "", cell) if _SPACED.fullmatch(cell) else cell


def decimal_mark(cell: str) -> str | None:
    """The mark that this cell proves to be the decimal one; "" if it proves none, as 12 and
    1,234 do not; None if it is no number."""
    cell = _tidy(cell)
    if _PLAIN.fullmatch(cell):
        marks = [mark for mark in ".," if mark in cell]
        return marks[0] if marks and not _EITHER.fullmatch(cell) else ""
    return next((mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)), None)


def to_float(cell: str, marks: set[str]) -> float:
    """`marks` are the decimal marks that the file proves. Raises ValueError with the cause."""
    mark = decimal_mark(cell)
    if mark is None:
        raise ValueError("is not a number" if cell else "is empty")
    cell = _tidy(cell)
    if not mark:
        mark = "," if "," in cell else "."
        if mark in cell and (marks or {"."}) != {mark}:
            decimal, whole = cell.replace(",", "."), cell.replace(mark, "")
            raise ValueError(
                f"could mean {decimal} or {whole}; write every number with a decimal point and "
                "no thousands separator"
            )
    return float(cell.replace("," if mark == "." else ".", "").replace(",", "."))
