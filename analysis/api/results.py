"""Store, draw and report results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import xarray as xr
from numpy.typing import ArrayLike

from analysis.inputs.curves.humps import hump_of, read_hump
from analysis.presentation.comparison import Entry
from analysis.presentation.measured import measured_picture
from analysis.presentation.page import page_of
from analysis.presentation.publish import main_picture, publish, report_of
from analysis.store import netcdf
from analysis.store.folder import REPORT, Location, claim, write
from analysis.store.netcdf import from_dataset
from analysis.store.results import Result, Run
from analysis.studies.paper import Paper
from analysis.studies.prediction import Prediction
from analysis.studies.sweep import Sweep
from analysis.studies.validity import Validity, ValiditySweep
from kmc.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Source: TypeAlias = Location | xr.Dataset
Sources: TypeAlias = Source | Iterable[Source] | Mapping[str, Source]

_FIGURE_FORMATS = ("png", "pdf", "svg")


def result_in(dataset: xr.Dataset) -> Result:
    kinds: list[type[Result]] = [Run, Sweep, Validity, ValiditySweep, Prediction, Paper]
    if (result := from_dataset(dataset, *kinds)) is None:
        raise InputError(f"this dataset holds {dataset.attrs['kind']}, which is no result")
    return result


def _home(path: Location) -> Path:
    return Path(path) if Path(path).is_dir() else Path(path).parent


def _entry(source: Source, label: object = None) -> Entry:
    result = result_in(source if isinstance(source, xr.Dataset) else netcdf.load(source))
    if label is not None:
        return Entry(result, str(label), chosen=True)
    if isinstance(source, xr.Dataset):
        return Entry(result, result.provenance.name)
    path = Path(source).resolve()
    named_by_folder = path.is_dir() or path.name in netcdf.STORED_NAMES
    return Entry(result, _home(path).name if named_by_folder else path.stem)


def _listed(sources: Sources) -> list[tuple[Source, object]]:
    """Each with its label, if it has one."""
    if isinstance(sources, str | PathLike | xr.Dataset):
        return [(sources, None)]
    if not sources:
        raise InputError("there is nothing to show; give results, or their folders")
    if isinstance(sources, Mapping):
        return [(source, label) for label, source in sources.items()]
    return [(source, None) for source in sources] or _listed([])


def save(result: xr.Dataset, path: Location, *, overwrite: bool = False) -> Path:
    """Store a result for `load`: as one file if `path` ends in .nc, and otherwise as a folder
    with its tables, figures and report. What is already there is kept unless `overwrite`."""
    whole, target = result_in(result), Path(path)
    if target.suffix.lower() != ".nc":
        with claim(target, whole.kind, overwrite=overwrite):
            netcdf.save_result(result, target)
            publish(whole, target)
    elif target.exists() and not overwrite:
        raise InputError(f"{target} exists; give overwrite=True to replace it, or another path")
    else:
        netcdf.save(result, target)
    return target


def report(folders: Sources, *, out: Location | None = None) -> Path:
    """Write the report of results, given as for `plot`, and return its path.

    One folder gets its own report.html, and anything else by default ./report.html.
    """
    sources = _listed(folders)
    text, (first, _) = report_of([_entry(*each) for each in sources]), sources[0]
    home = Path() if len(sources) > 1 or isinstance(first, xr.Dataset) else _home(first)
    target = home if out is None else Path(out)
    target = target if target.suffix.lower() == ".html" else target / REPORT
    write(target, text)
    return target


def plot(
    results: Sources,
    *,
    out: Location | None = None,
    data: Location | Sequence[ArrayLike] | None = None,
    time: str | int | None = None,
    value: str | int | None = None,
) -> Figure:
    """The figure of a result or a folder, or the comparison of a list of them.

    Curves are labelled by the settings that differ, or by the keys of a dictionary of results.
    `out` names a .png, .pdf or .svg file to write. `data` is a measured hump to lay over one
    result: a table, whose columns `time` and `value` may choose, or (s, K) or (s, K, error).
    """
    from analysis.presentation.canvas import drawn

    format = Path(out or "").suffix.lower()[1:]
    if out is not None and format not in _FIGURE_FORMATS:
        raise InputError(f"cannot tell the format of {out}; end its name in .png, .pdf or .svg")
    entries = [_entry(*each) for each in _listed(results)]
    if data is None:
        figure = drawn(main_picture(entries))
    else:
        is_file = isinstance(data, str | PathLike)
        hump = read_hump(Path(data), time, value) if is_file else hump_of(data)  # type: ignore[arg-type]
        traces = [trace for entry in entries for trace in page_of(entry.result).traces]
        figure = drawn(measured_picture(traces, hump))
    if out is not None:
        write(Path(out), figure.to_bytes(format))
    return figure
