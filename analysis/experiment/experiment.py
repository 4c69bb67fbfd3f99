"""All that a run needs to know, and what is doubtful or unused in that."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from analysis.log import with_findings
from analysis.store.findings import Provenance
from analysis.store.plan import Plan
from analysis.theory.linear import lost_theorems
from kmc.core.conditions import Condition, Family
from kmc.core.history import LONGEST, as_given
from kmc.core.inside import Inside
from kmc.core.jumps import Baseline
from kmc.core.protocol import Jumps, Protocol, Timeline
from kmc.core.quantities import Quantities
from kmc.core.settings import Settings
from kmc.errors import InputError
from kmc.sampling.cluster import ClusterTrouble
from kmc.sampling.settings import Output, Sampling


@dataclass(frozen=True, eq=False)
class Experiment:
    provenance: Provenance
    fingerprint: str  # of the model
    protocol: Protocol  # the Kovacs protocol's two stages take no time yet
    kovacs: Jumps | None  # None for any other stages
    baseline: Baseline
    settling_time: float | None  # at the start, if the user has stated it
    quantities: Quantities
    inside: Inside | None
    ensemble: Sampling
    output: Output
    # For results and messages, which have the user's units.
    timeline: Timeline
    k_B: float
    warnings: list[str]  # of the model and its files
    notes: list[str]

    def __post_init__(self) -> None:
        start = self.protocol.start
        if self.settling_time is None or self.family.has_own_start:
            return
        if not start.model.equilibrium_part.can_draw(start.T):
            raise InputError(
                "protocol.settling_time is for a model with an initial of its own; remove it, and "
                "the time is found by pilots"
            )

    @property
    def jumps(self) -> Jumps:
        """Only for the Kovacs protocol."""
        assert self.kovacs
        return self.kovacs

    @property
    def family(self) -> Family:
        return self.protocol.family

    @property
    def followed(self) -> Quantities:
        """Only the one that the Kovacs condition and K* are about."""
        return self.quantities.only_followed

    def quickest_times(self, held: Condition) -> tuple[float, float]:
        """The times before which nothing happens there, and nothing to the energy."""
        any_jump, energetic = self.protocol.fastest_rates(held)
        return 1 / max(any_jump, energetic, 1 / LONGEST), 1 / max(energetic, 1 / LONGEST)

    def must_cross(self, height: float) -> bool:
        """Whether the equilibrium at T1 lies beyond the end of the wait, for a start at that height
        above it. The energy's does with detailed balance, unless there is another baseline."""
        followed, levels, ages = self.followed, self.family.levels, self.baseline.ages
        if followed.is_monotonic and not (ages or (levels is not None and levels.is_driven())):
            return True
        with suppress(InputError):
            final = followed.known(self.jumps.wait)
            zero = self.baseline.value if ages else followed.known(self.jumps.end)
            return final is not None and zero is not None and (final - zero) / height < 0
        return False

    def shown(self, T: float) -> float:
        """The number that the user would write for that temperature."""
        return as_given(T) / self.k_B

    def words_for(self, held: Condition) -> str:
        """Such as "T = 300 and field = 0.1"."""
        words = [f"T = {self.shown(held.T):g}"] if self.timeline.T0 >= 0 else []
        return " and ".join(words + [f"{self.family.key} = {held.X:g}"] * bool(self.family.key))


_FAR_ABOVE = 20  # times the temperature above which nothing is slow: as good as infinite


def _coldest_equilibrium(experiment: Experiment) -> Condition:
    """The Kovacs protocol leaves T1 before the energy has passed that of equilibrium at T."""
    conditions = experiment.protocol.conditions
    return min(conditions[::2] if experiment.kovacs else conditions, key=lambda held: held.T)


def _not_ergodic(experiment: Experiment) -> str | None:
    """A warning if the dynamics may never reach equilibrium."""
    if not (cause := experiment.family.broken_ergodicity(_coldest_equilibrium(experiment).T)):
        return None
    effect = ""
    if experiment.kovacs and not experiment.baseline.ages:
        effect = ", nor K* to zero; protocol.baseline measures from another"
    return f"{cause}. So the energy need not return to Boltzmann's value{effect}."


def _too_small(experiment: Experiment) -> str | None:
    held = _coldest_equilibrium(experiment)
    model, reached, limit = held.model, held.T, held.model.equilibrium_part.finite_size
    if limit is None or reached >= limit.T:
        return None
    where = "at any temperature"
    if _FAR_ABOVE * model.kernel_part.energy_unit > limit.T:
        where = f"below T = {experiment.shown(limit.T):.3g}"
    shown = "the results" if experiment.kovacs else "results that come near equilibrium there"
    remedy = f"raise model.size, {limit.otherwise}" if limit.otherwise else "raise model.size"
    return (
        f"{limit.cause} {where}, and this run goes to T = {experiment.shown(reached):.4g}. So "
        f"{shown} have finite-size effects; {remedy}."
    )


def _length_may_mislead(experiment: Experiment) -> str | None:
    sites = experiment.family.observables.sites if "length" in experiment.quantities.names else None
    if sites is None or not sites.has_competing_couplings:
        return None
    return (
        "The rule's couplings compete, so its correlation may change sign with the distance. The "
        "length is then less than the range of its order; look at the correlation itself."
    )


def _findings(experiment: Experiment) -> list[str]:
    """What is doubtful in the model itself."""
    not_ergodic = _not_ergodic(experiment)
    return experiment.warnings + ([not_ergodic] if not_ergodic else [])


def cautions(experiment: Experiment) -> list[str]:
    lost = experiment.kovacs and lost_theorems(experiment.jumps.end)
    return [
        *_findings(experiment),
        *filter(None, [_too_small(experiment), _length_may_mislead(experiment), lost]),
    ]


@contextmanager
def explained(experiment: Experiment) -> Iterator[None]:
    """A refusal in here carries the findings that may explain it, since no result will."""
    try:
        yield
    except ClusterTrouble:
        raise
    except InputError as refusal:
        with suppress(InputError):
            findings = [
                each for each in _findings(experiment) if each.partition(".")[0] not in str(refusal)
            ]
            refusal.args = (with_findings(str(refusal), findings),)
        raise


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
    start = experiment.protocol.start
    if experiment.settling_time is not None and start.model.equilibrium_part.can_draw(start.T):
        yield "protocol.settling_time has no effect, since the start is drawn directly."
    lacking = plan.exact and np.isnan(plan.exact.deviations[plan.simulated_rows, -1]).any()
    if sampling.trajectories == 0 and lacking:
        yield "Some of output.observables have no exact value at this size, and need trajectories."
    holds = [stage.duration for stage in experiment.protocol.stages if not stage.ramps]
    if plan.hump is None and not 0 < (output.s_min or 0) < max(holds, default=0):
        reason = "with stages it must be positive, and shorter than one that has a duration"
        yield from _unused(output, ("s_min",), reason)


def unused_by_simulated_validity(experiment: Experiment) -> Iterator[str]:
    yield from _unused(experiment.ensemble, ("target_error",), "validity stops by its own rule")
    keys = tuple(type(experiment.output).model_fields)
    yield from _unused(experiment.output, keys, "validity chooses its own times")
