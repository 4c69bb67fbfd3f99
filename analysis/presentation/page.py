"""What there is to say about a result, before it becomes HTML or terminal text."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MISSING = "–"


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    rows: list[list[str]]
    note: str = ""
    headline: bool = False  # whether the terminal shows it too


@dataclass(frozen=True)
class Picture:
    file: str
    title: str
    caption: str
    draw: "Callable[[], Figure]"


@dataclass(frozen=True)
class Page:
    finding: str
    parts: list[Table | Picture]
    spreadsheets: Mapping[str, Mapping[str, Iterable[Any]]] = field(default_factory=dict)


def number(value: float | None, digits: int = 7) -> str:
    return MISSING if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def measured(value: float | None, error: float | None) -> str:
    """The value to as many digits as its error supports."""
    if value is None or not error or not math.isfinite(value + error):
        return number(value)
    digits = 2 + math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 2), 8)}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")


def method_table(found: Mapping[str, Any]) -> Table:
    """t_w, s_k and K_max by method."""
    rows = []
    for method, label in (("exact", "exact"), ("linear", "linear response"), ("kmc", "simulation")):
        if figures := found.get(method):
            cells = [
                measured(figures[n], figures.get(f"{n}_error")) for n in ("t_w", "s_k", "K_max")
            ]
            if method == "kmc" and "t_w_error" not in figures:
                cells[0] += " (input)"
            if interval := figures.get("s_k_interval"):
                cells[1] = (
                    f"{figures['s_k']:.5g} [{number(interval[0], 5)}, {number(interval[1], 5)}]"
                )
            rows.append(
                [label + (" (unresolved)" if figures.get("resolved") is False else ""), *cells]
            )
    uncertain = any("±" in cell for row in rows for cell in row)
    note = "± is one standard error" + ("; [ ] is a 95% interval." if "[" in rows[-1][2] else ".")
    return Table("The hump", ["method", "t_w", "s_k", "K_max"], rows, note * uncertain, True)
