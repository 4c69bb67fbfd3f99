"""The fields of a user's model as JSON and TOML hold them, and back.

A value is written plainly if its field reads that back as the same value: a list for a
`tuple[int, ...]`, or "inf" for a `float`. Any other is written as Python spells it, in a table such
as {"literal": "((0, 1), (1, 0))"}. Reading that runs no code.
"""

import ast
import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from kmc.errors import InputError
from kmc.fields import are_equal, check_of, field_named, replaced_by

_LITERAL = "literal"
_REFUSED = object()


def _name_of(thing: Any) -> str:
    """For what no file can hold, such as a function."""
    return str(getattr(thing, "__qualname__", type(thing).__qualname__))


def plainly(value: Any) -> Any:
    """A copy that strict JSON can hold, with "inf", "-inf" and "nan" for those numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return plainly(value.tolist())
    if isinstance(value, Enum):
        return plainly(value.value)
    if isinstance(value, float):
        return value if math.isfinite(value) else repr(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(plainly(key)): plainly(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(plainly, value), key=repr)
    if isinstance(value, list | tuple | range):
        return list(map(plainly, value))
    return plainly(to_jsonable_python(value, fallback=_name_of))


class _WithInfinities(ast.NodeTransformer):
    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(float(node.id)) if node.id in ("inf", "nan") else node


def _evaluated(text: str) -> Any:
    try:
        return ast.literal_eval(_WithInfinities().visit(ast.parse(text.strip(), mode="eval")))
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError):
        return _REFUSED


def _checked(field: FieldInfo, given: Any) -> Any:
    try:
        return check_of(field).validate_python(given)
    except Exception:  # a user's type may raise anything
        return _REFUSED


def takes_none(cls: type[BaseModel], key: str) -> bool:
    """Whether None is a value of that field."""
    name = field_named(cls, key)
    return name is not None and _checked(cls.model_fields[name], None) is None


def takes_word(cls: type[BaseModel], key: str, word: str) -> bool:
    """Whether that field holds the word as text, and not as a number."""
    name = field_named(cls, key)
    return name is not None and isinstance(_checked(cls.model_fields[name], word), str)


def _is_literal(given: Any) -> bool:
    return isinstance(given, Mapping) and list(given) == [_LITERAL]


def _written(field: FieldInfo, value: Any) -> Any:
    plain = plainly(value)
    if plain is value or (not _is_literal(plain) and are_equal(_checked(field, plain), value)):
        return plain
    return {_LITERAL: repr(value)} if are_equal(_evaluated(repr(value)), value) else plain


def written_fields(settings: BaseModel) -> dict[str, Any]:
    """Every field, but for those that another stands in for."""
    cls = type(settings)
    unused = {key for name, v in settings if v is not None for key in replaced_by(cls, name)}
    return {
        name: _written(field, getattr(settings, name))
        for name, field in cls.model_fields.items()
        if name not in unused
    }


def written_value(cls: type[BaseModel], key: str, given: Any) -> Any:
    """What a table holds for a value that is given to a field, or to a part of one."""
    if (name := field_named(cls, key)) is None or _is_literal(given):
        return plainly(given)
    field = cls.model_fields[name]
    value = _checked(field, given)
    return plainly(given) if value is _REFUSED else _written(field, value)


def written_default(field: FieldInfo) -> Any:
    return _written(field, field.default)


def _holds_none(value: Any) -> bool:
    if isinstance(value, dict):
        value = list(value.values())
    return any(map(_holds_none, value)) if isinstance(value, list) else value is None


def for_toml(written: Any) -> Any:
    """TOML has no None, so a value that holds one becomes a literal."""
    return {_LITERAL: repr(written)} if _holds_none(written) else written


def read_value(cls: type[BaseModel], key: str, given: Any) -> Any:
    """What a table's entry stands for. "none" is None, unless the field takes that word."""
    if _is_literal(given):
        if (value := _evaluated(str(given[_LITERAL]))) is _REFUSED:
            raise InputError(
                f"model.{key}: {given[_LITERAL]!r} is no literal; write it as Python does, of "
                "numbers, text, None, tuples, lists, sets and dictionaries"
            )
        return value
    name = field_named(cls, key)
    says_none = isinstance(given, str) and given.strip().lower() == "none"
    if name and says_none and _checked(cls.model_fields[name], given) is _REFUSED:
        return None
    return given


def read_fields(cls: type[BaseModel], table: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that build the model which a table describes."""
    values = {}
    for key, given in table.items():
        value, field = read_value(cls, key, given), cls.model_fields.get(key)
        # Pydantic checks no default, so one such as `h: float = None` cannot be given as a value.
        is_default = field and not field.is_required() and are_equal(value, field.default)
        if not (field and is_default and not are_equal(_checked(field, value), value)):
            values[key] = value
    return values
