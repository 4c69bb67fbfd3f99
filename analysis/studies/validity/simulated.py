"""The error of linear response by simulation, on a ladder of equal jumps."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from analysis.experiment.experiment import cautions, unused_by_simulated_validity
from analysis.experiment.machine import Machine, duration
from analysis.experiment.pilots import OutOfTime
from analysis.experiment.planning.outline import fresh_seed
from analysis.experiment.statistics.alone import find_peak, with_spline_error
from analysis.experiment.statistics.samples import Samples
from analysis.inputs.study import Study
from analysis.log import Note, percent, rough_count, warnings_and_notes
from analysis.store.findings import Figures, least_tested
from analysis.store.plan import Autocorrelation
from analysis.studies import experiment_of
from analysis.studies.validity import verdict
from analysis.studies.validity.departure import Band
from analysis.studies.validity.growing import PILOT_SHARE, Budget
from analysis.studies.validity.result import LARGEST_JUMP, Validity, ValiditySummary, reported_scale
from analysis.studies.validity.search import CLOSE, TOO_CLOSE, Ladder, Point, Search, jump_at
from analysis.studies.validity.verdict import Judgement, Ruler
from kmc.errors import InputError

# What a simulation of validity leaves undecided, and how much more would decide it.
#
# A variance falls as one over the effort. So the noise that a hump and φ have now, with the efforts
# that they have had, says what effort brings the noise down to where a question is settled.
_HALF_WIDTH = 2.5  # errors, from the middle of a band to its ends; it holds for many s at once
_LIMIT_WIDTH = 0.05  # of the tolerance: the half-width of bands that know a limit to `CLOSE`
_RUNGS_AT_ONCE = 3  # that get samples around a limit
_DETOURS = 3  # the search's whole effort over the least that would do, as measured on small models
_NEAREST = 0.25  # of the tolerance: an error that seems closer to it may only seem so
_RESOLVED = 5  # errors, by which a hump must stand out for its height to be known
_LEAST_GROWTH, _BLIND_GROWTH = 2, 10  # of the time: at the least, and where no noise is known


class _Need(NamedTuple):
    """What would settle a question."""

    effort: float = 0.0  # in all, as seconds of one core
    growth: float = _BLIND_GROWTH  # of a hump's trajectories
    is_least: bool = True  # whether far more may be needed, since the humps are hardly seen


def _need(
    search: Search, point: Point, noises: tuple[float, float], goal: float, humps: int
) -> _Need:
    """To bring the `noises` of that point and of φ down to the `goal` together, for so many humps
    like it. The effort is shared out so that its sum is least."""
    of_humps = noises[0] * math.sqrt(humps * point.growing.effort)
    both = of_humps + noises[1] * math.sqrt(search.response.effort)
    effort = (both / goal) ** 2
    return _Need(
        _DETOURS * effort, effort * of_humps / both / humps / point.growing.effort, is_least=False
    )


def _for_a_curve(
    search: Search, point: Point | None, linear: Samples | None, half_width: float, humps: int
) -> _Need:
    """What it takes to know the error of the linear curve to that share of the hump's height."""
    if point is None or linear is None or (reading := point.reading()) is None:
        return _Need()
    curves = point.curve(reading), linear
    noise, of_phi = (float(np.nanmax(curve.observed_error)) for curve in curves)
    height = float(np.abs(curves[of_phi < noise].mean).max())
    if not 0 < height * (noise + of_phi) < math.inf:
        return _Need()
    need = _need(search, point, (noise, of_phi), height * half_width / _HALF_WIDTH, humps)
    return need._replace(is_least=height < _RESOLVED * min(noise, of_phi))


def _distance(band: Band, tolerance: float) -> float:
    """From the error to the tolerance, as far as the band can tell."""
    return float(np.fmax(abs(band.value - tolerance) * band.is_clear, _NEAREST * tolerance))


def _for_the_shape(search: Search) -> _Need:
    linear = search.own_linear and search.own_linear.crossing.curve
    return _for_a_curve(search, search.own, linear, _distance(search.own_band, search.tolerance), 1)


def _for_the_wait(search: Search, band: Band) -> _Need:
    if not (search.own and search.own_linear and (reading := search.own.reading())):
        return _Need()
    own, linear = (
        (each.t_w_error or 0) / each.t_w for each in (reading.crossing, search.own_linear.crossing)
    )
    return _need(
        search, search.own, (own, linear), _distance(band, search.tolerance) / _HALF_WIDTH, 1
    )


def _for_the_limit(search: Search, ladder: Ladder) -> _Need:
    low, _, high = ladder.limit
    guess = ladder.guess() or min(max(jump_at(search.first_rung), low), high)
    rungs = [rung for rung, point in ladder.points.items() if point.reading()]
    nearest = min(rungs, key=lambda rung: abs(math.log(jump_at(rung) / guess)), default=math.nan)
    linear = search.equal and search.equal.crossing.curve
    half_width = _LIMIT_WIDTH * search.tolerance
    return _for_a_curve(search, ladder.points.get(nearest), linear, half_width, _RUNGS_AT_ONCE)


def _rounded_up(value: float) -> float:
    """The value, rounded up to one digit."""
    unit = math.pow(10, math.floor(math.log10(value)))
    return math.ceil(value / unit) * unit


def _time_limit(seconds: float) -> str:
    seconds = _rounded_up(max(seconds, 1))
    setting = (
        f"ensemble.max_seconds = {seconds:.0f}"
        if seconds < 1e6
        else f"ensemble.max_seconds = {rough_count(seconds)}"
    )
    return setting if seconds < 600 else f"{setting} ({duration(seconds)})"


def _remedy(search: Search, need: _Need, failure: InputError | None = None) -> str:
    """Where the trajectories ended the search, the clock has no part, so that it repeats."""
    budget, how = search.budget, "at least" if need.is_least else "roughly"
    if search.is_out_of_trajectories:
        count = (search.study.ensemble.trajectories or 0) * max(need.growth, _LEAST_GROWTH)
        effort = max(need.effort or _BLIND_GROWTH * budget.effort, _LEAST_GROWTH * budget.effort)
        return (
            f"Deciding it takes {how} ensemble.trajectories = {rough_count(_rounded_up(count))}, "
            f"and on one core {_time_limit(effort)}."
        )
    spent = budget.seconds - budget.left
    seconds = _BLIND_GROWTH * budget.seconds
    if need.effort:
        seconds = spent + need.effort * budget.sampling_seconds / budget.effort
    of_pilots = failure.seconds / PILOT_SHARE if isinstance(failure, OutOfTime) else 0
    return f"Deciding it takes {how} {_time_limit(max(seconds, of_pilots, _LEAST_GROWTH * spent))}."


def too_short_to_begin(refusal: OutOfTime, budget: Budget) -> InputError:
    seconds = max(refusal.seconds / PILOT_SHARE, _BLIND_GROWTH * budget.seconds)
    return InputError(
        f"ensemble.max_seconds = {budget.seconds:g} is too short even for the pilots of the first "
        f"jump. Validity takes at least {_time_limit(seconds)}; raise the limit, or use a smaller "
        "model."
    )


def _of_the_run(search: Search) -> Iterator[str]:
    if isinstance(failure := search.own_failure, OutOfTime):
        remedy = _remedy(search, _Need(), failure)
        yield f"The time ran out in the pilots of this run's own jumps. {remedy}"
        return
    if failure:
        yield f"This run's own jumps could not be simulated: {failure}"
        return
    for subject, band in (("hump's shape", search.own_band), ("waiting time", search.own_t_w_band)):
        if band and search.can_be_decided(band):
            need = (
                _for_the_shape(search) if band is search.own_band else _for_the_wait(search, band)
            )
            yield f"Noise leaves the {subject} of this run undecided. {_remedy(search, need)}"
        elif band and band.holds(search.tolerance):
            yield (
                f"The {subject} of this run is undecided, since its error differs from the "
                f"tolerance by under {TOO_CLOSE:.0%} of that. Another tolerance would decide it."
            )


_ROUGHLY_KNOWN = 2  # the factor within which a limit is an answer, though noise blurs it


def _of_the_limit(search: Search, ladder: Ladder) -> Iterator[str]:
    low, _, high = ladder.limit
    ruler, scale = Ruler.of_study(search.study), reported_scale(search.study)
    order = ruler.that_are_reversed if ladder.sign < 0 else ""
    failures = {rung: each for rung, each in ladder.failures.items() if low < jump_at(rung) < high}
    late = [each for each in failures.values() if isinstance(each, OutOfTime)]
    if low == LARGEST_JUMP:
        yield f"The largest safe jump{order} is at least {scale * low:g}: the search ends there."
    elif not high < CLOSE * low:
        end = ", where the search ends," if high == LARGEST_JUMP else ""
        slowest = max(late, key=lambda each: each.seconds, default=None)
        yield (Note if high < _ROUGHLY_KNOWN * low else str)(
            f"Noise leaves equal jumps{order} from {ruler.size(scale * low)} to "
            f"{ruler.of_what(scale * high)}{end} undecided. "
            f"{_remedy(search, _for_the_limit(search, ladder), slowest)}"
        )
    for rung, failure in failures.items():
        if failure not in late:
            jumps = f"Equal jumps{order} of {ruler.size(scale * jump_at(rung))}"
            yield f"{jumps} could not be simulated: {failure}"


def undecided(search: Search) -> Iterator[str]:
    """A warning for each question that is still open."""
    yield from _of_the_run(search)
    for ladder in search.ladders.values():
        yield from _of_the_limit(search, ladder)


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
    open_questions, remarks = warnings_and_notes(undecided(search))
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
            *open_questions,
        ],
        notes=remarks,
        partial=stopped,
        **least_tested(point.stationary_until for point in points if point),
        **limits,
    )
    return Validity.of(study, summary, _arrays(search))
