"""The error of linear response by simulation, on a ladder of equal jumps."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from analysis.experiment.cautions import cautions
from analysis.experiment.machine import Machine
from analysis.experiment.pilots.runner import OutOfTime
from analysis.experiment.planning.outline import fresh_seed
from analysis.experiment.unused import unused_by_simulated_validity
from analysis.inputs.study import Study
from analysis.records.findings import Figures, least_tested
from analysis.records.plan import Autocorrelation
from analysis.statistics.alone import find_peak, with_spline_error
from analysis.studies.run import experiment_of
from analysis.studies.validity import verdict
from analysis.studies.validity.departure import Band
from analysis.studies.validity.growing import Budget
from analysis.studies.validity.outlook import too_short_to_begin, undecided
from analysis.studies.validity.result import Validity, ValiditySummary, reported_scale
from analysis.studies.validity.search import Search, jump_at
from analysis.studies.validity.verdict import Judgement, percent

DEFAULT_SECONDS = 120.0


def _figures(search: Search) -> tuple[Figures | None, Figures | None]:
    """The figures of the simulated hump at the run's jumps and of the linear one, if they are
    resolved."""
    reading, kmc, linear = search.own and search.own.reading(), None, None
    if reading and (found := reading.measured()).resolved:
        kmc = Figures(**found.model_dump(include=set(Figures.model_fields)))
        kmc = kmc.model_copy(update={"s_k_error": reading.found.s_error})
    if search.own_linear and (phis := search.response.read()):
        crossing, start = search.own_linear.crossing, search.own_linear.start
        phi = Autocorrelation(search.response.times, 1.0, search.study.jumps.x)
        peak = find_peak(search.s, crossing.curve, crossing, start)
        peak = with_spline_error(peak, phi, phis[0], crossing.t_w)
        linear = Figures(
            t_w=crossing.t_w,
            s_k=None if peak.top.obstacle else peak.s,
            K_max=peak.top.value,
            t_w_error=crossing.t_w_error,
            s_k_error=peak.s_error,
            K_max_error=peak.top.error,
        )
    return kmc, linear


def _arrays(search: Search) -> xr.Dataset:
    scale = reported_scale(search.study)
    rungs = [
        (ladder.sign * scale * jump_at(rung), *band, ladder.points[rung].growing.ensemble.count)
        for ladder in search.ladders.values()
        for rung, band in ladder.bands.items()
    ]
    jump, *columns = np.reshape(sorted(rungs), (-1, 5)).T
    names = ("jump_error_low", "jump_error", "jump_error_high", "trajectories")
    variables: dict[str, Any] = {n: ("jump", c) for n, c in zip(names, columns, strict=True)}
    reading = search.own and search.own.reading()
    curves = {
        "kmc": search.own.curve(reading) if search.own and reading else None,
        "linear": search.own_linear and search.own_linear.crossing.curve,
    }
    for name, curve in curves.items():
        variables[name] = ("s", curve.mean if curve else np.nan * search.s)
        variables[f"{name}_error"] = ("s", curve.error if curve else np.nan * search.s)
    return xr.Dataset(variables, {"jump": jump, "s": search.s})


def _wait(ratio: Band, error: Band, tolerance: float) -> Judgement:
    if math.isnan(ratio.value):
        miss = "not resolved"
    elif ratio.holds(1):
        miss = f"off by at most {percent(error.high)}"
    else:
        miss = verdict.miss_of("t_w", ratio.low, ratio.high)
    return Judgement.of(verdict.WAIT, error.low, error.high, tolerance, miss)


def _finding(search: Search) -> str:
    (low, _, high), tolerance, study = search.own_band, search.tolerance, search.study
    miss = "not resolved"
    if high < math.inf:
        miss = f"off by between {percent(low)} and {percent(high)} of its height"
    shape, wait = Judgement.of(verdict.SHAPE, low, high, tolerance, miss), verdict.GIVEN_WAIT
    if search.own_t_w_ratio and search.own_t_w_band:
        wait = _wait(search.own_t_w_ratio, search.own_t_w_band, tolerance)
    limit = next(iter(search.ladders.values())).limit
    limits = verdict.simulated_limits(study, tolerance, limit.low, limit.high)
    return f"{limits}\n{verdict.on_the_run(study, shape, wait)}"


def simulate_validity(
    study: Study, tolerance: float, machine: Machine, notes: list[str]
) -> Validity:
    seed = fresh_seed() if study.ensemble.seed is None else study.ensemble.seed
    study = study.replace({"ensemble.seed": seed})
    budget = Budget(study, machine, study.ensemble.max_seconds or DEFAULT_SECONDS)
    try:
        search, stopped = Search(study, tolerance, budget), True
    except OutOfTime as refusal:
        raise too_short_to_begin(refusal, budget) from None
    with suppress(KeyboardInterrupt):
        search.run()
        stopped = False
    search.read()

    limits: dict[str, Any] = {}
    for sign, ladder in search.ladders.items():
        key = "max_jump_heating_first" if sign < 0 else "max_jump"
        low, value, high = (reported_scale(study) * jump for jump in ladder.limit)
        limits |= {key: value, f"{key}_interval": (low, high)}
    (kmc, linear), (low, error, high) = _figures(search), search.own_band
    t_w = search.own_t_w_band or Band(0, 0, 0)
    rungs = (point for ladder in search.ladders.values() for point in ladder.points.values())
    points = [search.own, *rungs]
    summary = ValiditySummary(
        finding=_finding(search),
        error=error if low > 0 else None,
        error_interval=(low, high),
        t_w_error=t_w.value if t_w.high < math.inf else None,
        t_w_error_interval=(t_w.low, t_w.high),
        s_k_error=None,
        K_max_error=None,
        tolerance=tolerance,
        max_jump_any=None,
        max_jump_t_w=None,
        first_order=None,
        exact=None,
        linear=linear,
        kmc=kmc,
        seed=seed,
        warnings=[
            *notes,
            *(["It was stopped early."] if stopped else []),
            *cautions(experiment := experiment_of(study)),
            *unused_by_simulated_validity(experiment),
            *undecided(search),
        ],
        partial=stopped,
        **least_tested(point.stationary_until for point in points if point),
        **limits,
    )
    return Validity.of(study, summary, _arrays(search))
