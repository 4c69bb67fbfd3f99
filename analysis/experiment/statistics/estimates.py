"""Everything that a plan and its sums say. Nothing here needs the model."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from analysis.experiment.statistics.alone import BracketedReading
from analysis.experiment.statistics.reading import (
    NO_HUMP,
    SYSTEMATIC,
    WANTED_ERROR,
    HumpReading,
    LocatedReading,
    Reading,
)
from analysis.experiment.statistics.samples import Samples, bins_of
from analysis.log import Note, rough_count, warnings_and_notes
from analysis.store.findings import (
    Agreement,
    Comparison,
    Figures,
    LinearResponse,
    Measured,
    RunSummary,
    Simulated,
    Verdict,
    least_tested,
)
from analysis.store.plan import Bracketed, Expectation, Plan
from analysis.store.results import Curves, Run, Thermogram
from kmc.arrays import Array, Indices
from kmc.core.history import stage_of
from kmc.sampling.driver import Ensemble
from kmc.sampling.tally import Tally

# Whether linear response is safe for a run: whether it has both the hump's shape and its wait
# within the tolerance. That is the rule of `kovacs validity`, and no test of significance, which
# any finite jump would fail in a run that is long enough.
TOLERANCE = 0.05  # the relative error of linear response that is safe, by default
_AT_ONE_POINT, _AT_ANY_POINT = 1.96, 3.0  # errors, for 95% confidence


class _Miss(NamedTuple):
    """A relative one, and the bounds on it."""

    value: float
    low: float
    high: float


def _of_the_wait(true: Figures, linear: Figures) -> _Miss:
    if true.t_w is None or linear.t_w is None:
        return _Miss(math.nan, 0, math.inf)
    miss = abs(linear.t_w - true.t_w) / (true.t_w or 1)
    noise = math.hypot(true.t_w_error or 0, linear.t_w_error or 0) / (true.t_w or 1)
    return _Miss(miss, miss - _AT_ONE_POINT * noise, miss + _AT_ONE_POINT * noise)


def _of_the_solved_shape(exact: Expectation, linear: Expectation) -> _Miss:
    if not (height := exact.figures.K_max):
        return _Miss(math.nan, *[math.inf if linear.figures.K_max else 0.0] * 2)
    if (miss := linear.figures.miss) is None:  # it is stored from format 11 on
        miss = float(np.nanmax(np.abs(np.subtract(linear.fine, exact.fine))) / abs(height))  # type: ignore[arg-type]
    return _Miss(miss, miss, miss)


def _of_the_simulated_shape(reading: Reading, linear: Expectation, found: Measured) -> _Miss:
    misses = np.abs(linear.deviations[0] / reading.plan.scale - reading.mean)
    is_known = reading.trusted & np.isfinite(misses)
    if not (found.resolved and found.K_max and is_known.any() and linear.scatter is not None):
        return _Miss(math.nan, 0, math.inf)
    errors = np.hypot(reading.error, np.linalg.norm(linear.scatter, axis=0))
    errors = np.hypot(errors, linear.figures.curve_error or 0)
    misses, errors = np.array([misses, errors])[:, is_known] / abs(found.K_max)
    low, high = (misses - _AT_ANY_POINT * errors).max(), (misses + _AT_ONE_POINT * errors).max()
    return _Miss(misses.max(), low, high if linear.figures.s_k is not None else math.inf)


def judge_linear_response(plan: Plan, reading: Reading | None) -> LinearResponse | None:
    """Against the exact hump, or else the simulated one. None without a linear prediction."""
    if (linear := reading.linear if reading else plan.linear) is None:
        return None
    if plan.exact:
        shape = _of_the_solved_shape(plan.exact, linear)
        wait = _of_the_wait(plan.exact.figures, linear.figures)
    elif reading:
        shape = _of_the_simulated_shape(reading, linear, found := reading.measured())
        wait = _of_the_wait(found, linear.figures)
    else:
        return None
    errors = {"error": shape.value, "t_w_error": wait.value}
    if max(shape.low, wait.low) > TOLERANCE:
        return LinearResponse(verdict="not safe", **errors)
    is_safe = max(shape.high, wait.high) <= TOLERANCE
    return LinearResponse(verdict="safe" if is_safe else "undecided", **errors)


def as_agreement(judged: LinearResponse | None, reading: Reading) -> Comparison | None:
    """The same verdict in the words of the other one, with the p-value of the curves' test."""
    if not (judged and reading.linear):
        return None
    words: dict[str, Verdict] = {"safe": "agrees", "not safe": "disagrees"}
    verdict = words.get(judged.verdict) if reading.measured().resolved else None
    return Comparison(
        verdict=verdict or "too noisy to tell", p_value=reading.p_value(reading.linear)
    )


def _inner_marks(plan: Plan) -> Indices:
    """Those whose two neighbours lie on the same ramp of T, or at its start."""
    stage, time = stage_of(plan.marks), np.concatenate(plan.marks)
    schedules = plan.timeline.temperatures
    ramps, durations = np.array([(schedule.ramps, schedule.duration) for schedule in schedules]).T
    at_end = time >= durations[stage] * (1 - 1e-12)
    follows = (np.diff(stage) == 0) | ((np.diff(stage) == 1) & at_end[:-1])
    inner = (ramps[stage[1:-1]] > 0) & follows[:-1] & (stage[1:-1] == stage[2:])
    return 1 + np.flatnonzero(inner)


def thermogram(plan: Plan, samples: Samples | None) -> Thermogram | None:
    """Simulated values are slopes between a mark's neighbours. Those share their trajectories, so
    the errors come from the groups. One that cannot be trusted is NaN."""
    if plan.equilibrium is None:
        return None
    (T, _), inner = plan.timeline.at(plan.marks), _inner_marks(plan)
    inner = inner[T[inner + 1] != T[inner - 1]]
    steps = T[inner + 1] - T[inner - 1]
    kmc, error, exact, settled = np.full((4, len(T)), np.nan)
    settled[inner] = (plan.equilibrium[inner + 1] - plan.equilibrium[inner - 1]) / steps
    if samples and len(inner):
        before, after = samples[inner - 1], samples[inner + 1]
        # Events may be rare between two marks, even if they are common before either.
        size = samples.count / plan.rare.samples_in(samples.count, len(samples.counts))
        larger = np.maximum(*(plan.rare.steps[0, inner + k] for k in (-1, 1)))
        rare_steps = size * larger / np.abs(steps)
        slopes = samples.holding((after.sums - before.sums) / steps, rare_steps)
        trusted = slopes.trusted & slopes.shows_rare_events
        kmc[inner], error[inner] = slopes.mean, np.where(trusted, slopes.error, np.nan)
    if plan.exact and plan.exact.capacity is not None:
        exact = plan.exact.capacity
    return Thermogram(T, plan.equilibrium, kmc, error, exact, settled)


DISAGREES = "The simulation disagrees with the exact curve"
_A_FEW = 1 / 3  # of a curve's points
_UNFINISHED = ("running", "interrupt")
_NEARLY_ALL = 0.9  # of an error: a part this large is twice the rest
_MOSTLY = 0.5**0.5  # of an error: a part this large is half of the variance


def read_hump(plan: Plan, tally: Tally) -> HumpReading:
    return (BracketedReading if isinstance(plan.hump, Bracketed) else LocatedReading)(plan, tally)


def read(plan: Plan, tally: Tally) -> Reading:
    return read_hump(plan, tally) if plan.hump else Reading(plan, tally)


def _simulated(reading: Reading, ensemble: Ensemble, judged: LinearResponse | None) -> Simulated:
    plan, measured = reading.plan, reading.measured()
    assert plan.sampler
    return Simulated(
        **measured.model_dump(exclude_unset=True),
        **least_tested([plan.stationary_until]),
        estimator=plan.sampler.estimator,
        kernel=plan.sampler.kernel,
        trajectories=ensemble.count,
        events=reading.tally.events,
        seconds=ensemble.seconds,
        seed=plan.seeds[0] if len(plan.seeds) == 1 else None,
        seeds=list(plan.seeds),
        stopped_by=ensemble.stopped_by,
        agreement=Agreement(
            exact=reading.agreement(plan.exact, measured.resolved),
            linear=as_agreement(judged, reading),
        ),
    )


def _typical_bias(reading: Reading) -> float:
    """The systematic error for the kernel's bias at the peak, or else its median, in the curves'
    unit."""
    if isinstance(reading, HumpReading):
        return reading.bias_of_the_top
    return float(np.median(reading.bias[0]))


def _warnings(kmc: Simulated, reading: Reading) -> list[str]:
    plan, warnings = reading.plan, list(reading.warnings)
    sampled = plan.shown < plan.sampled
    shown, error = plan.shown[sampled], reading.error[plan.shown[sampled]]
    # Other beginnings are the same in every sample, and rightly so.
    drawn = (
        kmc.estimator == "direct"
        and not plan.hump
        and not plan.timeline.named
        and plan.timeline.T0 != 0
    )
    # At s = 0 walkers have been through the wait, unless K* is measured from there.
    has_waited = plan.hump and plan.hump.t_w and kmc.estimator != "conditional"
    random = (
        (plan.times[sampled] > 0) | drawn | bool(has_waited and not plan.baseline.is_end_of_wait)
    )
    if (doubtful := (error != 0) & ~reading.trusted[shown]).any():
        is_normal = kmc.resolved and doubtful.mean() < _A_FEW  # as early on, or in a thin tail
        rare = "too few ticks of the shared clock" if kmc.kernel == "multispin" else "rare events"
        warnings.append(
            (Note if is_normal else str)(
                f"Some error bars rest on too few samples or on {rare}, and may be too small; "
                "kmc_trusted in result.nc marks the others."
            )
        )
    if constant := np.count_nonzero((error == 0) & random):
        warnings.append(
            f"At {constant} of {len(shown)} times every sample was the same. An error of 0 there "
            "may only mean that no rare event has happened yet."
        )
    if isinstance(reading, HumpReading) and (obstacle := reading.top.obstacle):
        advice = f"; {obstacle.remedy}." if obstacle.remedy else "."
        if kmc.trajectories_needed:
            advice += (
                f" About {rough_count(kmc.trajectories_needed)} trajectories would measure it to "
                f"{WANTED_ERROR:.0%} with the {kmc.estimator} estimator."
            )
        warnings.append(f"The simulation does not resolve a hump: {obstacle.cause}{advice}")
    headline = kmc.K_max_error or float(np.median(error) if len(error) else 0)
    is_met = kmc.stopped_by == "target_error"
    if uncertain := not is_met and reading.equilibrium_error > _MOSTLY * headline > 0:
        warnings.append(
            f"The simulated equilibrium is known to {plan.equilibrium_error:.1e} in the "
            f"{plan.followed}, which is most of the error. A fresh run tests it as closely as its "
            "ensemble.target_error needs, or to ensemble.equilibrium_error."
        )
    elif uncertain := _typical_bias(reading) > _NEARLY_ALL * headline > 0:
        warnings.append(
            "Most of the error allows for the bias of the coarse_grained kernel, and resuming or "
            "merging does not lower that. A fresh run with a lower ensemble.target_error, or more "
            "ensemble.trajectories, tests the kernel more closely."
        )
    target = plan.provenance.settings["ensemble"].get("target_error")
    if kmc.stopped_by == NO_HUMP and isinstance(reading, HumpReading):
        warnings.append(
            f"The run stopped, since it sees no hump above {reading.upper_bound:.2g} in K*. To "
            "look for a lower one, give ensemble.trajectories or ensemble.max_seconds."
        )
    elif target and kmc.stopped_by in ("trajectories", "max_seconds"):
        warnings.append(f"The run reached ensemble.{kmc.stopped_by} before its target_error.")
    elif kmc.stopped_by == SYSTEMATIC and kmc.resolved and not uncertain:
        warnings.append(
            "The error is above ensemble.target_error, and more samples would hardly lower it: "
            "most of it allows for reading between the recorded times."
        )
    if (against := kmc.agreement.exact) and against.verdict == "disagrees":
        p = against.p_value or 0.0
        chance = " One correct run in twenty does that." if p > 1e-3 else ""
        warnings.append(f"{DISAGREES} (p = {p:.2g}).{chance}")
    return warnings


def evaluate(plan: Plan, ensemble: Ensemble | None, notes: Iterable[str] = ()) -> Run:
    """The result: the plan with its sums, curves and summary."""
    reading = read(plan, ensemble.tally) if ensemble and ensemble.count else None
    warnings, kmc, judged = [*plan.warnings, *notes], None, judge_linear_response(plan, reading)
    if ensemble and reading:
        kmc = _simulated(reading, ensemble, judged)
        warnings += _warnings(kmc, reading)
    elif ensemble is not None:
        warnings.append("The run stopped before its first block of trajectories was finished.")
    heat = thermogram(plan, reading.samples if reading else None)
    if (
        heat
        and (np.isfinite(heat.heat_capacity_kmc) & np.isnan(heat.heat_capacity_kmc_error)).any()
    ):
        warnings.append(
            "Some simulated heat capacities rest on too few events between neighbouring points, "
            "and have no error bar; raise ensemble.trajectories, or lower output.points."
        )
    partial = ensemble is not None and ensemble.stopped_by in _UNFINISHED
    if partial:
        warnings.append(
            "This result is partial: the run was stopped early. Continue with --resume."
        )
    linear = reading.linear if reading else plan.linear
    warnings, normal = warnings_and_notes(warnings)
    summary = RunSummary(
        exact=plan.exact.figures if plan.exact else None,
        linear=linear.figures if linear else None,
        kmc=kmc,
        linear_response=judged,
        partial=partial,
        warnings=warnings,
    ).labelled(plan.provenance)
    if plan.notes or normal:
        summary = summary.model_copy(update={"notes": [*plan.notes, *normal]})

    shown, origin = plan.shown, plan.origin[:, None]
    nothing = np.full(plan.origin.shape + shown.shape, np.nan)

    def expected(theory: Expectation | None) -> Array:
        return theory.deviations[:, shown] if theory else nothing

    (mean, error), rows = np.array([nothing, nothing]), plan.simulated_rows
    if reading:
        mean[rows], error[rows] = (part[rows][:, shown] for part in reading.deviations)
    exact, observed = expected(plan.exact), slice(1, 1 + len(plan.observables))
    offset = 0.0 if plan.hump else origin[0]
    return Run(
        plan,
        ensemble,
        Curves(
            mean[0] / plan.scale + offset,
            reading.error[shown] if reading else nothing[0],
            exact[0] / plan.scale + offset,
        ),
        expected(linear)[0] / plan.scale,
        reading.trusted[shown] if reading else np.zeros(len(shown), bool),
        Curves((mean + origin)[observed], error[observed], (exact + origin)[observed]),
        summary,
        heat,
        bins=bins_of(plan, Curves(mean, error, exact), ensemble.count if ensemble else 0),
    )
