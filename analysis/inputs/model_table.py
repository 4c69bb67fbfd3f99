"""From the [model] table to a model, and from changes of that table to another.

A built-in kind has conveniences, such as paths that are relative to the run file. A user's class
has none of them: each key is one of its fields, and nothing more.
"""

import inspect
import math
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from pydantic import PydanticUserError

from analysis.inputs.bonds import LATTICE_KEYS, BondFiles
from analysis.inputs.files import DefectFiles, LandscapeFiles, ModelFiles, NetworkFiles
from analysis.inputs.run_file import split_key, with_entry
from analysis.inputs.table import read_text
from kmc.core.fields import (
    PATH_KEYS,
    built,
    field_named,
    is_built_in,
    read_fields,
    read_value,
    rebuilt,
    replaced_by,
    takes_none,
)
from kmc.core.model import Model, kind_of
from kmc.core.own import last_line_in
from kmc.core.settings import Settings, suggest
from kmc.errors import InputError
from kmc.models.rules.constrained import East, FredricksonAndersen
from kmc.models.rules.plaquette import Plaquette
from kmc.models.rules.potts import Potts
from kmc.models.spins.glass import SpinGlass
from kmc.models.spins.ising import Ising
from kmc.models.trap import Trap
from kmc.models.two_level.defects import REPLACED_KEYS
from kmc.models.two_level.tls import TLS

Kind = TypeVar("Kind", bound=type[Settings])

KINDS: dict[str, type[Settings]] = {}
# The temperatures that `kovacs init` suggests.
EXAMPLES: dict[str, dict[str, float]] = {}


def register_model(model: Kind, *, T0: float = 2.0, T1: float = 0.7, T: float = 1.2) -> Kind:
    """Let run files name a model class by its `kind`. Its fields become the keys of [model]."""
    name = kind_of(model).strip().lower()
    KINDS[name], EXAMPLES[name] = model, {"T0": T0, "T1": T1, "T": T}
    return model


def kind_named(name: Any) -> type[Settings]:
    if (kind := KINDS.get(str(name).strip().lower())) is None:
        remedy = suggest(str(name), KINDS)
        if not remedy.endswith("?"):
            remedy += "."
        raise InputError(
            f"model.kind = {name!r} is unknown; {remedy} For a model of your own, "
            "give its file with --models, or call analysis.register_model"
        )
    return kind


register_model(TLS)
register_model(NetworkFiles)
register_model(LandscapeFiles, T0=2.0, T1=0.5, T=1.0)
register_model(Ising, T0=4.0, T1=1.0, T=1.5)
register_model(East, T0=2.0, T1=0.4, T=0.7)
register_model(FredricksonAndersen, T0=2.0, T1=0.4, T=0.7)
register_model(SpinGlass, T0=math.inf, T1=1.0, T=1.6)
register_model(Trap)
register_model(Plaquette, T0=math.inf, T1=0.7, T=1.2)
register_model(Potts, T0=math.inf, T1=0.8, T=1.3)
BUILT_IN = tuple(KINDS)


_MAX_BYTES = 4_000_000
_numbers = count(1)
# In what pydantic says of an attribute that has no annotation.
_UNTYPED = re.compile(
    r"non-annotated attribute was detected: `(?P<new>\w+)"
    r"|Field '(?P<inherited>\w+)' (defined on a base class was overridden|requires a type)"
)


@contextmanager
def _as_if_imported(module: ModuleType, folder: Path) -> Iterator[None]:
    """Its neighbours can be imported, also later from inside its methods. Afterwards its own name
    is unknown again, so that its classes travel to Dask workers whole, and not as names."""
    sys.modules[module.__name__] = module
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        yield
    finally:
        del sys.modules[module.__name__]


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, PydanticUserError) and (found := _UNTYPED.search(error.message)):
        name = found["new"] or found["inherited"]
        return (
            f"the class sets {name} without a type. Give it one to make it a field, as in "
            f"{name}: float = 1.0; a constant is written {name}: ClassVar = ..."
        )
    return f"it raises {error!r}"


def _failure(path: Path, error: BaseException) -> InputError:
    if isinstance(error, SyntaxError) and error.filename == str(path):
        line, cause = error.lineno, f"it is not valid Python: {error.msg}"
    else:
        line, cause = last_line_in(str(path), error), _cause(error)
    return InputError(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")


def _models_defined_in(path: Path) -> list[type[Model]]:
    text, module = read_text(path, _MAX_BYTES)[0], ModuleType(f"kovacs_models_{next(_numbers)}")
    module.__file__ = str(path)
    with _as_if_imported(module, path.resolve().parent):
        try:
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
            found = [
                each
                for each in dict.fromkeys(filter(inspect.isclass, vars(module).values()))
                if issubclass(each, Model) and each.__module__ == module.__name__
            ]
            for model in found:  # its annotations may need the module's names
                if issubclass(model, Settings):
                    model.model_rebuild()
        except (Exception, SystemExit) as error:
            raise _failure(path, error) from error
    return [model for model in found if "kind" in vars(model)]


def register_models_in(path: Path) -> None:
    """Every model that the file defines with a `kind` of its own."""
    if not (models := _models_defined_in(path)):
        raise InputError(
            f"{path} defines no model; write a subclass of kmc.Lattice or kmc.Process there, or "
            'of kmc.Settings and kmc.Chain with a kind = "name"'
        )
    seen = dict.fromkeys(BUILT_IN, "a built-in model")
    for model in models:
        name, kind = model.__name__, str(model.kind).strip().lower()
        if not issubclass(model, Settings):
            raise InputError(
                f"{path}: a run file needs fields to set; write class {name}(kmc.Settings, ...), "
                "with its parameters as fields and no __init__"
            )
        if (other := seen.setdefault(kind, name)) != name:
            raise InputError(f'{path}: {name} has the kind "{kind}", as {other} does; rename it')
        if KINDS.get(kind) is not model:  # the file may have done so, with its own temperatures
            register_model(model)


# The key by which a kind is given a file, and the keys that the file stands in for.
_FILE_KEYS: dict[type, dict[str, tuple[str, ...]]] = {
    SpinGlass: {"bonds": LATTICE_KEYS},
    TLS: {"defects": REPLACED_KEYS},
}

Table = Mapping[str, Any]


def _is_kind(key: str) -> bool:
    return key.strip().lower() == "kind"


def kind_in(table: Table) -> str:
    """The kind that a table names, which by default is the two-level system."""
    kinds = [value for key, value in table.items() if _is_kind(key)]
    if len(kinds) > 1:
        raise InputError("model.kind is given twice; keep one")
    return str(kinds[0] if kinds and kinds[0] else "tls").strip().lower()


def _key_of(cls: type[Settings], key: str) -> str:
    """One spelling for all those that mean the same key."""
    return field_named(cls, key) or key.strip().lower()


def source_of(table: Table) -> Model | ModelFiles:
    """The model that a table describes, or else the settings that name its files."""
    cls = kind_named(kind_in(table))
    values = {key: value for key, value in table.items() if not _is_kind(key)}
    if is_built_in(cls):
        values = {k: str(v) if isinstance(v, PathLike) else v for k, v in values.items()}
        keys = {_key_of(cls, key): value for key, value in values.items()}
        if cls is SpinGlass and "bonds" in keys:
            for key in (key for key in LATTICE_KEYS if key in keys):
                raise InputError(f"model.bonds replaces the lattice, so remove model.{key}")
            return BondFiles(**values)
        if cls is TLS and isinstance(keys.get("defects"), str):
            return DefectFiles(**values)
    source = built(cls, values if is_built_in(cls) else read_fields(cls, values))
    assert isinstance(source, Model | ModelFiles)
    return source


def _is_removal(cls: type[Settings], key: str, value: Any) -> bool:
    """Whether the value removes a setting. None does, unless it is a value of a user's field."""
    return value is None and (is_built_in(cls) or not takes_none(cls, key))


def changed_model(model: Settings, changes: Table) -> Settings:
    """A model of a user's class with changes, which are given as KEY or KEY.WAY."""
    cls, values = type(model), dict[str, Any]()
    for dotted, value in changes.items():
        key, *way = split_key(dotted)
        if way and (key := _key_of(cls, key)) in cls.model_fields:
            whole = values.get(key, getattr(model, key))
            values[key] = with_entry(whole, way, value, f"model.{dotted}")
        elif not _is_kind(key):
            values[field_named(cls, key) or key] = read_value(cls, key, value)
    removed = tuple(key for key, value in values.items() if _is_removal(cls, key, value))
    return rebuilt(model, {k: v for k, v in values.items() if k not in removed}, removed)


def _with_whole_paths(table: Table, changed: Table, folder: Path) -> dict[str, Any]:
    found = dict(table)
    for key, value in table.items():
        if key.strip().lower() in PATH_KEYS and isinstance(value, str | PathLike):
            beside = folder / Path(str(value).replace("\\", "/")).expanduser()
            # A path typed on the command line may also be meant from where one stands.
            typed_here = key in changed and not beside.exists()
            found[key] = str((Path(value) if typed_here else beside).resolve())
    return found


def new_kind(table: Table, changes: Table) -> str | None:
    """The kind that the changes give the table, if it is another one."""
    if any(map(_is_kind, changes)) and kind_in(changes) != kind_in(table):
        return kind_in(changes)
    return None


def changed_table(table: Table, changes: Table, folder: Path) -> tuple[dict[str, Any], list[str]]:
    """The table with changes as for `changed_model`, and a warning of any keys that a new kind
    does not have. Paths in it are relative to the `folder`."""
    given, changed, warnings = dict(table), dict[str, Any](), []
    kind = new_kind(table, changes)
    cls = kind_named(kind or kind_in(table))
    if kind and (dropped := [k for k in given if not (_is_kind(k) or field_named(cls, k))]):
        given = {key: value for key, value in given.items() if key not in dropped}
        names = ", ".join(f"model.{key}" for key in dropped)
        warnings.append(f'Dropped {names}, which kind = "{kind}" does not have.')

    for dotted, value in changes.items():
        key, *way = split_key(dotted)
        name = _key_of(cls, key)
        if way:
            whole = {_key_of(cls, k): v for k, v in (given | changed).items()}.get(name)
            value = with_entry(whole, way, value, f"model.{dotted}")
        drop = {name}
        if value is not None and not way:
            drop.update(replaced_by(cls, name), _FILE_KEYS.get(cls, {}).get(name, ()))
        given = {k: v for k, v in given.items() if _key_of(cls, k) not in drop}
        if way:
            changed = {k: v for k, v in changed.items() if _key_of(cls, k) != name}
        if not _is_removal(cls, key, value):
            changed[key] = value
    whole = given | changed
    return _with_whole_paths(whole, changed, folder) if is_built_in(cls) else whole, warnings
