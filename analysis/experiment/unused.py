"""Settings that are allowed, but have no effect on the work at hand. None is ignored in silence."""

from collections.abc import Iterator

import numpy as np

from analysis.experiment.experiment import Experiment
from analysis.records.plan import Plan
from kmc.settings import Settings

_OF_SIMULATION = ("target_error", "estimator", "kernel", "equilibrium_error")


def _unused(table: Settings, keys: tuple[str, ...], reason: str) -> Iterator[str]:
    """A warning for those of the keys that differ from their defaults."""
    fields = type(table).model_fields
    given = [f"{table.table}.{key}" for key in keys if getattr(table, key) != fields[key].default]
    if given:
        yield f"{' and '.join(given)} {'have' if given[1:] else 'has'} no effect, since {reason}."


def unused_by_a_run(experiment: Experiment, plan: Plan) -> Iterator[str]:
    sampling, output = experiment.ensemble, experiment.output
    if output.times:
        yield from _unused(output, ("points",), "output.times lists the points")
    if sampling.trajectories == 0:
        limit = () if output.snapshots else ("max_seconds",)
        yield from _unused(sampling, (*_OF_SIMULATION, *limit), "ensemble.trajectories is 0")
    elif not plan.equilibrium_error:
        yield from _unused(sampling, ("equilibrium_error",), "no equilibrium is simulated")
    if sampling.trajectories == 0 and plan.exact and np.isnan(plan.exact.deviations[1:, -1]).any():
        yield "Some of output.observables have no exact value at this size, and need trajectories."
    holds = [stage.duration for stage in experiment.protocol.stages if not stage.ramps]
    if plan.hump is None and not 0 < (output.s_min or 0) < max(holds, default=0):
        reason = "with stages it must be positive, and shorter than one that has a duration"
        yield from _unused(output, ("s_min",), reason)


def unused_by_simulated_validity(experiment: Experiment) -> Iterator[str]:
    yield from _unused(experiment.ensemble, ("target_error",), "validity stops by its own rule")
    keys = tuple(type(experiment.output).model_fields)
    yield from _unused(experiment.output, keys, "validity chooses its own times")
