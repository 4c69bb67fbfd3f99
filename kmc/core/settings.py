"""Immutable, validated parameters: the same rules and messages from Python and from run files."""

import contextlib
import copy
import difflib
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from kmc.core import fields
from kmc.errors import InputError


def not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it should be a number")
    return value


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(not_boolean), Field(ge=0)]
ANY_CASE = BeforeValidator(_word)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for an unknown word: its nearest match, or the choices."""
    listed = list(dict.fromkeys(choices))
    known = {choice.lower(): choice for choice in listed}
    if close := difflib.get_close_matches(word.lower(), known, n=1):
        return f"did you mean {known[close[0]]}?"
    return "use one of " + ", ".join(listed[:12]) + (", ..." if len(listed) > 12 else "")


class Settings(BaseModel):
    """One table of a run file. Keys may be in any letter case, unless that tells two apart."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, populate_by_name=True)
    table: ClassVar[str]
    kind: ClassVar[str]  # of a model
    # Setting a key on the left removes those that it stands in for.
    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # A subclass that defines one of these members anew gives the fields a meaning of its own.
    _fields_read_by: ClassVar[tuple[str, ...]] = ()
    # Keys of the disorder that a system is made with and keeps, so that no protocol can move them.
    _quenched: ClassVar[tuple[str, ...]] = ()
    # Whether it caches what its code reads outside the class, which may be edited between runs.
    _reads_outside: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Pydantic would take an inherited field's default from a base's member of its name."""
        super().__init_subclass__(**options)
        for name, field in getattr(cls, "__pydantic_fields__", {}).items():
            owners = (base for base in cls.__mro__ if name in vars(base))
            if fields.is_built_in(next(owners, cls)) and not fields.is_built_in(cls):
                setattr(cls, name, copy.copy(field))

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        fields.require_free_names(cls)

    def __init__(self, /, **given: Any) -> None:
        cls, values = type(self), dict[str, Any]()
        for key, value in given.items():
            name = fields.field_named(cls, key)
            if name is None:
                raise InputError(f"{cls.table}.{key} is unknown; {suggest(key, cls.model_fields)}")
            if name in values:
                raise InputError(f"{cls.table}.{name} is given twice; keep one")
            values[name] = value
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(self._explain(error.errors()[0])) from None

    @model_validator(mode="after")
    def _with_inherited_checks(self) -> Self:
        """Pydantic forgets the checks of a field that a subclass declares again, and it checks no
        default. The built-in code that reads the field relies on them all the same."""
        for name, check in fields.checks_of_defaults(type(self)):
            with contextlib.suppress(ValidationError):  # as for x: float = None
                if name not in self.model_fields_set:
                    vars(self)[name] = check.validate_python(getattr(self, name))
        for name, check in fields.inherited_checks(type(self)):
            try:
                checked = check.validate_python(getattr(self, name))
            except ValidationError as error:
                problem = error.errors()[0]
                where = {"loc": (name, *problem["loc"])}
                raise InputError(self._explain({**problem, **where})) from None
            if not fields.are_equal(checked, getattr(self, name)):
                vars(self)[name] = checked
        return self

    # Pydantic takes what a `cached_property` has stored for a field, in all of these.

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """A copy without what was cached. A model with changes is built and checked afresh."""
        copied = fields.without_caches(self, deep=deep)
        if update and type(self).table == "model":
            return fields.rebuilt(copied, update)
        return BaseModel.model_copy(copied, update=update)

    def copy(self, *, update: Any = None, deep: bool = False) -> Self:  # type: ignore[override]
        """Pydantic's older name for `model_copy`."""
        return self.model_copy(update=update, deep=deep)

    def __iter__(self) -> Iterator[tuple[str, Any]]:  # type: ignore[override]
        return ((name, getattr(self, name)) for name in type(self).model_fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Settings):
            return NotImplemented
        return BaseModel.__eq__(fields.without_caches(self), fields.without_caches(other))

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
