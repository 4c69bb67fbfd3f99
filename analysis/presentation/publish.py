"""Write a result's folder, its report and its figure."""

import base64
import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from importlib import resources
from pathlib import Path, PurePath
from typing import Any

import jinja2
import numpy as np
import tomli_w
from markupsafe import Markup

from analysis.inputs.model_table import BUILT_IN
from analysis.presentation.comparison import Entry, comparison_page, labels
from analysis.presentation.page import (
    Page,
    Picture,
    chief_warnings,
    column,
    description_of,
    page_of,
)
from analysis.store.findings import Tables, contents_in, plain, to_json
from analysis.store.folder import PUBLISHED, REPORT, SUMMARY, remove, write
from analysis.store.results import Result, Run
from kmc.core.fields import PATH_KEYS, for_toml
from kmc.errors import InputError


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "'" + value if value.lstrip()[:1] in tuple("=+-@") else value
    if isinstance(value, int | np.integer):
        return str(value)
    return repr(float(value)) if math.isfinite(value) else ""


def to_csv(columns: Mapping[str, Iterable[Any]]) -> str:
    """What was not computed is left empty."""
    rows = [map(_cell, columns), *(map(_cell, row) for row in zip(*columns.values(), strict=True))]
    text = io.StringIO()
    for cells in map(list, rows):
        # Where ; or a tab separates columns, one inside a name would start a new cell.
        risky = any(mark in cell for cell in cells for mark in ";\t")
        quoting: Any = csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL
        csv.writer(text, lineterminator="\n", quoting=quoting).writerow(cells)
    return text.getvalue()


# A number, with its error or interval. Browsers would break it at a space or at its minus sign.
_NUMBER = r"[-−]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?%?"
_QUANTITY = re.compile(rf"({_NUMBER}(?: ± {_NUMBER})?)")


def _render(picture: Picture) -> bytes:
    from analysis.presentation.canvas import SCREEN_DPI, drawn

    return drawn(picture).to_bytes("png", SCREEN_DPI)


def _unbroken(text: str) -> Markup:
    parts = _QUANTITY.split(text)
    whole = Markup('<span class="number">{}</span>')
    return Markup().join(whole.format(part) if i % 2 else part for i, part in enumerate(parts))


def _for_toml(tables: Tables) -> Tables:
    def swept(values: Any) -> Any:
        if isinstance(values, dict):
            return {key: swept(each) for key, each in values.items()}
        return list(map(for_toml, values)) if isinstance(values, list) else values

    return {
        name: {key: (swept if name == "sweep" else for_toml)(value) for key, value in table.items()}
        for name, table in tables.items()
    }


def _missing(result: Result) -> list[str]:
    """What it takes to repeat a result, besides its settings."""
    tables, found = result.provenance.settings, []
    model = tables.get("model", {})
    if not model:
        return ["These are the command's options, and no run file."]
    if model.get("from_python"):
        found.append("The model was made in Python from arrays or functions, which are not here.")
    elif model["kind"] not in BUILT_IN:
        found.append(f"They need the class of the kind “{model['kind']}”, given with --models.")
    elif contents_in(getattr(result, "fingerprint", "")):
        found.append(f"They need the subclass of “{model['kind']}” that was run in its place.")
    elif paths := [model[key] for key in PATH_KEYS if isinstance(model.get(key), str)]:
        files = " and ".join(PurePath(path).name for path in paths)
        found.append(f"They need {files}, which this report does not hold.")
    if isinstance(result, Run) and result.plan.seeds[1:]:
        seeds = ", ".join(map(str, result.plan.seeds))
        found.append(f"It pools runs with the seeds {seeds}. One run repeats it within its errors.")
    elif not isinstance(result, Run) and "max_seconds" in tables["ensemble"]:
        found.append("Where the clock ends a simulation, it is repeated only within its errors.")
    if not result.provenance.is_current:
        found.append("This release draws other samples than the one that made it.")
    return found


def _section(title: str, result: Result, page: Page) -> dict[str, Any]:
    versions = result.provenance.versions
    return {
        "kind": result.kind,
        "title": title,
        "page": page,
        "description": description_of(result),
        "missing": _missing(result),
        "warnings": chief_warnings(result, page.parts),
        "notes": result.summary.notes,
        "settings": tomli_w.dumps(_for_toml(plain(result.repeating_settings))),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


def _html(sections: list[dict[str, Any]], render: Callable[[Picture], bytes]) -> str:
    source = resources.files("analysis.presentation").joinpath("report.html.jinja")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["unbroken"] = _unbroken
    environment.filters["image"] = lambda picture: base64.b64encode(render(picture)).decode()
    return environment.from_string(source.read_text("utf-8")).render(sections=sections)


def publish(result: Result, folder: Path) -> None:
    """All of a folder that can be made again from result.nc."""
    page, render = page_of(result), cache(_render)
    files: dict[str, bytes | str] = {SUMMARY: to_json(result.summary, indent=2) + "\n"}
    files |= {name: to_csv(columns) for name, columns in page.spreadsheets.items()}
    if not result.summary.partial:  # a stop must be quick; `kovacs report` can draw them later
        files |= {picture.file: render(picture) for picture in page.pictures if picture.file}
        files[REPORT] = _html([_section(result.provenance.name, result, page)], render)
    for name, content in files.items():
        write(folder / name, content)
    for outdated in {REPORT, *PUBLISHED[result.kind]} - files.keys():
        remove(folder / outdated)


def report_of(entries: Sequence[Entry]) -> str:
    """Several results begin with their comparison."""
    if len(entries) == 1:
        result, name = entries[0].result, entries[0].name
        title = name if entries[0].chosen else result.provenance.name
        return _html([_section(title, result, page_of(result))], _render)
    sections = [
        {"kind": "comparison", "title": "Results compared", "page": comparison_page(entries)}
    ]
    for entry, label in zip(entries, labels(entries, drawn=False), strict=True):
        title = label if label.startswith(entry.name) else f"{entry.name}: {label}"
        sections.append(_section(title, entry.result, page_of(entry.result)))
    return _html(sections, _render)


def main_picture(entries: Sequence[Entry]) -> Picture:
    page = page_of(entries[0].result) if len(entries) == 1 else comparison_page(entries)
    if not page.pictures:
        raise InputError(
            "there is nothing to draw, since no point is finished; go on with --resume"
        )
    return page.overview or column(page.pictures[:1] if len(entries) == 1 else page.pictures)
