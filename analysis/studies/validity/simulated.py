"""The error of linear response by simulation, on a ladder of equal jumps."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from analysis.experiment.cautions import cautions
from analysis.experiment.machine import Machine
from analysis.experiment.planning.outline import fresh_seed
from analysis.experiment.unused import unused_by_simulated_validity
from analysis.inputs.study import Study
from analysis.records.findings import Figures
from analysis.statistics.alone import find_peak
from analysis.studies.validity.growing import Budget
from analysis.studies.validity.result import (
    LARGEST_JUMP,
    Validity,
    ValiditySummary,
    percent,
    sentence,
)
from analysis.studies.validity.search import CLOSE, Search, jump_at

DEFAULT_SECONDS = 120.0


def _figures(search: Search) -> tuple[Figures | None, Figures | None]:
    """Of the simulated hump at the run's jumps, and of the linear one, if they are resolved."""
    reading, kmc, linear = search.own and search.own.reading(), None, None
    if reading and (found := reading.measured()).resolved:
        kmc = Figures(**found.model_dump(include=set(Figures.model_fields)))
        kmc = kmc.model_copy(update={"s_k_error": reading.found.s_error})
    if search.own_linear:
        crossing, _, start = search.own_linear
        peak = find_peak(search.s, crossing.curve, crossing, start)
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
    rungs = [
        (ladder.sign * jump_at(rung), *band, ladder.points[rung].growing.ensemble.count)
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


def _finding(search: Search) -> str:
    (low, _, high), tolerance = search.own_band, search.tolerance
    verdict = (
        "is safe" if high < tolerance else "is not safe" if low > tolerance else "is undecided"
    )
    error = f"between {percent(low)} and {percent(high)}" if high < math.inf else "not resolved"
    first, _, last = next(iter(search.ladders.values())).limit
    reach = [f"are safe up to {percent(first)} of T"] * (first > 0)
    reach += [f"are not safe beyond {percent(last)}{' of T' * (not first)}"] * (last < LARGEST_JUMP)
    return sentence(search.study, verdict, error, tolerance, " and ".join(reach))


def _undecided(search: Search) -> Iterator[str]:
    more = "raise ensemble." + ("trajectories" if search.budget.left else "max_seconds")
    low, _, high = search.own_band
    if search.own_failure:
        yield f"This run's own jumps could not be simulated: {search.own_failure}"
    elif low <= search.tolerance <= high:
        yield f"Noise leaves it undecided whether this run's jumps are safe; {more}."
    for sign, ladder in search.ladders.items():
        (low, _, high), order = ladder.limit, " that heat first" * (sign < 0)
        if low == LARGEST_JUMP:
            yield f"The largest safe jump{order} is at least {low:g}: the search ends there."
        elif not high < CLOSE * low:
            end = ", where the search ends," * (high == LARGEST_JUMP)
            between = f"from {percent(low)} to {percent(high)} of T{end}"
            yield f"Noise leaves equal jumps{order} {between} undecided; {more} to narrow that."
        for rung, failure in ladder.failures.items():
            if low < jump_at(rung) < high:
                jumps = f"Equal jumps{order} of {percent(jump_at(rung))}"
                yield f"{jumps} could not be simulated: {failure}"


def simulate_validity(
    study: Study, tolerance: float, machine: Machine, notes: list[str]
) -> Validity:
    seed = fresh_seed() if study.ensemble.seed is None else study.ensemble.seed
    study = study.replace({"ensemble.seed": seed})
    budget = Budget(study, machine, study.ensemble.max_seconds or DEFAULT_SECONDS)
    search, stopped = Search(study, tolerance, budget), True
    with suppress(KeyboardInterrupt):
        search.run()
        stopped = False
    search.read()

    limits: dict[str, Any] = {}
    for sign, ladder in search.ladders.items():
        key, (low, value, high) = "max_jump" + "_heating_first" * (sign < 0), ladder.limit
        limits |= {key: value, f"{key}_interval": (low, high)}
    (kmc, linear), (low, error, high) = _figures(search), search.own_band
    summary = ValiditySummary(
        finding=_finding(search),
        error=error if low > 0 else None,
        error_interval=(low, high),
        t_w_error=None,
        s_k_error=None,
        K_max_error=None,
        tolerance=tolerance,
        exact=None,
        linear=linear,
        kmc=kmc,
        seed=seed,
        warnings=[
            *notes,
            *["It was stopped early."] * stopped,
            *cautions(study),
            *unused_by_simulated_validity(study),
            *_undecided(search),
        ],
        partial=stopped,
        **limits,
    )
    return Validity.of(study, summary, _arrays(search))
