"""What there is to say about a result, before it becomes HTML, terminal text or a figure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from analysis.log import warn
from analysis.presentation.style import FigureBase, known
from analysis.store.description import describe
from analysis.store.findings import Figures, Simulated, to_json
from analysis.store.results import Curves, Result, Run, Thermogram
from kmc.arrays import Array, Indices

if TYPE_CHECKING:
    import xarray as xr

MISSING = "–"
_MOST_WARNINGS = 30
_UNBOUNDED = 10_000  # columns of text
WIDTH = 7.0  # inches: two columns of a journal's page


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    rows: list[list[str]]
    note: str = ""
    headline: bool = False  # whether the terminal shows it too
    below: Sequence[str] = ()  # the result's warnings that belong under it


@dataclass(frozen=True)
class Prose:
    title: str
    paragraphs: list[str]
    references: list[str] = field(default_factory=list)  # numbered from 1


@dataclass(frozen=True)
class Picture:
    """Drawing waits until it is asked for, since an interrupted run has no time for Matplotlib."""

    file: str  # empty if it is only for the report
    title: str
    caption: str
    draw: Callable[[FigureBase], object]
    height: float = 3.2
    width: float = WIDTH


def column(pictures: Sequence[Picture]) -> Picture:
    """One above the other."""
    if len(pictures) == 1:
        return pictures[0]
    heights = [picture.height for picture in pictures]

    def draw(figure: FigureBase) -> None:
        parts = figure.subfigures(len(pictures), 1, height_ratios=heights, squeeze=False)
        for picture, part in zip(pictures, parts.flat, strict=True):
            picture.draw(part)

    return Picture("", "", "", draw, sum(heights))


@dataclass(frozen=True, eq=False)
class Trace:
    """One hump or one history, to be laid over others. What is not known is None or NaN."""

    label: str
    hump: bool
    times: Array  # s, or t
    exact: Array | None = None
    linear: Array | None = None
    kmc: Array | None = None
    kmc_error: Array | None = None
    stages: tuple[Array, Array] | None = None  # each point's stage, and its time within that
    thermogram: Thermogram | None = None
    unit: str = ""  # of energy
    observable: str = ""  # if the curves are of that, and not of K* or a history's energy
    control: str = ""  # the key that a history moves, and its value at each point
    X: Array | None = None

    @property
    def shows(self) -> str:
        """The quantity's name; nothing for K*."""
        return self.observable or ("" if self.hump else "energy")

    @property
    def is_known(self) -> bool:
        return any(map(known, (self.exact, self.linear, self.kmc)))

    def by_method(self, shown: Indices | slice = slice(None)) -> list[Array | None]:
        """The curves at some of the points, as `style.curves` takes them."""
        every = self.exact, self.linear, self.kmc, self.kmc_error
        return [None if each is None else each[shown] for each in every]

    def of_observable(self, name: str, curves: Curves) -> Trace:
        kmc, error, exact = curves
        return replace(self, observable=name, exact=exact, linear=None, kmc=kmc, kmc_error=error)


def common_unit(units: Iterable[str]) -> str:
    return "".join(kinds) if len(kinds := set(units)) == 1 else ""


def unit_columns(energy: str, rows: int) -> dict[str, list[str]]:
    """Units have columns of their own, so that a script finds the same headings with any."""
    return {"energy_unit": [energy] * rows, "temperature_unit": ["K"] * rows} if energy else {}


@dataclass(frozen=True)
class Page:
    finding: str
    parts: Sequence[Table | Picture | Prose]
    spreadsheets: Mapping[str, Mapping[str, Iterable[Any]]] = field(default_factory=dict)
    traces: list[Trace] = field(default_factory=list)
    overview: Picture | None = None  # what `plot` draws, if not the first picture

    @property
    def pictures(self) -> list[Picture]:
        return [part for part in self.parts if isinstance(part, Picture)]


def number(value: float | None, digits: int = 7) -> str:
    return MISSING if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def p_text(p: float | None) -> str:
    return "p < 1e-12" if p is not None and p < 1e-12 else f"p = {number(p, 2)}"


def measured(value: float | None, error: float | None) -> str:
    """The value to as many digits as its error supports."""
    if value is None or not error or not math.isfinite(value + error):
        return number(value)
    if error >= 100 and abs(value) + error < 1e6:
        place = 1 - math.floor(math.log10(error))
        return f"{round(value, place):.0f} ± {round(error, place):.0f}"
    digits = 2 + math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 2), 8)}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")


def method_table(
    exact: Figures | None, linear: Figures | None, kmc: Figures | None = None, height: str = ""
) -> Table:
    """t_w, s_k and K_max by method, and under the heading `height` that in its own unit."""

    def cells(figures: Figures) -> list[str]:
        return list(map(measured, figures.values, figures.errors))

    theories = (("exact", exact), ("linear response", linear))
    rows = [[label, *cells(figures)] for label, figures in theories if figures]
    if isinstance(kmc, Simulated):
        t_w, s_k, K_max = cells(kmc)
        if kmc.t_w is not None and kmc.t_w_error is None:
            t_w += " (input)"
        if kmc.s_k_interval:
            low, high = (number(end, 4) for end in kmc.s_k_interval)
            s_k = f"{number(kmc.s_k, 4)} [{low}, {high}]"
        rows.append(["simulation" if kmc.resolved else "simulation (unresolved)", t_w, s_k, K_max])
    elif kmc:
        rows.append(["simulation", *cells(kmc)])
    headings = ["method", "t_w", "s_k", "K_max"]
    if height and any(each and each.height for each in (exact, kmc)):
        headings.append(height)
        for row, figures in zip(rows, filter(None, (exact, linear, kmc)), strict=True):
            has_error = figures.height_error
            row.append(
                measured(figures.height, has_error) if has_error else number(figures.height, 4)
            )
    uncertain = any("±" in cell for row in rows for cell in row)
    note = "± is one standard error" + (
        "; [ ] is a 95% interval." if any("[" in row[2] for row in rows) else "."
    )
    return Table("The hump", headings, rows, note * uncertain, True)


def description_of(result: Result) -> str:
    """From its settings, so that a result of any release has one."""
    return describe(result.provenance.settings, swept=result.kind.endswith("sweep"))


def chief_warnings(result: Result, parts: Iterable[object] = ()) -> list[str]:
    """Without those that stand under a table among the `parts`."""
    elsewhere = {each for part in parts if isinstance(part, Table) for each in part.below}
    warnings = [each for each in result.summary.warnings if each not in elsewhere]
    more = len(warnings) - _MOST_WARNINGS
    return warnings[:_MOST_WARNINGS] + ([f"The summary holds {more} more."] if more > 0 else [])


def stacked_trace(cut: xr.Dataset, label: str, unit: str = "", control: str = "") -> Trace:
    """A hump's simulation is drawn only if it is resolved."""

    def curve(name: str) -> Array | None:
        return cut[name].values if name in cut else None

    hump = "s" in cut
    return Trace(
        label,
        hump,
        cut["s" if hump else "t"].values,
        curve("exact"),
        curve("linear"),
        curve("kmc") if cut.resolved or not hump else None,
        curve("kmc_error"),
        (cut.stage.values, cut.stage_time.values) if "stage" in cut else None,
        Thermogram.within(cut),
        unit,
        control=control,
        X=curve("X"),
    )


def observed_trace(trace: Trace, cut: xr.Dataset, name: str) -> Trace:
    """The same run's curve of an observable."""
    own = cut.sel(observable=name)
    return trace.of_observable(
        name, Curves(*(own[f"observable_{f}"].values for f in Curves._fields))
    )


def page_of(result: Result) -> Page:
    """From the function KIND_page in the module KIND, which is imported only now."""
    module = import_module(f"analysis.presentation.{result.kind}")
    page: Page = getattr(module, f"{result.kind}_page")(result)
    if not (until := result.summary.tested_until):
        return page
    limit = f"What it takes as equilibrium was stationary up to t = {until:.2g}"
    return replace(page, finding=f"{page.finding} {limit}; nothing slower was tested.")


def _as_text(table: Table) -> str:
    """Rows of numbers run on rather than break in two. Sentences wrap, but only in a terminal."""
    console = Console(highlight=False, markup=False, emoji=False)
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in table.headings:
        drawn.add_column(Text(heading), overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(Text, row))
    if not console.is_terminal or all(len(cell) < 26 for row in table.rows for cell in row):
        console.width = _UNBOUNDED
    with console.capture() as captured:
        console.print(drawn)
    return "\n".join(["", *map(str.rstrip, captured.get().splitlines()), *table.below, ""])


def show(result: Result, *, as_json: bool, is_described: bool) -> None:
    """With its warnings, which are logged."""
    if as_json:
        warn(chief_warnings(result))
        print(to_json(result.summary, indent=2), flush=True)
        return
    page = page_of(result)
    tables = [part for part in page.parts if isinstance(part, Table) and part.headline]
    warn(chief_warnings(result, tables))
    lines = [*([] if is_described else [description_of(result)]), *map(_as_text, tables)]
    lines.append(page.finding)
    if isinstance(result, Run) and (kmc := result.summary.kmc):
        how = kmc.estimator if kmc.kernel == "rejection_free" else f"{kmc.estimator}, {kmc.kernel}"
        work = f"{kmc.events:.3g} events"
        if kmc.estimator == "conditional" and not kmc.events:
            work = "each integrated exactly"
        lines.append(f"{kmc.trajectories:,} trajectories ({how}), {work}, {kmc.seconds:.1f} s.")
    print(*lines, *(f"Note: {note}" for note in result.summary.notes), sep="\n", flush=True)
