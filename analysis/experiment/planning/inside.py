"""Adds to a plan what it records of the distribution: the edges of its bins, and exact values."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning.outline import task_of
from analysis.store.plan import Bracketed, Expectation, Plan
from analysis.theory.inside import solve_inside, values_in, whole_distribution
from analysis.theory.solvers.base import OutOfReach
from kmc.arrays import Array
from kmc.core.density import Listed
from kmc.core.inside import Inside, InsideRows
from kmc.core.observables import VARIANCE
from kmc.errors import InputError
from kmc.kernels.sums import GROUPS
from kmc.sampling.settings import USUAL_BINS
from kmc.sampling.trial import try_out
from kmc.sampling.walkers import Direct

_OUTSIDE = 1e-4  # the weight that may lie beyond either end of the edges
_DEVIATIONS = 3.7  # of a Gaussian, which leave as much
_PILOT_SAMPLES = 64
_FEW_VALUES, _HISTOGRAM_BINS = 20, 50


def _range_of_levels(experiment: Experiment, inside: Inside) -> Array:
    """In the equilibria that the protocol holds, or among all levels where there are none."""
    levels, recorded = experiment.family.levels, experiment.quantities
    assert levels is not None
    rows, ends = InsideRows(inside, recorded, np.empty(0)), []
    shares = np.array([_OUTSIDE, 1 - _OUTSIDE])
    for held in experiment.protocol.conditions:
        own = levels.of(held)
        if (values := rows.resolved(recorded.picked(own.level_values), own)) is None:
            return Listed(*own.disorder_spreads[inside.resolved]).quantiles(shares)
        with suppress(InputError):
            ends.append(Listed(values, levels.equilibrium(held)).quantiles(shares))
    return np.array(ends) if ends and not experiment.protocol.named else np.asarray(values)


def _range_in_a_pilot(plan: Plan, experiment: Experiment, name: str, runner: PilotRunner) -> Array:
    """At those of the curve's times that every sample reaches."""
    task = task_of(plan, experiment)
    marks = np.intersect1d(plan.shown, np.flatnonzero(task.groups_at_points == GROUPS)).tolist()
    trial = try_out(Direct(task), marks := marks or [0])
    tally = runner.sample(
        "choosing the bins", trial, lambda so_far, _: so_far.count / _PILOT_SAMPLES
    )
    row = task.recorded.names.index(name)
    mean, spread = tally.mean[row, marks], tally.error[row, marks] * math.sqrt(tally.count)
    return np.asarray(task.origin[row] + mean + _DEVIATIONS * np.array([-spread, spread]))


def _edges(plan: Plan, experiment: Experiment, inside: Inside, runner: PilotRunner) -> Array:
    """A number of bins is spread evenly over the quantity's range, rounded outwards."""
    if isinstance(bins := experiment.output.bins or USUAL_BINS, tuple):
        return np.array(bins)
    ages = experiment.baseline.ages or not experiment.kovacs
    is_listed = experiment.family.levels and experiment.family.model.kernel_part.records_levels
    if is_listed or (experiment.family.levels and experiment.family.model.sites == 1 and not ages):
        values = _range_of_levels(experiment, inside)
    else:
        values = _range_in_a_pilot(plan, experiment, inside.resolved, runner)
    low, high = values.min(), values.max()
    if low == high:
        low, high = low + np.array([-0.5, 0.5]) * (abs(low) or 1)
    step = 10.0 ** math.floor(math.log10(high - low) - 1)
    low, high = math.floor(round(low / step, 6)), math.ceil(round(high / step, 6))
    return np.array([float(f"{edge:.12g}") for edge in step * np.linspace(low, high, bins + 1)])


def _in_equilibrium(experiment: Experiment, rows: InsideRows) -> Array | None:
    """Those rows in the last stage's, if it is known."""
    family, protocol, recorded = experiment.family, experiment.protocol, experiment.quantities
    with suppress(InputError, OutOfReach):
        states = None if recorded.measures else family.levels
        if states := states or (family.chain and whole_distribution(protocol, family.chain)):
            values = values_in(last := states.of(protocol.last), recorded)
            return rows.means(values, rows.bins(values, last), states.equilibrium(protocol.last))
    return None


def disorder_of(experiment: Experiment) -> dict[str, Any] | None:
    """For the report to draw: a few values with their weights, or else a histogram."""
    levels, found = experiment.family.levels, {}
    for name, (values, weights) in levels.last.disorder_spreads.items() if levels else ():
        if len(distinct := np.unique(values)) <= _FEW_VALUES:
            shares = np.bincount(distinct.searchsorted(values), weights)
            found[name] = {"values": distinct.tolist(), "weights": shares.tolist()}
        else:
            ends = Listed(values, weights).quantiles(np.array([_OUTSIDE, 1 - _OUTSIDE]))
            bins = min(math.isqrt(len(values)) + 1, _HISTOGRAM_BINS)
            shares, edges = np.histogram(values, bins, tuple(ends), weights=weights)
            found[name] = {"edges": edges.round(12).tolist(), "weights": shares.round(6).tolist()}
    return {name: each for name, each in found.items() if len(each["weights"]) > 1} or None


def _padded(theory: Expectation | None, rows: Array) -> Expectation | None:
    return theory and replace(theory, deviations=np.vstack([theory.deviations, rows]))


def with_inside(plan: Plan, experiment: Experiment, runner: PilotRunner) -> Plan:
    if (inside := experiment.inside) is None:
        return plan
    protocol = experiment.protocol.lasting(plan.timeline.duration)
    if inside.resolved:
        inside = inside._replace(edges=tuple(_edges(plan, experiment, inside, runner).tolist()))
    settled = _in_equilibrium(experiment, InsideRows(inside, experiment.quantities, plan.origin))
    is_sampled = isinstance(plan.hump, Bracketed) and plan.hump.tail
    is_measured = bool(plan.hump) and not (plan.baseline.ages or is_sampled)
    levels = experiment.family.levels
    inside = inside._replace(
        unit=math.sqrt(protocol.expected_variance) or 1.0,
        from_equilibrium=is_measured and settled is not None,
        blur=levels.last.cell_weight(protocol.last.T) / 2 if levels else 0.0,
    )
    origin = np.append(plan.origin, np.zeros(inside.rows) if settled is None else settled)
    nothing = np.full((inside.rows, sum(map(len, plan.marks))), np.nan)
    exact, warnings = nothing.copy(), plan.warnings
    unsolved = [name for name in inside.names if name != VARIANCE]
    if plan.exact:
        marks = (plan.marks[0][:0], plan.marks[1]) if plan.hump else plan.marks
        if plan.hump:
            protocol = protocol.lasting([protocol.durations[0], marks[1][-1]])
        with suppress(OutOfReach):
            found = solve_inside(protocol, marks, InsideRows(inside, experiment.quantities, origin))
            exact[:, -found.shape[1] :], unsolved = found, []
    if unsolved:
        warnings += (
            f"There is no {' or '.join(unsolved)}, which only the solved probability of every "
            "state gives. That takes ensemble.theory, and a model that is small enough.",
        )
    return replace(
        plan,
        inside=inside,
        origin=origin,
        observables=(*plan.observables, *inside.names),
        exact=_padded(plan.exact, exact),
        linear=_padded(plan.linear, nothing),
        warnings=warnings,
    )
