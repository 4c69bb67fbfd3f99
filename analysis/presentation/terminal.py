"""A result in a few lines of terminal text."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from analysis.presentation.page import Table
from analysis.presentation.views import page_of
from analysis.records.plain import to_json
from analysis.records.results import Result, Run


def show(result: Result, as_json: bool) -> None:
    if as_json:
        print(to_json(result.summary, indent=2), flush=True)
        return

    page, console = page_of(result), Console(highlight=False, markup=False, emoji=False)
    unbounded = console.options.update_width(1000)
    for part in page.parts:
        if isinstance(part, Table) and part.headline:
            table = RichTable(box=box.SIMPLE_HEAD)
            for heading in part.headings:
                table.add_column(heading, overflow="fold")
            for row in part.rows:
                table.add_row(*map(Text, row))
            # Where the table is too wide, rows of numbers run on rather than break in two.
            if all(len(cell) < 26 for row in part.rows for cell in row):
                table.width = max(console.measure(table, options=unbounded).maximum, 1)
            console.print(table, crop=False)
    console.print(page.finding, soft_wrap=True)
    if isinstance(result, Run) and (kmc := result.summary.kmc):
        work = f"{kmc.events:.3g} events, {kmc.seconds:.1f} s"
        how = kmc.estimator if kmc.kernel == "rejection_free" else f"{kmc.estimator}, {kmc.kernel}"
        console.print(f"{kmc.trajectories:,} trajectories ({how}), {work}.")
    for note in result.summary.notes:
        console.print(f"Note: {note}", style="dim", soft_wrap=True)
