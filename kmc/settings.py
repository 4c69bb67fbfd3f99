"""Immutable, validated parameters: the same rules and messages from Python and from run files."""

import difflib
import math
import reprlib
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
)

from kmc.errors import InputError


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0)]
ANY_CASE = BeforeValidator(_word)

# These stand in for T = 0 and T = ∞, so that every formula takes its limit without dividing by 0.
ZERO, INFINITE = 1e-150, 1e150


def stand_in(T: float) -> float:
    return ZERO if T == 0 else INFINITE if math.inf == T else T


def as_given(T: float) -> float:
    return 0.0 if T == ZERO else math.inf if T == INFINITE else T


def _temperature(T: float) -> float:
    if stand_in(T) not in (ZERO, INFINITE) and not 1e-100 <= T <= 1e100:
        raise ValueError("it should be 0, inf, or positive (from 1e-100 to 1e100)")
    return stand_in(T)


def _written(T: float) -> float | str:
    """Strict JSON has no infinity."""
    return "inf" if T == INFINITE else as_given(T)


Temperature = Annotated[
    float, BeforeValidator(_not_boolean), AfterValidator(_temperature), PlainSerializer(_written)
]


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: its nearest match, or the choices."""
    known = {choice.lower(): choice for choice in choices}
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {known[close[0]]}?"
    listed = list(known.values())
    return "use one of " + ", ".join(listed[:12]) + (", ..." if len(listed) > 12 else "")


class Settings(BaseModel):
    """One table of a run file. Keys may be in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    table: ClassVar[str]

    def __init__(self, /, **given: Any) -> None:
        fields = {name.lower(): name for name in type(self).model_fields}
        values: dict[str, Any] = {}
        for key, value in given.items():
            name = fields.get(key.strip().lower())
            if name is None:
                raise InputError(f"{self.table}.{key} is unknown; {suggest(key, fields.values())}")
            if name in values:
                raise InputError(f"{self.table}.{name} is given twice; keep one")
            values[name] = value
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(self._explain(error.errors()[0])) from None

    @classmethod
    def _explain(cls, problem: Any) -> str:
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            return str(cause)
        path = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
        key = cls.table + "".join(path)
        if problem["type"] == "missing":
            return f"{key} is missing; add it"
        rule = str(cause or problem["msg"]).replace("Input should", "it should")
        rule = rule.replace("Tuple", "it").replace("tuple", "list").replace(" after validation", "")
        if problem["type"] == "greater_than_equal" and 0 < problem["ctx"]["ge"] < 1:
            rule = f"it should be positive (at least {problem['ctx']['ge']:g})"
        elif problem["type"] == "less_than_equal":
            rule = f"it should be at most {problem['ctx']['le']:g}"
        return f"{key} = {reprlib.repr(problem['input'])} is not allowed: {rule}"
