"""Everything that a plan and its sums say. Nothing here needs the model."""

from collections.abc import Iterable

import numpy as np

from analysis.records.findings import Agreement, RunSummary, Simulated
from analysis.records.plan import Expectation, Plan
from analysis.records.results import Curves, Run
from analysis.statistics.reading import WANTED_ERROR, Reading
from kmc.arrays import Array
from kmc.ensemble.driver import Ensemble

_UNFINISHED = ("running", "interrupt")


def _simulated(reading: Reading, ensemble: Ensemble) -> Simulated:
    plan, measured = reading.plan, reading.measured()
    assert plan.sampler
    return Simulated(
        **measured.model_dump(exclude_unset=True),
        estimator=plan.sampler.estimator,
        trajectories=ensemble.count,
        events=reading.tally.events,
        seconds=ensemble.seconds,
        seed=plan.seeds[0] if len(plan.seeds) == 1 else None,
        seeds=list(plan.seeds),
        stopped_by=ensemble.stopped_by,
        agreement=Agreement(
            exact=reading.agreement(plan.exact, measured.resolved),
            linear=reading.agreement(plan.linear, measured.resolved),
        ),
    )


def _warnings(kmc: Simulated, reading: Reading) -> list[str]:
    plan, tally, shown, warnings = reading.plan, reading.tally, reading.plan.shown, []
    noisy = shown if tally.count < 2 else shown[tally.error[0, shown] > 0]
    if len(np.setdiff1d(noisy, tally.trusted)):
        warnings.append(
            "Some error bars rest on too few samples, or on a few rare ones, and may be too "
            "small; kmc_trusted in result.nc marks the others."
        )
    if constant := np.count_nonzero((tally.error[0, shown] == 0) & (plan.times > 0)):
        warnings.append(
            f"At {constant} of {len(shown)} times every sample was the same. An error of 0 there "
            "may only mean that no rare event has happened yet."
        )
    if plan.hump and not kmc.resolved:
        advice = (
            f" About {kmc.trajectories_needed:.1e} trajectories would measure it to "
            f"{WANTED_ERROR:.0%} with the {kmc.estimator} estimator."
            if kmc.trajectories_needed
            else ""
        )
        warnings.append(f"The simulation does not resolve a hump above its noise.{advice}")
    target = plan.provenance.settings["ensemble"].get("target_error")
    if target and kmc.stopped_by in ("trajectories", "max_seconds"):
        warnings.append(f"The run reached ensemble.{kmc.stopped_by} before its target_error.")
    if (against := kmc.agreement.exact) and against.verdict == "disagrees":
        p = against.p_value or 0.0
        chance = " One correct run in twenty does that." if p > 1e-3 else ""
        warnings.append(f"The simulation disagrees with the exact curve (p = {p:.2g}).{chance}")
    return warnings


def evaluate(plan: Plan, ensemble: Ensemble | None, notes: Iterable[str] = ()) -> Run:
    """The result: the plan with its sums, curves and summary."""
    warnings, reading, kmc = [*plan.warnings, *notes], None, None
    if ensemble is not None and ensemble.count:
        reading = Reading(plan, ensemble.tally)
        kmc = _simulated(reading, ensemble)
        warnings += _warnings(kmc, reading)
    elif ensemble is not None:
        warnings.append("The run stopped before its first block of trajectories was finished.")
    partial = ensemble is not None and ensemble.stopped_by in _UNFINISHED
    if partial:
        warnings.append(
            "This result is partial: the run was stopped early. Continue with --resume."
        )
    summary = RunSummary(
        exact=plan.exact.figures if plan.exact else None,
        linear=plan.linear.figures if plan.linear else None,
        kmc=kmc,
        partial=partial,
        warnings=warnings,
    )

    shown, origin = plan.shown, plan.origin[:, None]
    nothing = np.full(plan.origin.shape + shown.shape, np.nan)

    def expected(theory: Expectation | None) -> Array:
        return theory.deviations[:, shown] if theory else nothing

    mean, exact = reading.tally.mean[:, shown] if reading else nothing, expected(plan.exact)
    error = reading.tally.error[:, shown] if reading else nothing
    offset = 0.0 if plan.hump else origin[0]
    return Run(
        plan,
        ensemble,
        Curves(
            mean[0] / plan.scale + offset,
            reading.error[shown] if reading else nothing[0],
            exact[0] / plan.scale + offset,
        ),
        expected(plan.linear)[0] / plan.scale,
        np.isin(shown, reading.tally.trusted if reading else []),
        Curves((mean + origin)[1:], error[1:], (exact + origin)[1:]),
        summary,
    )
