"""Runs that a release before format 5 got wrong, so that their samples cannot be built on."""

from analysis.inputs.study import Study
from analysis.records.plan import Plan
from kmc.errors import InputError
from kmc.protocol import scaled


def _began_in_one_phase(plan: Plan, study: Study) -> bool:
    """Whether its start was prepared from the ground state, in a field too weak for that."""
    if not (plan.burn_in and plan.history.T0 and plan.provenance.settings["model"].get("field")):
        return False
    T0 = scaled(study.units.k_B, plan.history.T0)
    try:
        without_field = study.replace({"model.field": None}).model
    except InputError:  # the field is a user's own, or the model has no settings
        return False
    return without_field.equilibrium_part.orders_at(
        T0
    ) and not study.model.equilibrium_part.orders_at(T0)


def old_fault(plan: Plan, study: Study) -> str | None:
    """What the release that stored the plan did wrong for this study, if anything."""
    model, recorded = study.model, (plan.followed, *plan.observables)
    if plan.fingerprint.contents is not None:
        return None
    if model.kernel_part.scales_of_terms.are_far_apart:
        return "lost the small terms of an energy beside its large ones"
    if _began_in_one_phase(plan, study):
        return "left out the phase that opposes a weak field"
    sites = model.observables_part.sites if "length" in recorded else None
    if sites is None or not sites.order_is_inferred:
        return None
    is_wrong = any(sites.alternates) or not sites.favours_no_value
    return "gave this rule a wrong length" if is_wrong else None
