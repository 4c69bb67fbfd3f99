"""Where K* is 0: in equilibrium at T, at a number, or at the end of the wait."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Literal

from kmc.errors import InputError, NeverCrosses
from kmc.history import LONGEST

_USE_THE_WAIT = 'use baseline = "wait" with a protocol.waiting_time'


@dataclass(frozen=True)
class Baseline:
    """The equilibrium at T, which is the default. Refusals take the followed quantity's name,
    and the letter T or X of the control."""

    # Whether the system may go on aging, so that K* passes through zero and away. The hump is then
    # the highest point before that, and nothing may assume that it returns to zero.
    ages: ClassVar[bool] = False
    is_end_of_wait: ClassVar[bool] = False
    why_no_linear_response: ClassVar[str | None] = None

    @property
    def value(self) -> float | None:
        """The number, if the user gave one."""
        return None

    @property
    def setting(self) -> float | Literal["wait"] | None:
        """The value of protocol.baseline that gives this baseline."""
        return self.value

    def description(self, T: str) -> str:
        return f"equilibrium at {T}"

    def require_fit(self, waiting_time: float | None) -> None:
        """Refuses a wait that does not go with it."""

    def without_scale(self, name: str, T: str) -> NeverCrosses:
        """The refusal where simulation cannot tell the start from it."""
        return NeverCrosses(
            f"simulation cannot tell the equilibrium {name} at protocol.{T}0 from that at {T}; "
            "move them apart, or use protocol.stages"
        )

    def never_reached(self, name: str, T: str) -> NeverCrosses:
        """The refusal where the exact mean does not get there in the wait."""
        return NeverCrosses(
            f"at protocol.{T}1 the mean {name} never reaches its equilibrium value at "
            f"protocol.{T}, or not within a time that float64 can hold; change {T}1, or give "
            "protocol.waiting_time"
        )


@dataclass(frozen=True)
class _OutOfEquilibrium(Baseline):
    ages = True
    why_no_linear_response = "linear response is about equilibrium, and protocol.baseline is not"
    _remedy: ClassVar[str]

    def without_scale(self, name: str, T: str) -> NeverCrosses:
        return NeverCrosses(
            f"the {name} starts where protocol.baseline is, as far as simulation can tell, so K* "
            f"has no scale; {self._remedy}"
        )


@dataclass(frozen=True)
class _AtANumber(_OutOfEquilibrium):
    number: float
    _remedy = "move the baseline"

    @property
    def value(self) -> float:
        return self.number

    def description(self, T: str) -> str:
        return f"the baseline of {self.number:g}"

    def require_fit(self, waiting_time: float | None) -> None:
        if waiting_time is not None:
            raise InputError(
                "protocol.baseline and protocol.waiting_time would both end the wait; remove one, "
                'or use baseline = "wait"'
            )

    def never_reached(self, name: str, T: str) -> NeverCrosses:
        return NeverCrosses(
            f"at protocol.{T}1 the mean {name} never reaches protocol.baseline; give one nearer "
            f"to its start, or {_USE_THE_WAIT}"
        )


@dataclass(frozen=True)
class _EndOfWait(_OutOfEquilibrium):
    is_end_of_wait = True
    _remedy = "lengthen protocol.waiting_time"

    @property
    def setting(self) -> Literal["wait"]:
        return "wait"

    def description(self, T: str) -> str:
        return "its value at the end of the wait"

    def require_fit(self, waiting_time: float | None) -> None:
        if not waiting_time:
            raise InputError(
                'protocol.baseline = "wait" measures from the end of a given wait; add a '
                "protocol.waiting_time above 0"
            )


EQUILIBRIUM = Baseline()


def baseline_of(given: Any) -> Baseline:
    """The one that protocol.baseline names."""
    word = given.strip().lower() if isinstance(given, str) else None
    if given is None or word == "equilibrium":
        return EQUILIBRIUM
    if word == "wait":
        return _EndOfWait()
    if isinstance(given, Real) and not isinstance(given, bool) and abs(float(given)) <= LONGEST:
        return _AtANumber(float(given))
    raise InputError(
        f'protocol.baseline = {given!r} is not allowed: it should be a number, "wait" or '
        '"equilibrium"'
    )


def same_in_both(name: str, T: str) -> NeverCrosses:
    return NeverCrosses(
        f"the equilibrium {name} is the same at protocol.{T}0 and protocol.{T} as far as float64 "
        "can tell, so K* has no scale; move them apart, or use protocol.stages"
    )
