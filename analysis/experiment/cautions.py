"""What a run's settings alone show to be doubtful."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from analysis.inputs.study import Study
from analysis.log import with_findings
from analysis.theory.linear import lost_theorems
from kmc.ensemble.cluster import ClusterTrouble
from kmc.errors import InputError, NeverCrosses
from kmc.models.base import held_at

_FAR_ABOVE = 20  # times the temperature above which nothing is slow: as good as infinite


def _slowest_equilibrium(study: Study) -> float:
    """The Kovacs protocol leaves T1 before the energy has passed that of equilibrium at T."""
    values = study.control_values
    return study.control.slowest(values[::2] if study.protocol.stages is None else values)


def _hindered(study: Study) -> str | None:
    """A warning if the dynamics may never reach equilibrium."""
    if not (cause := study.system.equilibrium_part.hindrance(_slowest_equilibrium(study))):
        return None
    effect = ""
    if study.protocol.stages is None and not study.baseline.ages:
        effect = ", nor K* to zero; protocol.baseline measures from another"
    return f"{cause}. So the energy need not return to Boltzmann's value{effect}."


def _too_small(study: Study) -> str | None:
    model, reached = held_at(study.system, _slowest_equilibrium(study))
    control, limit = study.thermal, model.equilibrium_part.finite_size
    if limit is None or reached >= limit.T:
        return None
    where = "at any temperature"
    if _FAR_ABOVE * model.kernel_part.energy_unit > limit.T:
        where = f"below T = {control.shown(limit.T):.3g}"
    shown = (
        "the results"
        if study.protocol.stages is None
        else "results that come near equilibrium there"
    )
    remedy = f"raise model.size, {limit.otherwise}" if limit.otherwise else "raise model.size"
    return (
        f"{limit.cause} {where}, and this run goes to T = {control.shown(reached):.4g}. So {shown} "
        f"have finite-size effects; {remedy}."
    )


def _length_may_mislead(study: Study) -> str | None:
    sites = study.system.observables_part.sites if "length" in study.quantities.names else None
    if sites is None or not sites.has_competing_couplings:
        return None
    return (
        "The rule's couplings compete, so its correlation may change sign with the distance. The "
        "length is then less than the range of its order; look at the correlation itself."
    )


def _findings(study: Study) -> list[str]:
    """What is doubtful in the model itself."""
    return [*study.warnings, *filter(None, [_hindered(study)])]


def cautions(study: Study) -> list[str]:
    kovacs = study.protocol.stages is None
    lost = lost_theorems(study.system, study.jumps.T) if kovacs else None
    return [*_findings(study), *filter(None, [_too_small(study), _length_may_mislead(study), lost])]


@contextmanager
def explained(study: Study) -> Iterator[None]:
    """A refusal in here carries the findings that may explain it, since no result will."""
    try:
        yield
    except ClusterTrouble:
        raise
    except InputError as refusal:
        if isinstance(refusal, NeverCrosses):
            refusal.args = (study.control.reworded(str(refusal)),)
        with suppress(InputError):
            findings = [
                each for each in _findings(study) if each.partition(".")[0] not in str(refusal)
            ]
            refusal.args = (with_findings(str(refusal), findings),)
        raise
