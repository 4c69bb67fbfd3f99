"""A model is its class and its fields. This module finds a field by its name, and builds a model
again from them."""

import contextlib
import copy
import inspect
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, cached_property
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, PydanticUserError, TypeAdapter
from pydantic.fields import FieldInfo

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
