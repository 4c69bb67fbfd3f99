"""Shows the hump that a relaxation function implies."""

import shlex
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from analysis.presentation.labels import SINCE_JUMP, TIME, literal
from analysis.presentation.page import Page, Picture, Table, Trace, measured
from analysis.presentation.style import (
    BAND,
    DOTS,
    EXACT,
    GREY,
    GUIDE,
    LINEAR,
    LINEAR_NAME,
    PALETTE,
    Axes,
    FigureBase,
    hump_axes,
    shared_legend,
    time_axis,
    tinted,
)
from analysis.store.findings import Predicted
from analysis.studies.prediction.result import Column, Prediction, PredictionSummary

_NONLINEAR_NAME = "reduced time"


def _in(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _time_unit(found: PredictionSummary) -> str:
    return found.columns.time.unit if found.columns else ""


def _measured_axis(axes: Axes, found: PredictionSummary, change: bool) -> None:
    """Draw the file's scale on the right: its values, or their `change` from equilibrium."""
    if not (found.height and (ends := found.normalisation)):
        return
    zero, span = 0 if change else ends.final, ends.initial - ends.final
    name = literal((found.columns and found.columns.value.name) or "value")
    there_and_back: Any = (lambda y: zero + span * y, lambda value: (value - zero) / span)
    right = axes.secondary_yaxis("right", functions=there_and_back)
    right.set_ylabel(_in(f"{name} − final" if change else name, literal(found.height.unit)))


def _relaxation(axes: Axes, below: Axes | None, prediction: Prediction) -> None:
    arrays, found = prediction.arrays, prediction.summary
    t, fit, crossing = arrays.t.values, arrays.fit.values, (found.linear.t_w or 0, found.x)
    axes.plot(t, fit, label="fit" if below else "stretched exponential", **EXACT)
    axes.axhline(found.x, **GUIDE)
    axes.axvline(crossing[0], **GUIDE)
    text = r"$\varphi(t_\mathrm{w}) = x$"
    axes.annotate(text, crossing, (4, 4), textcoords="offset points", color=GREY)
    axes.set(ylabel=r"relaxation, $\varphi$", title="(a)")
    time_axis(axes, t, label := _in(TIME, literal(_time_unit(found))))
    _measured_axis(axes, found, change=False)
    if below:
        axes.plot(t, arrays["data"].values, label="data", **DOTS)
        axes.set_xlabel("")
        axes.tick_params(labelbottom=False)
        time_axis(below, t, label)
        below.plot(t, arrays["data"].values - fit, **DOTS)
        below.axhline(0, **GUIDE)
        below.set(xlim=axes.get_xlim(), ylabel="residual")


def _figure(prediction: Prediction, figure: FigureBase) -> None:
    arrays, found = prediction.arrays, prediction.summary
    mosaic = "ab;cb" if found.normalisation else "ab;ab"
    panels = figure.subplot_mosaic(mosaic, height_ratios=(3, 1))
    _relaxation(panels["a"], panels.get("c"), prediction)
    hump, s, linear = panels["b"], arrays.s.values, arrays.linear.values
    hump.plot(s, linear, label=LINEAR_NAME, **LINEAR)
    if "linear_error" in arrays:
        error = arrays.linear_error.values
        hump.fill_between(s, linear - error, linear + error, label="one standard error", **BAND)
    if found.nonlinear:
        real = arrays.nonlinear_s.values
        hump.plot(real, linear, label=_NONLINEAR_NAME, **tinted(EXACT, PALETTE[2]))
        s = np.append(s, real)
    hump_axes(hump, s)
    hump.set(title="(b)", xlabel=_in(SINCE_JUMP, literal(_time_unit(found))))
    _measured_axis(hump, found, change=True)
    shared_legend(figure, loc="outside upper right", ncols=5)


def _named(column: Column) -> str:
    name = ", ".join(filter(None, (column.name, column.unit and f"in {column.unit}")))
    return _in(f"column {column.column}", name)


def _sentences(found: PredictionSummary) -> Iterator[str]:
    best, unit = found.nonlinear or found.linear, f" {_time_unit(found)}".rstrip()
    if best.s_k is None:
        wait = measured(best.t_w, best.t_w_error)
        yield f"A single exponential gives no hump, after a wait of t_w = {wait}{unit}."
    else:
        wait, place, height = map(measured, best.values, best.errors)
        method = "Reduced time" if found.nonlinear else "Linear response"
        yield (
            f"{method} predicts a hump of K_max = {height} at s = {place}{unit}, after a wait of "
            f"t_w = {wait}{unit}."
        )
    if (size := found.height) and best.s_k is not None:
        amount = f"{measured(size.value, size.error)} {size.unit}".rstrip()
        yield f"If the curve follows a jump from T0 to T, the peak is {amount} from equilibrium."
    yield found.assumption
    if found.columns:
        time, value = _named(found.columns.time), _named(found.columns.value)
        yield f"The times are from {time}, and the values from {value}."


def _table(found: PredictionSummary) -> Table:
    def row(name: str, figures: Predicted) -> list[str]:
        return [name, *map(measured, figures.values, figures.errors)]

    rows = [row(LINEAR_NAME, found.linear)]
    rows += [row(_NONLINEAR_NAME, found.nonlinear)] if found.nonlinear else []
    headings = ["method", *(_in(name, _time_unit(found)) for name in ("t_w", "s_k")), "K_max"]
    caption = "± is one standard error." if found.normalisation else ""
    return Table("The hump", headings, rows, caption, True)


def _command(prediction: Prediction) -> list[Table]:
    """There is none for arrays from Python."""
    settings, words = prediction.provenance.settings, ["kovacs", "predict"]
    if not {"data", "kww"} & settings["relaxation"].keys():
        return []
    for key, value in (settings["relaxation"] | settings["protocol"]).items():
        words += [f"--{key}", *map(str, value if isinstance(value, list | tuple) else [value])]
    return [Table("The command that repeats it", [], [[shlex.join(words)]])]


def prediction_page(prediction: Prediction) -> Page:
    arrays, found = prediction.arrays, prediction.summary
    caption = "(a) The relaxation. (b) The hump that it implies. " + (
        found.normalisation.explanation if found.normalisation else "φ(t) = exp(−(t/τ)^β)."
    )
    picture = Picture("kovacs.png", "Relaxation and hump", caption, partial(_figure, prediction), 3)
    names = {"curves.csv": ["s", "linear", "linear_error", "value", "nonlinear_s"]}
    names |= {"fit.csv": ["t", "data", "fit"]} if found.normalisation else {}
    spreadsheets = {
        file: {name: arrays[name].values for name in columns if name in arrays}
        for file, columns in names.items()
    }
    trace = Trace("", True, arrays.s.values, linear=arrays.linear.values)
    finding = " ".join(filter(None, _sentences(found)))
    return Page(finding, [_table(found), picture, *_command(prediction)], spreadsheets, [trace])
