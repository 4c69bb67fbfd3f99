"""A result in a few lines of terminal text."""

import sys

import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from analysis.presentation.page import Table
from analysis.presentation.publish import chief_warnings, page_of
from analysis.records.plain import to_json
from analysis.storage.format import summary


def show(result: xr.Dataset, folder: object, as_json: bool) -> None:
    for warning in chief_warnings(result):
        print(f"Warning: {warning}", file=sys.stderr)
    if as_json:
        print(to_json(summary(result), indent=2))
        print(f"Results are in {folder}", file=sys.stderr)
        return

    page, console = page_of(result), Console(highlight=False, markup=False, emoji=False)
    for part in page.parts:
        if isinstance(part, Table) and part.headline:
            table = RichTable(box=box.SIMPLE_HEAD)
            for heading in part.headings:
                table.add_column(heading, overflow="fold")
            for row in part.rows:
                table.add_row(*map(Text, row))
            console.print(table)
    console.print(page.finding, soft_wrap=True)
    if kmc := summary(result).get("kmc"):
        console.print(
            f"{kmc['trajectories']:,} trajectories ({kmc['estimator']}), {kmc['events']:.3g} "
            "events, "
            f"{kmc['seconds']:.1f} s."
        )
    console.print(f"Results are in {folder}", soft_wrap=True)
