"""What a run's report says."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

from analysis.presentation import run_figures
from analysis.presentation.page import (
    MISSING,
    Page,
    Picture,
    Table,
    measured,
    method_table,
    number,
)
from analysis.statistics.agreement import SIGNIFICANCE
from analysis.storage.format import summary

_PREDICTIONS = {"exact": "the exact curve", "linear": "linear response"}


def _verdicts(kmc: Mapping[str, Any]) -> str:
    wording = {"agrees": "agrees with {}", "disagrees": "disagrees with {}"}
    clauses = [
        wording.get(test["verdict"], "is too noisy to test {}").format(_PREDICTIONS[method])
        for method, test in kmc["agreement"].items()
        if test
    ]
    if len(clauses) == 2 and len({test["verdict"] for test in kmc["agreement"].values()}) == 1:
        return f"{clauses[0]} and {_PREDICTIONS['linear']}"
    return " and ".join(clauses)


def _finding(found: Mapping[str, Any], kovacs: bool) -> str:
    exact, kmc = found["exact"], found["kmc"]
    if not kovacs:
        if kmc and exact:
            return f"The simulated mean energy {_verdicts(kmc)}."
        how = "simulated" if kmc else "solved" if exact else "not yet computed"
        return f"The mean energy was {how}, with nothing to compare it to."
    if exact and not exact["K_max"]:
        return "This system has no Kovacs hump."
    if kmc and kmc["resolved"]:
        verdicts = _verdicts(kmc)
        return (
            f"The simulation finds a hump of K_max = {measured(kmc['K_max'], kmc['K_max_error'])}"
            + (f"; it {verdicts}." if verdicts else ".")
        )
    if not exact:
        return "The simulation does not resolve a hump."
    theory = f"The exact hump reaches K_max = {exact['K_max']:.4g} at s = {exact['s_k']:.4g}"
    return theory + ("; noise hides it in the simulation." if kmc else ".")


def _p(test: Mapping[str, Any]) -> str:
    p = test["p_value"]
    return "< 1e-12" if p is not None and p < 1e-12 else number(p, 2)


def _statistics(kmc: Mapping[str, Any]) -> list[Table]:
    tests = [
        [_PREDICTIONS[m], test["verdict"], _p(test)] for m, test in kmc["agreement"].items() if test
    ]
    note = (
        "The test takes the whole curve, with the correlations between its points, and "
        f"rejects at p < {SIGNIFICANCE}."
    )
    rows = [
        ["estimator", kmc["estimator"]],
        ["trajectories", f"{kmc['trajectories']:,}"],
        ["events", f"{kmc['events']:,} in {kmc['seconds']:.3g} s"],
        ["stopped by", kmc["stopped_by"]],
        ["seed", ", ".join(map(str, kmc["seeds"]))],
    ]
    if kmc.get("gain"):
        rows.append(["gain over direct sampling", f"a factor of {kmc['gain']:.2g} in variance"])
    gain = (
        "Direct sampling's variance is taken as that of the energy in equilibrium at T."
        if kmc.get("gain")
        else ""
    )
    verdicts = (
        [Table("Verdicts", ["simulation against", "verdict", "p-value"], tests, note)]
        if tests
        else []
    )
    return [*verdicts, Table("Sampling", [], rows, gain)]


def run_page(result: xr.Dataset) -> Page:
    found, axis = summary(result), "s" if "s" in result.dims else "t"
    parts: list[Table | Picture] = []
    if axis == "s":
        if any(found[method] for method in ("exact", "linear", "kmc")):
            parts.append(method_table(found))
        caption = "K* is the energy above equilibrium at T, in units of E_eq(T0) − E_eq(T). "
        main = partial(run_figures.kovacs_figure, result)
    else:
        last = result.isel(t=-1)
        row = [
            number(float(last.t)),
            number(float(last.exact)),
            measured(float(last.kmc), float(last.kmc_error)),
        ]
        parts.append(
            Table("The mean energy at the end", ["t", "exact", "simulation"], [row], headline=True)
        )
        caption, main = "", partial(run_figures.history_figure, result)
    caption += "Bars are one standard error. Residuals share trajectories, so they wander together."
    parts.append(Picture("kovacs.png", "Curves", caption, main))

    columns = {
        name: result[name].values
        for name in (axis, "kmc", "kmc_error", "exact", "linear")
        if name in result.variables
    }
    spreadsheets = {"curves.csv": columns}
    if "observable" in result.dims:
        parts.append(
            Picture(
                "observables.png",
                "Observables",
                "Means: lines are exact, points simulated.",
                partial(run_figures.observables_figure, result),
            )
        )
        spreadsheets["observables.csv"] = {axis: result[axis].values} | {
            f"{name} {column}": result[f"observable_{column}"].values[index]
            for index, name in enumerate(result.observable.values)
            for column in ("kmc", "kmc_error", "exact")
        }
    if kmc := found["kmc"]:
        parts += _statistics(kmc)
        if kmc["trajectories"] > 8 and (
            kmc["K_max_error"] if axis == "s" else result.kmc_error[-1] > 0
        ):
            caption = "Nested subsets of the same trajectories, so the points are correlated."
            parts.append(
                Picture(
                    "",
                    "Error against sample count",
                    caption,
                    partial(run_figures.convergence_figure, result),
                )
            )
    return Page(_finding(found, axis == "s"), parts, spreadsheets)


def comparison_page(runs: Mapping[str, xr.Dataset]) -> Page:
    rows = []
    for name, run in runs.items():
        found = summary(run)
        exact, linear, kmc = (found[method] or {} for method in ("exact", "linear", "kmc"))
        test = kmc.get("agreement", {}).get("exact")
        rows.append(
            [
                name,
                *(number((exact or kmc).get(key), 5) for key in ("t_w", "s_k")),
                number(exact.get("K_max"), 5),
                number(linear.get("K_max"), 5),
                measured(kmc.get("K_max"), kmc.get("K_max_error")),
                test["verdict"] if test else MISSING,
            ]
        )
    headings = [
        "run",
        "t_w",
        "s_k",
        "exact K_max",
        "linear K_max",
        "simulated K_max",
        "against exact",
    ]
    parts: list[Table | Picture] = [Table("Side by side", headings, rows)]
    for axis in "st":
        if alike := {name: run for name, run in runs.items() if axis in run.dims}:
            caption = "Lines are exact, dashes linear response, and points resolved simulations."
            parts.append(
                Picture("", "Curves", caption, partial(run_figures.comparison_figure, alike, axis))
            )
    agreeing = sum(row[-1] == "agrees" for row in rows)
    return Page(
        f"Of these {len(rows)} runs, {agreeing} have a simulation that agrees with the exact "
        "curve.",
        parts,
    )
