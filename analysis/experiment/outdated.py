"""Runs that a release before format 5 got wrong, so that their samples cannot be built on."""

from analysis.inputs.study import Study
from analysis.records.plan import Plan
from kmc.models.rules.lattice import Lattice
from kmc.models.spins.ising import Ising
from kmc.protocol import scaled


def _began_in_one_phase(plan: Plan, study: Study) -> bool:
    """Whether its start was prepared from the ground state, in a field too weak for that."""
    model = study.model
    if not (plan.burn_in and plan.history.T0 and isinstance(model, Ising) and model.J > 0):
        return False
    T0 = scaled(study.units.k_B, plan.history.T0)
    return model.model_copy(update={"field": None}).orders_at(T0) and not model.orders_at(T0)


def old_fault(plan: Plan, study: Study) -> str | None:
    """What the release that stored the plan did wrong for this study, if anything."""
    model, recorded = study.model, (plan.followed, *plan.observables)
    if plan.fingerprint.contents is not None:
        return None
    if model.scales_of_terms.are_far_apart:
        return "lost the small terms of an energy beside its large ones"
    if _began_in_one_phase(plan, study):
        return "left out the phase that opposes a weak field"
    if "length" not in recorded or not isinstance(model, Lattice):
        return None
    is_wrong = any(model.alternates) or not model.favours_no_value
    return "gave this rule a wrong length" if is_wrong else None
