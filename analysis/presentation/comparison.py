"""Several results side by side."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from textwrap import shorten
from typing import TypeVar

import numpy as np

from analysis.experiment.statistics.reading import SIGNIFICANCE, holm
from analysis.presentation.along import leading_setting
from analysis.presentation.labels import (
    differences,
    distinct_labels,
    flat_settings,
    literal,
    setting_name,
    setting_value,
)
from analysis.presentation.overlay import overlay
from analysis.presentation.page import (
    MISSING,
    Page,
    Picture,
    Table,
    common_unit,
    measured,
    number,
    p_text,
    page_of,
)
from analysis.presentation.sweep import figures_along
from analysis.presentation.validity.compared import compared_picture, compared_table, ruler_of
from analysis.presentation.validity_sweep import pictures_along
from analysis.store.findings import FIGURES
from analysis.store.results import Result, Run
from analysis.studies.sweep import Sweep
from analysis.studies.validity import Validity, ValiditySweep
from analysis.studies.validity.verdict import Ruler

Kind = TypeVar("Kind", bound=Result)
_ROUNDING = 1e-9  # relative: two solutions of one problem may be so far apart
_SOLVED = 1e-5  # a relative error that is a solver's, and not worth showing
_MOST_NAMED = 5


@dataclass(frozen=True)
class Entry:
    result: Result
    name: str  # its folder's, or its own
    chosen: bool = False  # whether the user gave that name


def _names(entries: Sequence[Entry]) -> list[str]:
    if len(set(names := [entry.name for entry in entries])) == len(names):
        return names
    return [f"{name} ({index})" for index, name in enumerate(names, start=1)]


def labels(entries: Sequence[Entry], *, drawn: bool) -> list[str]:
    """The user's names, or else the settings that differ, or else the results' names."""
    settings = differences([entry.result.provenance.settings for entry in entries])
    alike = len({entry.result.kind for entry in entries}) == 1
    if settings and alike and not any(entry.chosen for entry in entries):
        unit = common_unit(entry.result.provenance.unit for entry in entries)
        control = common_unit(entry.result.provenance.control for entry in entries)
        return distinct_labels(settings, unit, control, drawn=drawn)
    return list(map(literal if drawn else str, _names(entries)))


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


def _differing(entries: Sequence[Entry]) -> dict[str, list[str]]:
    """Each setting that differs, with its value in each result."""
    flat = [flat_settings(entry.result.provenance.settings) for entry in entries]
    keys = dict.fromkeys(key for each in flat for key in each if not key.startswith("output."))
    return {
        key: [shorten(setting_value(key, each.get(key, MISSING), 7), 60) for each in flat]
        for key in keys
        if len({repr(each.get(key)) for each in flat}) > 1
    }


def _best_known(run: Run, name: str) -> tuple[float, float] | None:
    """A figure and its standard error: the exact one, or else that of a resolved simulation."""
    exact, kmc = run.summary.exact, run.summary.kmc
    if exact and (value := getattr(exact, name)) is not None:
        return value, abs(value) * max(exact.relative_error or 0, _ROUNDING)
    if not (kmc and kmc.resolved) or (value := getattr(kmc, name)) is None:
        return None
    if name == "s_k":
        error = float(np.diff(np.array(kmc.s_k_interval or (0, 0), float))[0]) / (2 * 1.96)
        return (value, error) if np.isfinite(error) else None
    return value, getattr(kmc, f"{name}_error") or _ROUNDING * abs(value)


def _pairs(
    first: Run, other: Run
) -> Iterator[tuple[str, tuple[float, float], tuple[float, float]]]:
    """The figures that both have. Two simulations of one hump are tested against each other too."""
    for name in FIGURES:
        if (ours := _best_known(first, name)) and (theirs := _best_known(other, name)):
            yield name, ours, theirs
    a, b = first.summary.kmc, other.summary.kmc
    if (first.summary.exact or other.summary.exact) and a and b and a.resolved and b.resolved:
        ours, theirs = ((each.K_max or 0.0, each.K_max_error or 0.0) for each in (a, b))
        yield "simulated K_max", ours, theirs


def _tests(runs: dict[str, Run]) -> Table:
    """Each run's figures against those of the first."""
    (first_label, first), *others = runs.items()
    rows, p_values = [], []
    for label, run in others:
        for name, (ours, our_error), (theirs, their_error) in _pairs(first, run):
            change, error = theirs - ours, math.hypot(our_error, their_error)
            is_exact = error < _SOLVED * max(abs(ours), abs(theirs))
            shown = (
                number(change * (abs(change) > error), 4) if is_exact else measured(change, error)
            )
            rows.append([label, name, shown, f"{change / ours:+.2%}" if ours else MISSING])
            p_values.append(
                math.erfc(abs(change) / error / math.sqrt(2)) if error else float(not change)
            )
    for row, p in zip(rows, holm(np.array(p_values)), strict=True):
        verdict = "differs" if p < SIGNIFICANCE else "the same within errors"
        row.append(f"{verdict}, {p_text(p)}" if "±" in row[2] else verdict)
    note = (
        f"Each figure less that of the first run, {first_label}. A figure is the exact one where "
        "there is one. The tests take the runs to be independent, which they are not if they share "
        "a seed, and allow for their number by Holm's rule."
    )
    return Table(
        "Against each other", ["run", "figure", "difference", "relative", "verdict"], rows, note
    )


def _finding(differing: Collection[str], tests: Table | None, count: int) -> str:
    physics = [setting_name(key) for key in differing if not key.startswith("ensemble.")]
    listed = ", ".join(physics[:_MOST_NAMED]) + " and more" * (len(physics) > _MOST_NAMED)
    how = f"differ in {listed}" if physics else "have the same model and protocol"
    finding = f"These {count} results {how}."
    if not (tests and tests.rows):
        return finding
    apart = dict.fromkeys(row[1] for row in tests.rows if row[-1].startswith("differs"))
    return f"{finding} Of their figures, " + (
        f"these differ: {', '.join(apart)}." if apart else "none differs."
    )


def comparison_page(entries: Sequence[Entry]) -> Page:
    runs, differing = _of_kind(entries, Run, drawn=False), _differing(entries)
    humps = {label: run for label, run in runs.items() if run.plan.hump}
    tests = _tests(humps) if len(humps) > 1 else None
    heights = ["exact K_max", "linear K_max", "simulated K_max"]
    settings = [[key, *values] for key, values in differing.items()]
    tables = [
        Table("Settings that differ", ["setting", *_names(entries)], settings),
        Table(
            "Side by side",
            ["run", "t_w", "s_k", *heights, "against exact"],
            list(starmap(_row, runs.items())),
        ),
        tests,
        *map(compared_table, _by_ruler(entries, drawn=False)),
    ]
    parts: list[Table | Picture] = [
        *(table for table in tables if table and table.rows),
        *_pictures(entries),
    ]
    return Page(_finding(differing, tests, len(entries)), parts)
