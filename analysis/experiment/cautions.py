"""What a run's settings alone show to be doubtful."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from analysis.experiment.experiment import Experiment
from analysis.log import with_findings
from analysis.theory.linear import lost_theorems
from kmc.conditions import Condition
from kmc.ensemble.cluster import ClusterTrouble
from kmc.errors import InputError

_FAR_ABOVE = 20  # times the temperature above which nothing is slow: as good as infinite


def _coldest_equilibrium(experiment: Experiment) -> Condition:
    """The Kovacs protocol leaves T1 before the energy has passed that of equilibrium at T."""
    conditions = experiment.protocol.conditions
    return min(conditions[::2] if experiment.kovacs else conditions, key=lambda held: held.T)


def _hindered(experiment: Experiment) -> str | None:
    """A warning if the dynamics may never reach equilibrium."""
    if not (cause := experiment.family.hindrance(_coldest_equilibrium(experiment).T)):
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
    hindered = _hindered(experiment)
    return experiment.warnings + ([hindered] if hindered else [])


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
