"""A study of validity in words: its limits, its verdict on the run, and the reason."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from analysis.inputs.study import Study
from analysis.log import percent, rough_count
from analysis.store.findings import unit_of
from analysis.studies.validity.result import (
    LARGEST_JUMP,
    LARGEST_RATIO,
    Term,
    ValiditySummary,
    own_jumps,
    reported_scale,
)
from analysis.theory.first_order import ACCURACY

LARGE_MISS = 2.0  # a miss by more than this factor is given as a factor
_DOMINANT = 2.0  # the factor by which one part must exceed the other to be called the cause
_EQUILIBRIA, _RATES = "the curvature of equilibrium", "the change of the rates"
SHAPE, WAIT = "The hump's shape", "The waiting time"


class Ruler(NamedTuple):
    """How jumps are written: as shares of T, or in the unit of the key that is the `control`."""

    control: str = ""
    unit: str = ""

    @classmethod
    def of(cls, control: str, energy: str) -> "Ruler":
        return cls(control, unit_of("X", energy, control))

    @classmethod
    def of_study(cls, study: Study) -> "Ruler":
        return cls.of(study.conditions.family.key, study.units.energy or "")

    def size(self, jump: float) -> str:
        """Such as "3%", or "0.12 eV"."""
        return f"{jump:.3g} {self.unit}".rstrip() if self.control else percent(jump)

    def of_what(self, jump: float) -> str:
        """Such as "3% of T", or "0.12 eV in epsilon"."""
        return f"{self.size(jump)} {f'in {self.control}' if self.control else 'of T'}"

    @property
    def reversed(self) -> str:
        """For jumps whose start lies below their end."""
        return "rising first" if self.control else "heating first"

    @property
    def that_are_reversed(self) -> str:
        return " that rise first" if self.control else " that heat first"


def factor(ratio: float) -> str:
    return f"{ratio:.2g}" if ratio < 10 else rough_count(ratio)


def miss_of(figure: str, *ratios: float) -> str:
    """A miss in words: "too short by 3%", or for an interval "too high by a factor of 30 to 40".
    The ratios are linear over true, and lie on one side of 1."""
    if ratios[0] < 0:
        return "of the wrong sign"
    words = {"t_w": ("short", "long"), "s_k": ("early", "late"), "K_max": ("low", "high")}
    factors = sorted(max(ratio, 1 / ratio) for ratio in ratios)
    if factors[-1] < LARGE_MISS:
        size = " to ".join(map(percent, sorted(abs(ratio - 1) for ratio in ratios)))
    else:
        size = "a factor of " + " to ".join(map(factor, factors))
    return f"too {words[figure][ratios[0] > 1]} by {size}"


def share_of_height(error: float) -> str:
    return f"{percent(error)} of its height" if error < 1 else f"{factor(error)} times its height"


class Judgement(NamedTuple):
    """The verdict on the hump's shape, or on the waiting time."""

    state: Literal["right", "wrong", "undecided"]
    sentence: str

    @classmethod
    def of(cls, subject: str, low: float, high: float, tolerance: float, miss: str) -> "Judgement":
        """Its error lies between `low` and `high`."""
        if high <= tolerance:
            return cls("right", f"{subject} is within the tolerance: it is {miss}.")
        if low > tolerance:
            return cls("wrong", f"{subject} is wrong: it is {miss}.")
        return cls("undecided", f"{subject} is undecided: it is {miss}.")


GIVEN_WAIT = Judgement("right", "The waiting time is given, so only the hump is compared.")


def on_the_run(study: Study, shape: Judgement, wait: Judgement) -> str:
    """It is called safe only if both are right."""
    states = {shape.state, wait.state}
    verdict = "is safe" if states == {"right"} else "is undecided"
    if "wrong" in states:
        verdict = "is not safe"
    above, below = map(Ruler.of_study(study).size, own_jumps(study))
    T = study.timeline.letter
    jumps = f"{T}0 and {T}1 lie {above} and {below} from {T}"
    return (
        f"Linear response {verdict} for this run, whose {jumps}. {shape.sentence} {wait.sentence}"
    )


def _setting(study: Study, tolerance: float) -> str:
    """How a sentence about limits begins."""
    jumps, ruler = study.jumps, Ruler.of_study(study)
    T = study.timeline.T[-1]
    held = [] if math.isnan(T) else [f"T = {T:g}{' K' if study.units.energy else ''}"]
    if ruler.control:
        held.append(f"{ruler.control} = {jumps.final:g} {ruler.unit}".rstrip())
    words = f"At {', '.join(held)}"
    if jumps.rises_first:
        words += f", {ruler.reversed},"
    words += f" and a tolerance of {percent(tolerance)}"
    if jumps.waiting_time is not None:
        words += ", with the wait of the Kovacs condition"
    return words


def solved_limits(
    study: Study, tolerance: float, any_pair: float | None, equal: float | None, t_w: float | None
) -> str:
    """The limit that holds for unequal jumps too comes first."""
    (a, b), ruler = own_jumps(study), Ruler.of_study(study)
    if any_pair and equal:
        shape = f"any two jumps up to {ruler.of_what(any_pair)} are safe for the hump's shape"
        if not 1 / LARGEST_RATIO <= a / b <= LARGEST_RATIO:
            shape += f", unless one is over {LARGEST_RATIO:,} times the other, as here"
        shape += "."
        if ruler.size(equal) != ruler.size(any_pair):
            shape += f" Only if they are equal may they go up to {ruler.size(equal)}."
    elif equal:
        shape = (
            f"equal jumps up to {ruler.of_what(equal)} are safe for the hump's shape. No limit was "
            "found for unequal ones, which may fail sooner."
        )
    else:
        shape = "no limit was found for the hump's shape."
    wait = f"equal jumps are safe up to {ruler.of_what(t_w)}" if t_w else "no limit was found"
    return f"{_setting(study, tolerance)}, {shape} For the waiting time, {wait}."


def simulated_limits(study: Study, tolerance: float, low: float, high: float) -> str:
    """The limit for equal jumps lies between those two shares of the control's scale."""
    clauses, ruler, scale = [], Ruler.of_study(study), reported_scale(study)
    if low > 0:
        clauses.append(f"are safe up to {ruler.of_what(scale * low)}")
    if high < LARGEST_JUMP:
        clauses.append(f"are not safe beyond {ruler.of_what(scale * high)}")
    reach = "equal jumps " + " and ".join(clauses) if clauses else "no limit was found"
    return (
        f"{_setting(study, tolerance)}, {reach} for the hump's shape. Only equal jumps were "
        "simulated for that limit: unequal ones, and the waiting time, may fail sooner."
    )


def _cause(term: Term, negligible: float) -> str | None:
    """A clause with {} where the figure's name goes."""
    if term.equilibria is None or term.rates is None:
        return None
    equilibria, rates = abs(term.equilibria), abs(term.rates)
    if max(equilibria, rates) < negligible:
        return "there is no error in {}"
    if equilibria > _DOMINANT * rates:
        return f"{_EQUILIBRIA} dominates the error in {{}}"
    if rates > _DOMINANT * equilibria:
        return f"{_RATES} dominates the error in {{}}"
    if term.equilibria * term.rates > 0:
        return f"{_EQUILIBRIA} and {_RATES} add up in {{}}"
    return f"{_EQUILIBRIA} and {_RATES} largely cancel in {{}}, by accident"


def _is_beyond_first_order(term: Term, ratio: float | None, tolerance: float) -> bool:
    """Whether the corrected figure still misses by more than the tolerance."""
    if term.total is None or ratio is None:
        return False
    return ratio < 0 or abs(term.total + math.log(ratio)) > math.log1p(tolerance)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def reason(study: Study, found: ValiditySummary) -> str:
    """Which part of the first-order term makes the error in each figure."""
    terms: Mapping[str, Term] = found.first_order or {}
    by_cause: dict[str, list[str]] = {}
    negligible = ACCURACY * max(own_jumps(study)) / reported_scale(study)
    for name, term in terms.items():
        is_given = name == "t_w" and study.jumps.waiting_time is not None
        if not is_given and (cause := _cause(term, negligible)):
            by_cause.setdefault(cause, []).append(name)
    if not by_cause:
        return ""
    clauses = [cause.format(_listed(names)) for cause, names in by_cause.items()]
    text = f"To first order, {'; '.join(clauses)}."
    beyond = [
        name
        for name, term in terms.items()
        if _is_beyond_first_order(term, found.ratios.get(name), found.tolerance)
    ]
    if beyond:
        text += f" These jumps are too large for first order to correct {_listed(beyond)}."
    return text
