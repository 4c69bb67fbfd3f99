"""A model is its class and its fields. This module finds a field by its name, and builds a model
again from them."""

import ast
import contextlib
import copy
import hashlib
import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from functools import cache, cached_property
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, PydanticUserError, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from kmc.errors import InputError

Built = TypeVar("Built", bound=BaseModel)
Anything = TypeVar("Anything")

# Members that a field may hide: a run needs none of them, or they are meant to be given.
_FREE_NAMES = {"kind", "table", "values", "moves", "after", "energy_of"}
_OPEN_TO_SUBCLASSES = {"kind", "model_config", "describe", "cautions", "model_copy", "copy"}


def is_built_in(cls: type) -> bool:
    """Whether the class is one of this package's, and not a user's."""
    return cls.__module__.startswith(("kmc.", "analysis."))


def are_equal(first: Any, second: Any) -> bool:
    """As ==, except that it takes arrays, and that NaN equals NaN."""
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return type(first) is type(second) and are_equal(first.tolist(), second.tolist())
    try:
        return bool(first == second) or repr(first) == repr(second)
    except ValueError:  # they hold arrays
        return repr(first) == repr(second)


def field_named(cls: type[BaseModel], key: str) -> str | None:
    """The field that a key means, by its name or its alias. Letter case counts only where it
    tells two fields apart."""
    names = {field.alias: name for name, field in cls.model_fields.items() if field.alias}
    names |= {name: name for name in cls.model_fields}
    if (key := key.strip()) in names:
        return names[key]
    matches = {name for spelling, name in names.items() if spelling.lower() == key.lower()}
    return matches.pop() if len(matches) == 1 else None


def replaced_by(cls: Any, key: str) -> tuple[str, ...]:
    """The fields that a value for this key stands in for."""
    return tuple(cls._replaces.get(field_named(cls, key), ()))


def check_of(field: FieldInfo) -> TypeAdapter[Any]:
    """What checks a value by the field's type and limits."""
    kind: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    return TypeAdapter(kind)


def require_free_names(cls: type[BaseModel]) -> None:
    """Refuses a user's field that has the name of a member of a built-in base. One of the two
    would hide the other."""
    if is_built_in(cls):
        return
    for base in filter(is_built_in, cls.__mro__):
        for name in sorted(cls.model_fields.keys() & vars(base).keys() - _FREE_NAMES - {"copy"}):
            raise InputError(
                f"{cls.__name__} cannot have a field named {name}, which its base class needs for "
                "itself; rename it"
            )


@cache
def _checks_of(built_in: type[BaseModel]) -> dict[str, TypeAdapter[Any]]:
    return {name: check_of(field) for name, field in built_in.model_fields.items()}


@cache
def checks_of_defaults(cls: type[BaseModel]) -> list[tuple[str, TypeAdapter[Any]]]:
    """For a user's class: what makes a float's default 2 into 2.0, as if it were given."""
    if is_built_in(cls):
        return []
    found = []
    for name, field in cls.model_fields.items():
        if isinstance(field.default, int | tuple | list | dict):
            with contextlib.suppress(PydanticUserError):  # a type that pydantic does not know
                found.append((name, check_of(field)))
    return found


def inherited_checks(cls: Any) -> Iterator[tuple[str, TypeAdapter[Any]]]:
    """For a user's class: the fields that it has from a built-in one, each with its check there."""
    if is_built_in(cls):
        return
    base = next(each for each in cls.__mro__ if is_built_in(each) and issubclass(each, BaseModel))
    if all(getattr(cls, name) is getattr(base, name) for name in cls._fields_read_by):
        yield from (each for each in _checks_of(base).items() if each[0] in cls.model_fields)


def without_caches(settings: Built, *, deep: bool = False) -> Built:
    """A copy that has forgotten its cached properties. A `deep` one shares nothing."""
    copied, cls = copy.copy(settings), type(settings)
    for name in vars(copied).keys() - cls.model_fields.keys():
        if isinstance(inspect.getattr_static(cls, name, None), cached_property):
            del vars(copied)[name]
    return copy.deepcopy(copied) if deep else copied


def as_it_stands(model: Anything) -> Anything:
    """The model itself if it cannot change. One that holds a list, say, may have changed since it
    cached its tables, and may change again, so it is copied."""
    if not isinstance(model, BaseModel) or is_built_in(type(model)):
        return model
    try:
        hash(tuple(value for _, value in model))
        if model.model_config.get("frozen") and not getattr(model, "_reads_outside", False):
            return model
    except TypeError:
        pass
    copied = without_caches(model)
    vars(copied).update(copy.deepcopy(dict(model)))
    return copied


def built(cls: type[Built], values: Mapping[str, Any]) -> Built:
    """cls(**values). Whatever a user's own constructor raises becomes a refusal."""
    try:
        return cls(**values)
    except InputError:
        raise
    except Exception as error:
        if is_built_in(cls):
            raise
        if _own_parameters(cls) is None:
            raise InputError(f"building {cls.__name__} raises {error!r}; mend the class") from error
        raise _unfit_constructor(cls, f"raises {error!r} when it is given its fields") from error


def _own_parameters(cls: type[BaseModel]) -> list[str] | None:
    """The named ones of a user's __init__; None if there is no such method."""
    if is_built_in(next(base for base in cls.__mro__ if "__init__" in vars(base))):
        return None
    _, *parameters = inspect.signature(cls.__init__).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def _unfit_constructor(cls: type, deed: str) -> InputError:
    return InputError(
        f"{cls.__name__} has its own __init__, which {deed}. Remove it, and declare each "
        "parameter as a field, as in J: float = 1.0"
    )


def _is_drawn_anew(field: FieldInfo) -> bool:
    """Whether its default may be another each time, as a random seed is."""
    return field.default_factory is not None and not field.default_factory_takes_validated_data


def rebuilt(settings: Built, changes: Mapping[str, Any], unset: tuple[str, ...] = ()) -> Built:
    """A fresh instance of its class, with the same fields but for the changes. Those that are
    `unset` go back to their defaults."""
    cls = type(settings)
    for name in (name for name in _own_parameters(cls) or () if not field_named(cls, name)):
        raise _unfit_constructor(cls, f"takes {name}. That is no field, so a copy would lose it")
    dropped = {field_named(cls, key) for key in (*changes, *unset)}
    for key in (key for key, value in changes.items() if value is not None):
        dropped.update(replaced_by(cls, key))
    kept = {
        name: getattr(settings, name)
        for name, field in cls.model_fields.items()
        if name not in dropped and (name in settings.model_fields_set or _is_drawn_anew(field))
    }
    found = built(cls, {**kept, **changes})
    for name, value in kept.items():
        if type(found) is cls and not are_equal(getattr(found, name), value):
            raise InputError(
                f"{cls.__name__} cannot be copied: given its own {name} = {value!r}, it holds "
                f"{getattr(found, name)!r}. Let the field keep what it is given, and convert that "
                "in a property"
            )
    return found


def redefined(model: object, *names: str) -> list[str]:
    """Those of the members that a user's subclass defines. Whatever has the built-in ones coded
    into it, as a kernel or a closed form may, must then stand aside."""
    owners = {name: c for c in reversed(type(model).__mro__) for name in names if name in vars(c)}
    return [name for name, owner in owners.items() if not is_built_in(owner)]


def require_own_names(model: object, base: type, parts: str, open_names: Iterable[str]) -> None:
    """Refuses a user's member that hides one of the base's, but for the `open_names`. `parts` says
    where the model belongs."""
    ours = filter(is_built_in, base.__mro__)
    members = {name for each in ours for name in vars(each) if name[0] != "_"}
    for name in redefined(model, *sorted(members - _OPEN_TO_SUBCLASSES - set(open_names)))[:1]:
        raise InputError(
            f"{type(model).__name__} has its own {name}, which kmc.{base.__name__} needs for "
            f"itself; rename it, and give the model in {parts}"
        )


# The fields of a user's model as JSON and TOML hold them, and back.
#
# A value is written plainly if its field reads that back as the same value: a list for a
# `tuple[int, ...]`, or "inf" for a `float`. Any other is written as Python spells it, in a table
# such as {"literal": "((0, 1), (1, 0))"}. Reading that runs no code.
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


# The keys of [model] that name files. A digest of the contents stands for them.
PATH_KEYS = ("states", "transitions", "folder", "bonds", "defects")
_BINARY_DIGITS = 30  # that are kept, since exp differs between CPUs in its last one


def rounded_bytes(numbers: ArrayLike) -> bytes:
    """The numbers as float64, without their last digits."""
    fraction, exponent = np.frexp(np.ravel(numbers))
    rounded = np.ldexp(np.rint(fraction * 2**_BINARY_DIGITS) + 0.0, exponent)
    return bytes(rounded.astype("<f8").tobytes())


def digest_of_contents(contents: Iterable[Any]) -> str:
    """A digest of arrays and plain values."""
    digest = hashlib.sha256()
    for each in contents:
        if isinstance(each, np.ndarray):
            digest.update(repr(each.shape).encode() + rounded_bytes(each.astype(float)))
        else:
            digest.update(repr(each).encode())
    return digest.hexdigest()[:32]
