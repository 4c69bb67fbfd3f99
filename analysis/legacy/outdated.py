"""Old plans that cannot be resumed as they stand: those that a release got wrong, and those that
lack an error."""

import math
from dataclasses import replace

from analysis.experiment.pilots.equilibrium import allowance_after
from analysis.experiment.pilots.runner import PilotRunner
from analysis.inputs.study import Study
from analysis.records.plan import Bracketed, Plan
from kmc.errors import InputError


def _began_in_one_phase(plan: Plan, study: Study) -> bool:
    """Whether its start was prepared from the ground state, in a field too weak for that."""
    has_field = plan.provenance.settings["model"].get("field")
    if plan.history.T0 is None or not (plan.burn_in and has_field):
        return False
    T0 = study.control.for_the_model(plan.history.T0)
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


def with_tested_equilibria(plan: Plan, study: Study, runner: PilotRunner) -> Plan:
    """A plan of format 2 holds times for its simulated equilibria, but no error for them."""
    has_tail = isinstance(plan.hump, Bracketed) and plan.hump.tail
    if plan.equilibrium_error or not (plan.burn_in or has_tail):
        return plan
    history, errors = plan.history.for_the_model(study.control), []
    if plan.burn_in and history.T0 is not None:
        errors.append(allowance_after(study, runner, history.T0, plan.burn_in, as_start=True))
    if has_tail:
        last = history.stages[-1]
        errors.append(allowance_after(study, runner, last.T, last.duration, as_start=False))
    return replace(plan, equilibrium_error=math.hypot(*errors))
