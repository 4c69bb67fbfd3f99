"""What a run's report says."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from analysis.experiment.statistics.estimates import TOLERANCE, judge_linear_response, read
from analysis.experiment.statistics.reading import NO_HUMP, SIGNIFICANCE
from analysis.log import percent, rough_count
from analysis.presentation import run_figures
from analysis.presentation.account import definitions, disorder_pictures, methods, what_was_sampled
from analysis.presentation.inside import bin_columns, inside_picture
from analysis.presentation.labels import with_unit
from analysis.presentation.lattices import observables_picture, with_snapshots
from analysis.presentation.overlay import (
    MOST_ACROSS,
    loops_figure,
    ramps_figure,
    ramps_the_key,
    ramps_the_temperature,
)
from analysis.presentation.page import (
    WIDTH,
    Page,
    Picture,
    Prose,
    Table,
    measured,
    method_table,
    number,
    p_text,
    unit_columns,
)
from analysis.presentation.style import known
from analysis.store.findings import Simulated
from analysis.store.results import Run
from kmc.arrays import Array

_GROUPS_TO_CONVERGE = 16  # with fewer, there are no nested subsets to compare

_WORDING = {
    "agrees": "agrees with",
    "disagrees": "disagrees with",
    "too noisy to tell": "is too noisy to test",
}


def _on_linear_response(run: Run) -> str:
    """A result from before format 11 is judged now."""
    judged = run.summary.linear_response or judge_linear_response(
        run.plan, read(run.plan, run.ensemble.tally) if run.ensemble and run.summary.kmc else None
    )
    if judged is None:
        return ""
    if judged.verdict == "undecided":
        return f" The noise leaves it undecided whether linear response is good to {TOLERANCE:.0%}."
    misses = {"the hump's shape": judged.error, "t_w": judged.t_w_error}
    listed = [f"{name} by {percent(miss)}" for name, miss in misses.items() if miss and miss > 0]
    how = f": it misses {' and '.join(listed)}" if listed else ""
    return f" Linear response is {judged.verdict} at a tolerance of {TOLERANCE:.0%}{how}."


def _against_exact(kmc: Simulated) -> str:
    return (
        f"{_WORDING[against.verdict]} the exact curve" if (against := kmc.agreement.exact) else ""
    )


def _finding(run: Run) -> str:
    exact, kmc = run.summary.exact, run.summary.kmc
    if not run.plan.hump:
        if kmc and exact:
            return f"The simulated mean {run.plan.followed} {_against_exact(kmc)}."
        how = "simulated" if kmc else "solved" if exact else "not yet computed"
        return f"The mean {run.plan.followed} was {how}, with nothing to compare it to."
    if exact and not exact.K_max:
        return "This system has no Kovacs hump."
    if kmc and kmc.resolved:
        found = f"The simulation finds a hump of K_max = {measured(kmc.K_max, kmc.K_max_error)}"
        return f"{found}; it {verdict}." if (verdict := _against_exact(kmc)) else f"{found}."
    if kmc and kmc.stopped_by == NO_HUMP and not exact:
        return "The simulation finds no hump."
    if not exact:
        return "The simulation does not resolve a hump." if kmc else "There are no samples yet."
    theory = f"The exact hump reaches K_max = {exact.K_max:.4g} at s = {exact.s_k:.4g}"
    return theory + ("; the simulation does not resolve it." if kmc else ".")


def _sampling(run: Run, kmc: Simulated) -> Table:
    rows, note = [["estimator", kmc.estimator]], what_was_sampled(run, kmc)
    if kmc.estimator == "conditional":
        rows.append(["pairs of systems", f"{kmc.trajectories:,}"])
        rows += [["switches of a barrier", f"{kmc.events:,}"]] * bool(kmc.events)
    else:
        rows.append(["kernel", kmc.kernel.replace("_", "-")])
        rows += [["trajectories", f"{kmc.trajectories:,}"], ["events", f"{kmc.events:,}"]]
    rows += [["time", f"{kmc.seconds:.3g} s"], ["stopped by", kmc.stopped_by]]
    rows.append(["seed", ", ".join(map(str, kmc.seeds))])
    if kmc.gain:
        factor = rough_count(kmc.gain) if kmc.gain >= 10 else f"{kmc.gain:.2g}"
        rows.append(["gain over direct sampling", f"a factor of {factor} in variance"])
    if against := kmc.agreement.exact:
        rows.append(["against the exact curve", f"{against.verdict}, {p_text(against.p_value)}"])
        note += (
            " The test takes the whole curve, with the correlations between its points, and "
            f"rejects at p < {SIGNIFICANCE}."
        )
    return Table("Sampling", [], rows, note)


def _curves(run: Run) -> list[Table | Picture]:
    """The headline numbers, and the main figure."""
    found, curves = run.summary, run.curves
    caption = "Bars are one standard error. " if found.kmc else ""
    if found.kmc and found.exact:
        caption += "Residuals from the exact curve share trajectories, so they wander together."
    if run.plan.hump:
        baseline, T = run.plan.baseline, run.plan.timeline.letter
        ends = f"0 at {baseline.description(T)}, and 1 in equilibrium at {T}0"
        caption = (
            f"(a) The protocol and the {run.plan.followed}. (b) The hump: K* is {ends}. {caption}"
        )
        picture = Picture("kovacs.png", "Curves", caption, partial(run_figures.kovacs_figure, run))
        if not any(found.by_method):
            return [picture]
        height = run_figures.quantity_heading(run, f"height in {run.plan.followed}")
        return [
            method_table(found.exact, found.linear, found.kmc, height),
            with_snapshots(picture, run),
        ]
    t, kmc, error, exact = (float(curve[-1]) for curve in (run.plan.times, *curves))
    row = [number(t), number(exact), measured(kmc, error)]
    headings = [run_figures.quantity_heading(run, name) for name in ("exact", "simulation")]
    end = Table(f"The mean {run.plan.followed} at the end", ["t", *headings], [row], headline=True)
    history = Picture("kovacs.png", "Curves", caption, partial(run_figures.history_figure, run))
    history = with_snapshots(history, run)
    trace, ramps = run_figures.trace_of(run), list[Table | Picture]()
    if ramps_the_temperature(trace):
        ramps += [*_ramps(run), *_loops(run, "observables-T.png", of_the_key=False)]
    if ramps_the_key(trace):
        ramps += _loops(run, "against-X.png" if ramps else "kovacs.png", of_the_key=True)
    if not ramps:
        return [end, history]
    return [end, *ramps, replace(history, file="history.png", title="Against time")]


def _loops(run: Run, file: str, *, of_the_key: bool) -> list[Picture]:
    """The observables in the ramps of the key, with the energy; or in those of the temperature."""
    traces = run_figures.observed_traces(run) + [run_figures.trace_of(run)] * of_the_key
    panels = [[trace] for trace in traces if trace.is_known]
    title = f"Against {run.plan.timeline.key}" if of_the_key else "Observables against temperature"
    caption = "Bars are one standard error." if run.summary.kmc else ""
    draw = partial(loops_figure, panels, of_the_key=of_the_key)
    size = 2.7 * math.ceil(len(panels) / MOST_ACROSS) + 0.4, min(4.5 * len(panels), WIDTH)
    return [Picture(file, title, caption, draw, *size)] if panels else []


def _ramps(run: Run) -> list[Table | Picture]:
    assert run.thermogram
    caption = (
        "(a) The energy, and (b) the apparent heat capacity. Its simulated and equilibrium values "
        "are slopes between a point's two neighbours."
    )
    if run.summary.kmc:
        caption += " Bars are one standard error."
    if not known(run.thermogram.equilibrium):
        caption += " No formula gives this model's equilibrium."
    draw = partial(ramps_figure, [run_figures.trace_of(run)])
    picture = Picture("kovacs.png", "Against temperature", caption, draw)
    tops = run.summary.exact.overshoots if run.summary.exact else None
    rows = [[str(top.stage), number(top.T, 4), number(top.heat_capacity, 5)] for top in tops or ()]
    headings = [
        "heating stage",
        with_unit("T", "temperature", run.provenance.unit),
        with_unit("largest exact dE/dT", "heat_capacity", run.provenance.unit),
    ]
    return [Table("The overshoot", headings, rows, headline=True), picture] if rows else [picture]


def _heights(run: Run) -> dict[str, Array]:
    """A hump's curves in the quantity's own unit, from its baseline."""
    if not run.plan.hump:
        return {}
    (_, simulated), (_, exact) = map(run.own_unit, (run.summary.kmc, run.summary.exact))
    return {
        "kmc_height": simulated * run.curves.kmc,
        "kmc_height_error": abs(simulated) * run.curves.kmc_error,
        "exact_height": exact * run.curves.exact,
    }


def run_page(run: Run) -> Page:
    plan, times = run.plan, {str(run.plan.axis): run.plan.times}
    parts: list[Table | Picture | Prose] = [
        *_curves(run),
        definitions(run),
        *disorder_pictures(run),
    ]
    columns = times | run.curves._asdict() | ({"linear": run.linear} if plan.hump else {})
    columns |= run.thermogram._asdict() if run.thermogram else {}
    columns |= plan.along_the_curves
    units = unit_columns("" if plan.hump else run.provenance.unit, len(plan.times))
    spreadsheets: dict[str, dict[str, Any]] = {"curves.csv": columns | units | _heights(run)}
    if simulated := plan.simulated_quench:
        names = "t", "direct_quench_kmc", "direct_quench_kmc_error"
        (baseline, unit), (t, mean, error) = run.own_unit(run.summary.kmc), simulated
        values = t, (mean - baseline) / unit, error / abs(unit)
        spreadsheets["direct.csv"] = dict(zip(names, values, strict=True))
    if quench := plan.quench:
        spreadsheets["direct.csv"] = {
            "t": np.append(quench.wait_t, quench.wait_t[-1] + plan.times),
            "direct_quench": np.append(quench.wait_direct_quench, quench.direct_quench),
            "exact": np.append(quench.wait_exact, run.curves.exact),
        }
    if run.bins:
        parts.append(inside_picture(run))
        spreadsheets["bins.csv"] = bin_columns(run)
    if plan.observables:
        parts.append(observables_picture(run, run_figures.trace_of(run)))
        spreadsheets["observables.csv"] = times | {
            f"{name} {column}": curves[index]
            for index, name in enumerate(plan.observables)
            for column, curves in run.observed._asdict().items()
        }
    if kmc := run.summary.kmc:
        parts.append(_sampling(run, kmc))
        groups = np.count_nonzero(run.ensemble.tally.group_counts) if run.ensemble else 0
        if groups >= _GROUPS_TO_CONVERGE and (
            kmc.K_max_error if plan.hump else np.nan_to_num(run.curves.kmc_error[-1])
        ):
            caption = "Nested subsets of the same trajectories, so the points are correlated."
            draw = partial(run_figures.convergence_figure, run)
            parts.append(Picture("", "Error against sample count", caption, draw, 2.4))
    # A history in a key is about its first observable, more than about the energy.
    is_about_another = plan.along_the_curves and plan.followed == "energy"
    observed = run_figures.observed_traces(run) if is_about_another else []
    finding = _finding(run) + _on_linear_response(run)
    return Page(
        finding, [*parts, methods(run)], spreadsheets, observed[:1] or [run_figures.trace_of(run)]
    )
