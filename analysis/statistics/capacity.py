"""The apparent heat capacity dE/dT of a history with ramps."""

import numpy as np

from analysis.records.plan import Plan
from analysis.records.results import Thermogram
from analysis.statistics.samples import Samples
from kmc.arrays import Indices
from kmc.history import stage_of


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
