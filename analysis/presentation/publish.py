"""Write a result's folder and its report."""

import base64
import json
from collections.abc import Iterable
from functools import cache
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import tomli_w
import xarray as xr

from analysis.presentation.page import Page, Picture
from analysis.presentation.paper import paper_page
from analysis.presentation.prediction import prediction_page
from analysis.presentation.run_page import comparison_page, run_page
from analysis.presentation.sweep import sweep_page
from analysis.presentation.validity import validity_page
from analysis.records.plain import to_json
from analysis.storage.folder import Location, write
from analysis.storage.format import from_dataset, summary
from analysis.storage.netcdf import load, save_result
from analysis.storage.spreadsheet import to_csv
from kmc.errors import InputError

REPORT = "report.html"
_MOST_WARNINGS = 30
_PAGES = {
    "run": run_page,
    "validity": validity_page,
    "sweep": sweep_page,
    "prediction": prediction_page,
    "paper": paper_page,
}


def page_of(result: xr.Dataset) -> Page:
    return _PAGES[result.attrs["kind"]](result)


def chief_warnings(result: xr.Dataset) -> list[str]:
    warnings: list[str] = summary(result)["warnings"]
    more = len(warnings) - _MOST_WARNINGS
    return warnings[:_MOST_WARNINGS] + ([f"summary.json holds {more} more."] if more > 0 else [])


def _render(picture: Picture) -> bytes:
    from analysis.presentation.style import png, styled

    with styled():
        return png(picture.draw())


def _section(title: str, result: xr.Dataset, page: Page) -> dict[str, Any]:
    versions = json.loads(result.attrs["versions"])
    return {
        "kind": result.attrs["kind"],
        "title": title,
        "page": page,
        "warnings": chief_warnings(result),
        "settings": tomli_w.dumps(from_dataset(result).repeating_settings),
        "versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }


def _html(sections: list[dict[str, Any]], render: Any = _render) -> str:
    source = (
        resources.files("analysis.presentation").joinpath("report.html.jinja").read_text("utf-8")
    )
    template = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True
    ).from_string(source)
    return template.render(sections=sections, image=lambda p: base64.b64encode(render(p)).decode())


def publish(result: xr.Dataset, folder: Path | None) -> None:
    """result.nc comes first, since all else can be made again from it."""
    if folder is None:
        return
    save_result(result, folder)
    page = page_of(result)
    write(folder / "summary.json", to_json(summary(result), indent=2) + "\n")
    for name, columns in page.spreadsheets.items():
        write(folder / name, to_csv(columns))

    pictures = [part for part in page.parts if isinstance(part, Picture) and part.file]
    if result.attrs.get("partial"):  # a stop must be quick; `kovacs report` can draw them later
        for name in (REPORT, *(picture.file for picture in pictures)):
            (folder / name).unlink(missing_ok=True)
        return
    render = cache(_render)
    for picture in pictures:
        write(folder / picture.file, render(picture))
    write(folder / REPORT, _html([_section(result.attrs["name"], result, page)], render))


def report(folders: Location | Iterable[Location], *, out: Location | None = None) -> Path:
    """Write the report of stored results, and return its path.

    One folder gets its own report.html. Several give a comparison, by default ./report.html.
    """
    paths = [Path(folders)] if isinstance(folders, str | PathLike) else list(map(Path, folders))
    if not paths:
        raise InputError("there is nothing to report; give the results' folders")
    results = {str(path): load(path) for path in paths}
    single = len(results) == 1
    sections = [
        _section(result.attrs["name"] if single else name, result, page_of(result))
        for name, result in results.items()
    ]
    runs = {name: result for name, result in results.items() if result.attrs["kind"] == "run"}
    if len(runs) > 1:
        sections.insert(
            0, {"kind": "comparison", "title": "Runs compared", "page": comparison_page(runs)}
        )

    home = (paths[0] if paths[0].is_dir() else paths[0].parent) if single else Path()
    target = home if out is None else Path(out)
    target = target if target.suffix.lower() == ".html" else target / REPORT
    target.parent.mkdir(parents=True, exist_ok=True)
    write(target, _html(sections))
    return target
