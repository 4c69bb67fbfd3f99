"""Equilibrium where it cannot be drawn directly: simulate, and test that it has been reached.

The time that it is given grows until the two sides of a bracket agree. What the test leaves open
counts in the run's errors.
"""

import math
from typing import NamedTuple

from analysis.experiment.experiment import Experiment
from analysis.experiment.pilots.bracket import CLEAR, Bracket, Look, ThermalBracket
from analysis.experiment.pilots.constants import GROWTH
from analysis.experiment.pilots.own_start import FURTHER, OwnBracket
from analysis.experiment.pilots.runner import PilotRunner
from kmc.core.conditions import Condition
from kmc.core.history import INITIAL
from kmc.core.quantities import Quantities
from kmc.errors import InputError
from kmc.kernels.call import ZERO

# The search triples the time until the two sides agree. Times are in attempts of one site.
_FIRST = 10.0
_LONGEST = 3e4  # some seconds for a lattice of a thousand spins
_LONGEST_WITH_PATIENCE, _PATIENT_SECONDS = 1e7, 600  # where ensemble.max_seconds allows so many
_JUDGED = 1 / 40  # of the longest time: from here on, a trend that will not arrive ends the search
_ROUGH = 1 / 32  # of a full look, which is enough to see most differences

_ORDER = "magnetisation"


def _remedy(experiment: Experiment, as_start: bool) -> str:
    if as_start and experiment.family.has_own_start:
        return f'begin protocol.stages with start = "{INITIAL}", which does not settle'
    if as_start:
        return "start from T0 = inf, with protocol.stages if it is to age first"
    return (
        'measure the hump from protocol.baseline: a number, or "wait" with a '
        "protocol.waiting_time. protocol.stages can follow the aging too"
    )


def _where(experiment: Experiment, held: Condition, as_start: bool) -> str:
    if held.family.key:
        return experiment.words_for(held)
    return f"protocol.{'T0' if as_start else 'T'} = {experiment.shown(held.T):g}"


class Equilibrium(NamedTuple):
    time: float  # at a quarter of which it could no longer be told from equilibrium
    value: float  # of the followed quantity
    error: float
    systematic_error: float  # as a standard error: how far from the true one it may still be
    tested_until: float = math.inf  # the longest time in which no change was seen


def _may_yet_arrive(look: Look, before: float, steps_left: float) -> bool:
    """Whether its difference would vanish in the noise, were it to fall at each step by the factor
    that it has just fallen by."""
    factor = min(look.clear_difference / before, 1)
    return bool(look.clear_difference * factor**steps_left <= CLEAR * look.resolution)


def _slow_order(experiment: Experiment, held: Condition) -> Quantities | None:
    """The magnetisation, if a start at T has to be tested in that too. Two phases may have nearly
    one energy, and then only their order shows whether each has its due weight. Where a model
    favours no value, symmetry sees to that. The order shows in what is measured, and in the energy
    once a key has moved."""
    model, T, shows = held.model, held.T, experiment.quantities.measures or experiment.family.key
    if not shows or (sites := model.observables_part.sites) is None:
        return None
    if sites.favours_no_value or model.equilibrium_part.orders_at(T):
        return None
    if experiment.followed.names == (_ORDER,):
        return None
    return Quantities.of(held.family, _ORDER).only_followed


def equilibrate(
    experiment: Experiment,
    runner: PilotRunner,
    held: Condition,
    *,
    as_start: bool,
    effort: float = 1,
) -> Equilibrium:
    """The equilibrium there, or a refusal. A model's own start
    is tested with that share of the usual `effort`."""
    if experiment.followed.event_size == math.inf:
        raise InputError(
            f"the equilibrium at {_where(experiment, held, as_start)} is not known, and simulation "
            "cannot test it while the model gives no size of an event; "
            f"{_remedy(experiment, as_start)}"
        )
    if experiment.family.has_own_start:
        return _search(
            experiment, OwnBracket(experiment, runner, held, as_start), as_start, effort=effort
        )
    if held.T == ZERO:
        raise _out_of_reach(experiment, held, as_start)
    bracket = ThermalBracket(experiment, runner, held, as_start, experiment.quantities.of_one_state)
    found = _search(experiment, bracket, as_start)
    if as_start and (order := _slow_order(experiment, held)):
        bracket = ThermalBracket(experiment, runner, held, as_start, order)
        return found._replace(time=_search(experiment, bracket, as_start, found.time).time)
    return found


def _out_of_reach(
    experiment: Experiment, held: Condition, as_start: bool, evidence: str = ""
) -> InputError:
    easier = (
        "Raise that temperature" if experiment.timeline.T0 >= 0 else f"Change {held.family.key}"
    )
    where = _where(experiment, held, as_start)
    return InputError(
        f"equilibrium at {where} is out of this model's reach{evidence}. {easier}, or "
        f"{_remedy(experiment, as_start)}"
    )


def _search(
    experiment: Experiment,
    bracket: Bracket,
    as_start: bool,
    least_time: float = 0.0,
    effort: float = 1,
) -> Equilibrium:
    """Lengthens the time until the bracket's quantity no longer depends on its past."""
    is_patient = (experiment.ensemble.max_seconds or 0) >= _PATIENT_SECONDS
    longest = bracket.slow_attempt * (_LONGEST_WITH_PATIENCE if is_patient else _LONGEST)
    time, difference, evidence = max(_FIRST * bracket.attempt, least_time), math.inf, ""
    margin = 1.0
    while time <= longest:
        look = bracket.look(time, _ROUGH)
        if not (look.clear_difference or look.restless):
            look = bracket.look(time, effort)
        if look.restless and not look.clear_difference:
            evidence = (
                f": after a time of {time:.3g}, its {look.restless} still depends on its past. If "
                "that never settles, as a count of events does not, leave it out of "
                "output.observables"
            )
            time, difference = time * GROWTH, math.inf
            continue
        if not look.clear_difference:
            later, differs = bracket.further(time)
            if not differs:
                return Equilibrium(
                    margin * time, look.energy, look.error, look.systematic_error, later
                )
            evidence = f": it still changes between the times {time:.3g} and {later:.3g}"
            # Only a rough pilot sees that change, so it is given longer than that pilot asks for.
            time, difference, margin = max(time * GROWTH, later / FURTHER), math.inf, GROWTH
            continue
        evidence = (
            f": after a time of {time:.3g}, its {bracket.quantity} depends on its past by "
            f"{look.clear_difference:.1e}"
        )
        steps_left = math.log(longest / time, GROWTH)
        if time >= _JUDGED * longest and not _may_yet_arrive(look, difference, steps_left):
            break
        time, difference = time * GROWTH, look.clear_difference

    refusal = _out_of_reach(experiment, bracket.held, as_start, evidence)
    if evidence and not is_patient:
        patience = (
            f"With ensemble.max_seconds of {_PATIENT_SECONDS} or more, it is sought for longer"
        )
        raise InputError(f"{refusal}. {patience}")
    raise refusal
