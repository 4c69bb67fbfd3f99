"""Figures of one run."""

import numpy as np

from analysis.experiment.statistics.estimates import read
from analysis.presentation.labels import (
    TIME,
    control_axis,
    literal,
    quantity_label,
    settings_label,
    with_unit,
)
from analysis.presentation.overlay import stage_axis, windows
from analysis.presentation.page import Trace
from analysis.presentation.style import (
    BAND,
    DIRECT,
    DIRECT_NAME,
    DOTS,
    EXACT,
    EXACT_NAME,
    GREY,
    GUIDE,
    INK,
    KMC_NAME,
    LINEAR,
    LINEAR_NAME,
    PALETTE,
    Axes,
    FigureBase,
    curves,
    hump_axes,
    known,
    legend,
    line,
    log_if_wide,
    log_scale,
    note,
    points,
    shared_legend,
    time_axis,
    tinted,
    zoom_on_humps,
)
from analysis.store.plan import Located, Plan
from analysis.store.results import BY_DISTANCE, Curves, Run
from kmc.arrays import Array
from kmc.core.history import Marks, clock, stage_of
from kmc.core.protocol import Timeline

_LEAD = 0.06  # of the time axis, shown before the first jump
_ENERGY_POINTS = 40
_SIDE_BY_SIDE = 3  # stages, up to which a title has room for two settings in one line


def trace_of(run: Run) -> Trace:
    plan, (kmc, error, exact) = run.plan, run.curves
    stages = stage_of(plan.marks)[plan.shown].astype(float), np.concatenate(plan.marks)[plan.shown]
    return Trace(
        "",
        plan.hump is not None,
        plan.times,
        exact,
        run.linear,
        kmc if run.summary.resolved or not plan.hump else None,
        error,
        None if plan.hump else stages,
        run.thermogram,
        unit=plan.provenance.unit,
        observable="" if plan.hump or plan.followed == "energy" else plan.followed,
        control=plan.timeline.key,
        X=plan.along_the_curves.get("X"),
    )


def observed_traces(run: Run) -> list[Trace]:
    """One for each observable, but for the correlation at each distance."""
    trace = trace_of(run)
    each = zip(run.plan.observables, zip(*run.observed, strict=True), strict=True)
    return [
        trace.of_observable(name, Curves(*rows))
        for name, rows in each
        if not BY_DISTANCE.fullmatch(name)
    ]


def _protocol(axes: Axes, plan: Plan, timeline: Timeline, end: float) -> None:
    """Draw what the protocol moves, against the time."""
    edges = np.cumsum([0.0, *timeline.duration])
    edges[-1] = max(edges[-1], end)
    T, X = (np.array(each)[:, :2].ravel() for each in (timeline.temperatures, timeline.settings))
    if not timeline.named:
        edges = np.append(-_LEAD * end, edges)
        T, X = np.append([timeline.T0] * 2, T), np.append([timeline.X0] * 2, X)
    t = np.repeat(edges, 2)[1:-1]
    axes.tick_params(labelbottom=False)
    if is_thermal := not timeline.key or len(np.unique(T)) > 1:
        _temperatures(axes, plan, t, T)
    if timeline.key:
        own, colour = (axes.twinx(), PALETTE[1]) if is_thermal else (axes, INK)
        own.plot(t, X, color=colour, linewidth=1.2)
        own.margins(y=0.2)
        own.set_ylabel(control_axis(timeline.key, plan.provenance.unit), color=colour)
        own.spines["right"].set_visible(is_thermal)


def _temperatures(axes: Axes, plan: Plan, t: Array, T: Array) -> None:
    if (infinite := np.isinf(T)).any():  # drawn a little above the others
        finite = np.unique(T[~infinite])
        top = finite.max(initial=0) + (np.ptp(finite) if len(finite) > 1 else 1) * 0.8
        ticks = np.unique(finite[[0, -1]]) if len(finite) else finite
        axes.set_yticks([*ticks, top], [*(f"{tick:.3g}" for tick in ticks), r"$\infty$"])
        T[infinite] = top
    axes.plot(t, T, color=INK, linewidth=1.2)
    axes.margins(y=0.2)
    axes.set_ylabel(with_unit("$T$", "temperature", plan.provenance.unit))


def _fine(run: Run) -> Marks | None:
    return run.plan.hump.fine if isinstance(run.plan.hump, Located) else None


def _direct_quench(axes: Axes, run: Run, t_w: float) -> None:
    plan = run.plan
    if quench := plan.quench:
        t = np.append(quench.wait_t, t_w + plan.times)
        shares = np.append(quench.wait_direct_quench, quench.direct_quench)
        axes.plot(t, plan.origin[0] + plan.scale * shares, label=DIRECT_NAME, **DIRECT)
    elif simulated := plan.simulated_quench:
        t, mean, error = simulated
        axes.plot(t, mean, label=DIRECT_NAME, **DIRECT)
        axes.fill_between(t, mean - error, mean + error, **tinted(BAND, GREY))
    corner = "upper right" if plan.scale > 0 else "lower right"
    legend(axes, loc=corner, frameon=True, framealpha=1, edgecolor="none", borderpad=0.2)


def _quantity(axes: Axes, run: Run, t_w: float, end: float) -> None:
    """Draw the followed quantity in its own unit, against the total time."""
    plan, kmc, after = run.plan, run.summary.kmc, t_w + run.plan.times <= end
    baseline, unit = run.own_unit(run.summary.exact or kmc)
    humps = [np.zeros(1), run.curves.exact[after]]
    if (fine := _fine(run)) and plan.exact and plan.exact.fine is not None:
        t, exact = clock(plan.timeline.duration, fine), baseline + unit * plan.exact.fine
        axes.plot(np.append(-_LEAD * end, t), np.append(exact[0], exact), **EXACT)
    _direct_quench(axes, run, t_w)
    if (wait := run.simulated_wait) and kmc and (kmc.K_max_error or np.inf) < 1:
        zero, step = run.own_unit(kmc)
        t = np.append(wait[0], t_w + plan.times)
        mean = np.append(wait[1], zero + step * run.curves.kmc)
        error = np.append(wait[2], abs(step) * run.curves.kmc_error)
        # One point for each stretch of the axis: the marks crowd just after t_w.
        shown = np.unique(np.floor(np.minimum(t / end, 2) * _ENERGY_POINTS), return_index=True)[1]
        shown = shown[t[shown] <= end]
        points(axes, t[shown], mean[shown], error[shown])
        if kmc.resolved:
            humps.append(run.curves.kmc[after])
    if not plan.exact or plan.baseline.ages or np.inf == plan.timeline.T0:
        zoom_on_humps(axes, baseline + unit * np.concatenate(humps), baseline + unit)
    axes.axhline(baseline, **GUIDE)
    axes.axvline(t_w, **GUIDE)
    place = ("data", "axes fraction")
    axes.annotate(r"$t_\mathrm{w}$", (t_w, 1), xycoords=place, color=GREY, ha="center", va="bottom")
    axes.set(xlim=(-_LEAD * end, end), xlabel=TIME, ylabel=quantity_heading(run, drawn=True))


def quantity_heading(run: Run, name: str = "", *, drawn: bool = False) -> str:
    """The followed quantity, or that name for it, with its unit."""
    followed = run.plan.followed
    name = name or (literal if drawn else str)(quantity_label(followed))
    return with_unit(name, "exact", run.provenance.unit if followed == "energy" else "")


def _scores(run: Run) -> Array:
    """The simulation's distance from the exact curve, in standard errors."""
    kmc, error, exact = run.curves
    return (kmc - exact) / np.where(error > 0, error, np.nan)


def _residuals(axes: Axes, x: Array, scores: Array) -> None:
    axes.axhspan(-2, 2, color=PALETTE[0], alpha=0.1, linewidth=0)
    axes.axhline(0, **GUIDE)
    axes.plot(x, scores, **DOTS)


def _hump(axes: Axes, run: Run) -> None:
    plan, s, kmc = run.plan, run.plan.times, run.summary.kmc
    assert plan.hump
    for theory, curve, name, style in (
        (plan.exact, run.curves.exact, EXACT_NAME, EXACT),
        (plan.linear, run.linear, LINEAR_NAME, LINEAR),
    ):
        if (fine := _fine(run)) and theory and theory.fine is not None:
            after = fine[1]
            line(axes, after, theory.fine[-len(after) :], label=name, **style)
        else:
            line(axes, s, curve, label=name, **style)
    if kmc and 0 < abs(plan.exact_K_max or 0) < (kmc.K_max_error or np.inf):
        note(axes, "The simulation’s noise is larger than the hump.")
    else:
        points(axes, s, run.curves.kmc, run.curves.kmc_error, label=KMC_NAME)
    if plan.exact_K_max == 0:
        note(axes, "There is no hump.")
    hump_axes(axes, s)


def kovacs_figure(run: Run, figure: FigureBase) -> None:
    plan, scores = run.plan, _scores(run)
    assert plan.hump
    mosaic = "ac;bc;bd" if known(scores) else "ac;bc;bc"
    panels = figure.subplot_mosaic(mosaic, width_ratios=(2, 3), height_ratios=(1, 1.6, 0.9))
    s, best = plan.times, run.summary.exact or run.summary.kmc
    t_w, s_k = (best and best.t_w) or plan.hump.t_w, (best and best.s_k) or 0
    end = t_w + (min(max(6 * s_k, t_w / 2), s[-1]) or s[-1] or 1)
    panels["a"].sharex(panels["b"])
    _protocol(panels["a"], plan, plan.timeline.lasting([t_w, plan.timeline.duration[1]]), end)
    _quantity(panels["b"], run, t_w, end)
    _hump(panels["c"], run)
    panels["a"].set_title("(a)")
    panels["c"].set_title("(b)")
    legend(panels["c"], loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
    if below := panels.get("d"):
        _residuals(below, s, scores)
        time_axis(below, s)
        below.set(xlim=panels["c"].get_xlim(), ylabel=r"residual/$\sigma$")
        panels["c"].set_xlabel("")
        panels["c"].tick_params(labelbottom=False)


def _held_in(plan: Plan, stage: int) -> str:
    timeline = plan.timeline
    both = {"protocol.T": timeline.T[stage], "protocol.X": timeline.X[stage]}
    held = {key: float(value) for key, value in both.items() if not np.isnan(value)}
    label = settings_label(held, plan.provenance.unit, timeline.key, drawn=True, digits=6)
    return label.replace(", ", ",\n") if len(timeline.T) > _SIDE_BY_SIDE else label


def history_figure(run: Run, figure: FigureBase) -> None:
    trace, timeline, scores = trace_of(run), run.plan.timeline, _scores(run)
    panels = windows([trace])
    # A panel for each stage names its temperature. One panel for them all has a graph of it.
    graphed = None in panels and (len(timeline.T) > 1 or timeline.has_ramps)
    heights = [1, 3] if graphed else [3]
    if known(scores):
        heights.append(1)
    grid = figure.subplots(
        len(heights), len(panels), sharex="col", squeeze=False, height_ratios=heights
    )
    for column, (stage, [(shown, x)]) in zip(grid.T, panels.items(), strict=True):
        main = column[int(graphed)]
        curves(main, x, trace.by_method(shown))
        if known(scores):
            _residuals(column[-1], x, scores[shown])
            column[-1].sharey(grid[-1, 0])
        if graphed:
            _protocol(column[0], run.plan, timeline, float(x[-1]))
            column[-1].set_xlabel(TIME)
            log_if_wide(column[-1], "x", _scales(timeline, x))
        else:
            main.set_title(_held_in(run.plan, stage or 0))
            stage_axis(column[-1], stage, x)
    grid[int(graphed), 0].set_ylabel(quantity_heading(run, drawn=True))
    if known(scores):
        grid[-1, 0].set_ylabel(r"residual/$\sigma$")
    shared_legend(figure, loc="outside upper right", ncols=2)


def _scales(timeline: Timeline, t: Array) -> Array:
    """The times that a logarithmic axis would cover, if the stages grow ever longer."""
    durations = timeline.duration[timeline.duration > 0]
    growing = not timeline.has_ramps and len(durations) > 1 and durations[-1] > 30 * durations[0]
    return t[t > 0] if growing else t[:0]


def convergence_figure(run: Run, figure: FigureBase) -> None:
    assert run.ensemble
    plan, (left, right) = run.plan, figure.subplots(1, 2, sharex=True)
    count, estimate, error = read(plan, run.ensemble.tally).headline.growth()
    last = quantity_heading(run, literal(f"the last {plan.followed}"))
    name = r"$K_\mathrm{max}$" if plan.hump else last
    left.plot(count, error, label="measured", **DOTS | {"markersize": 3})
    left.plot(count, error[-1] * np.sqrt(count[-1] / count), label=r"$\propto n^{-1/2}$", **GUIDE)
    log_scale(left, "x", count)
    log_scale(left, "y", error)
    left.minorticks_off()
    points(right, count, estimate + (0 if plan.hump else plan.origin[0]), error, label=KMC_NAME)
    if plan.exact:
        exact = plan.exact_K_max or 0 if plan.hump else run.curves.exact[-1]
        right.axhline(exact, label=EXACT_NAME, **EXACT)
    for axes, label in ((left, f"standard error of {name}"), (right, name)):
        axes.set(xlabel="trajectories, $n$", ylabel=label)
    shared_legend(figure, loc="outside upper right", ncols=4)
