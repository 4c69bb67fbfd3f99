"""A progress bar on standard error."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeRemainingColumn,
)

from analysis.experiment.machine import Show


@contextmanager
def progress_bar(enabled: bool) -> Iterator[Show]:
    console = Console(stderr=True)
    if not (enabled and console.is_terminal):
        yield lambda label, fraction: None
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        current: dict[str, TaskID] = {}

        def show(label: str, fraction: float | None) -> None:
            if label not in current:
                if current:
                    bar.remove_task(current.popitem()[1])
                current[label] = bar.add_task(label, total=None if fraction is None else 1)
            bar.update(current[label], completed=fraction)

        yield show
