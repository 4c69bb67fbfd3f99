"""Progress: a bar in a terminal or a notebook, and a line now and then in a log."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from rich import progress as bars
from rich.console import Console

from analysis.experiment.machine import WITHIN, Show, duration

LOG_SECONDS = 30.0
_NOTEBOOK_SECONDS = 0.2


def _job_of(label: str) -> str:
    """What a fraction is of."""
    return label.partition(WITHIN)[0]


class _Clock:
    """Says when an update is due, and words it."""

    def __init__(self, interval: float, at_once: bool) -> None:
        self._interval, self._label = interval, ""
        self._due = time.monotonic() + interval * (not at_once)
        self._began = (0.0, 0.0)  # the time, and the fraction that was then done

    def update(self, label: str, fraction: float | None) -> str | None:
        now = time.monotonic()
        if _job_of(label) != self._label:
            self._label, self._began = _job_of(label), (now, fraction or 0.0)
        if now < self._due:
            return None
        self._due = now + self._interval
        if fraction is None:
            return label
        seconds, gained = now - self._began[0], fraction - self._began[1]
        left = f", about {duration(seconds / gained * (1 - fraction))} left" if gained > 0 else ""
        return f"{label}: {fraction:.0%}{left}"


@contextmanager
def _in_terminal(console: Console) -> Iterator[Show]:
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        current: dict[str, bars.TaskID] = {}

        def show(label: str, fraction: float | None) -> None:
            if (job := _job_of(label)) not in current:
                if current:
                    bar.remove_task(current.popitem()[1])
                current[job] = bar.add_task(label, total=None if fraction is None else 1)
            bar.update(current[job], completed=fraction, description=label)

        yield show


@contextmanager
def _in_notebook() -> Iterator[Show]:
    """Plain HTML, which needs no widgets."""
    display: Any = sys.modules["IPython.display"].display
    clock = _Clock(_NOTEBOOK_SECONDS, at_once=True)
    handle = display({"text/plain": ""}, raw=True, display_id=True)

    def show(label: str, fraction: float | None) -> None:
        if text := clock.update(label, fraction):
            value = "" if fraction is None else f' value="{fraction:.3f}"'
            bar = f"<progress{value}></progress> {html.escape(text)}"
            handle.update({"text/html": bar, "text/plain": text}, raw=True)

    try:
        yield show
    finally:
        handle.update({"text/plain": ""}, raw=True)


def _in_log() -> Show:
    clock = _Clock(LOG_SECONDS, at_once=False)

    def show(label: str, fraction: float | None) -> None:
        if text := clock.update(label, fraction):
            print(text, file=sys.stderr, flush=True)

    return show


def progress_bar(enabled: bool | None) -> AbstractContextManager[Show]:
    """A context that displays progress; with None for `enabled`, only in a notebook."""
    ipython: Any = sys.modules.get("IPython")
    if enabled is not False and ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _in_notebook()
    if not enabled:
        return nullcontext(lambda label, fraction: None)
    console = Console(stderr=True)
    return _in_terminal(console) if console.is_terminal else nullcontext(_in_log())
