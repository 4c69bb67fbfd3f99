"""Several results side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from analysis.presentation.along import leading_setting
from analysis.presentation.labels import differences, distinct_labels, literal
from analysis.presentation.overlay import overlay
from analysis.presentation.page import (
    MISSING,
    Page,
    Picture,
    Table,
    common_unit,
    measured,
    number,
    page_of,
)
from analysis.presentation.sweep import figures_along
from analysis.presentation.validity.compared import compared_picture, compared_table, ruler_of
from analysis.presentation.validity_sweep import pictures_along
from analysis.store.results import Result, Run
from analysis.studies.sweep import Sweep
from analysis.studies.validity import Validity, ValiditySweep
from analysis.studies.validity.verdict import Ruler

Kind = TypeVar("Kind", bound=Result)


@dataclass(frozen=True)
class Entry:
    result: Result
    name: str  # its folder's, or its own
    chosen: bool = False  # whether the user gave that name


def labels(entries: Sequence[Entry], *, drawn: bool) -> list[str]:
    """The user's names, or else the settings that differ, or else the results' names."""
    settings = differences([entry.result.provenance.settings for entry in entries])
    alike = len({entry.result.kind for entry in entries}) == 1
    if settings and alike and not any(entry.chosen for entry in entries):
        unit = common_unit(entry.result.provenance.unit for entry in entries)
        control = common_unit(entry.result.provenance.control for entry in entries)
        return distinct_labels(settings, unit, control, drawn=drawn)
    names = [entry.name for entry in entries]
    if len(set(names)) < len(names):
        names = [f"{name} ({index})" for index, name in enumerate(names, start=1)]
    return list(map(literal, names)) if drawn else names


def _row(label: str, run: Run) -> list[str]:
    exact, linear, kmc = run.summary.exact, run.summary.linear, run.summary.kmc
    best, test = exact or kmc, kmc and kmc.agreement.exact
    return [
        label,
        *(number(time, 5) for time in (best.values[:2] if best else (None, None))),
        *(number(theory.K_max if theory else None, 5) for theory in (exact, linear)),
        measured(kmc.K_max, kmc.K_max_error) if kmc else MISSING,
        test.verdict if test else MISSING,
    ]


def _overlaid(entries: Sequence[Entry], title: str) -> Picture:
    traces = [
        replace(trace, label=", ".join(filter(None, (label, trace.label))))
        for label, entry in zip(labels(entries, drawn=True), entries, strict=True)
        for trace in page_of(entry.result).traces
    ]
    caption = "Bars are one standard error. Humps that simulation does not resolve have no points."
    return Picture("", title, caption, partial(overlay, traces))


def _of_kind(entries: Sequence[Entry], kind: type[Kind], *, drawn: bool) -> dict[str, Kind]:
    named = zip(labels(entries, drawn=drawn), (entry.result for entry in entries), strict=True)
    return {label: result for label, result in named if isinstance(result, kind)}


def _by_ruler(entries: Sequence[Entry], *, drawn: bool) -> list[dict[str, Validity]]:
    """Studies of validity, in groups whose jumps have one unit."""
    groups: dict[Ruler, dict[str, Validity]] = {}
    for label, each in _of_kind(entries, Validity, drawn=drawn).items():
        groups.setdefault(ruler_of(each), {})[label] = each
    return list(groups.values())


def _of_validity(entries: Sequence[Entry]) -> list[Picture]:
    """Sweeps share a figure if they go along the same setting."""
    pictures = list(map(compared_picture, _by_ruler(entries, drawn=True)))
    by_setting: dict[tuple[str, Ruler], dict[str, ValiditySweep]] = {}
    for label, sweep in _of_kind(entries, ValiditySweep, drawn=True).items():
        by_setting.setdefault((leading_setting(sweep), ruler_of(sweep)), {})[label] = sweep
    return pictures + [each for sweeps in by_setting.values() for each in pictures_along(sweeps)]


def _pictures(entries: Sequence[Entry]) -> list[Picture]:
    sweeps = {k: r for k, r in _of_kind(entries, Sweep, drawn=True).items() if "s" in r.arrays}
    if len(sweeps) == len(entries) and len(set(map(leading_setting, sweeps.values()))) == 1:
        return [Picture("", "Along the sweeps", "", partial(figures_along, sweeps), 2.9)]
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        for trace in page_of(entry.result).traces[:1]:
            histories = f"Histories in {trace.unit}" if trace.unit else "Histories"
            histories = f"Histories of {trace.observable}" if trace.observable else histories
            groups.setdefault("Humps" if trace.hump else histories, []).append(entry)
    return _of_validity(entries) + [_overlaid(alike, title) for title, alike in groups.items()]


def comparison_page(entries: Sequence[Entry]) -> Page:
    rows = [
        _row(label, entry.result)
        for label, entry in zip(labels(entries, drawn=False), entries, strict=True)
        if isinstance(entry.result, Run)
    ]
    heights = ["exact K_max", "linear K_max", "simulated K_max"]
    tables = [
        Table("Side by side", ["run", "t_w", "s_k", *heights, "against exact"], rows),
        *map(compared_table, _by_ruler(entries, drawn=False)),
    ]
    tested = [row[-1] for row in rows if row[-1] != MISSING]
    finding = f"These are {len(entries)} results."
    if tested:
        finding += (
            f" The simulation agrees with the exact curve in {tested.count('agrees')} of the "
            f"{len(tested)} that have both."
        )
    return Page(finding, [*(table for table in tables if table.rows), *_pictures(entries)])
