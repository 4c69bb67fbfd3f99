"""From the [model] table to a model, and from changes of that table to another.

A built-in kind has conveniences, such as paths that are relative to the run file. A user's class
has none of them: each key is one of its fields, and nothing more.
"""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from analysis.inputs.bonds import LATTICE_KEYS, BondFiles
from analysis.inputs.defects import DefectFiles
from analysis.inputs.files import ModelFiles
from analysis.inputs.kinds import kind_named
from analysis.inputs.nested import split_key, with_entry
from kmc.errors import InputError
from kmc.fields import built, field_named, is_built_in, rebuilt, replaced_by
from kmc.models.base import Model
from kmc.models.spins.glass import SpinGlass
from kmc.models.two_level.defects import REPLACED_KEYS
from kmc.models.two_level.listed import TLS
from kmc.settings import Settings
from kmc.written import read_fields, read_value, takes_none

PATH_KEYS = ("states", "transitions", "folder", "bonds", "defects")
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
