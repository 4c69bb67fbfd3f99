"""The tables of a run file: reading them, and changing their settings."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from analysis.inputs.axes import Axes
from analysis.inputs.nested import split_key, with_entry
from analysis.inputs.sections import Output, ProtocolTable, Sampling
from analysis.inputs.temperatures import with_kelvin
from analysis.inputs.text import read_text
from analysis.inputs.units import Units
from kmc.errors import InputError
from kmc.fields import replaced_by
from kmc.settings import Settings

MAX_RUN_FILE_BYTES = 4_000_000
TABLES = ("model", "protocol", "ensemble", "output", "sweep", "units")
SECTIONS: dict[str, type[Settings]] = {
    "protocol": ProtocolTable,
    "ensemble": Sampling,
    "output": Output,
    "units": Units,
}

Table = Mapping[str, Any]


def _folded(table: Any, name: str) -> dict[str, Any]:
    """A copy with its keys in lower case."""
    folded: dict[str, Any] = {}
    for key, value in keys_of(table, name).items():
        if key.strip().lower() in folded:
            raise InputError(f"{name}.{key} is given twice; keep one")
        folded[key.strip().lower()] = value
    return folded


def parse_setting(setting: str) -> tuple[str, Any]:
    """TABLE.KEY=VALUE, where the value is TOML or else plain text."""
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set {setting} should read TABLE.KEY=VALUE, as in model.gamma=0.1")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text.strip()


def keys_of(table: Any, name: str) -> dict[str, Any]:
    """A copy of a table, with its keys as they are written."""
    if not isinstance(table, Mapping | None):
        raise InputError(f"{name} should be a table; write [{name}] above its keys")
    return {str(key): value for key, value in (table or {}).items()}


def changes_in(table: str, changes: Table) -> dict[str, Any]:
    """Those to one table, by what follows its name."""
    parts = ((dotted.strip().partition("."), value) for dotted, value in changes.items())
    return {key: value for (name, _, key), value in parts if name.lower() == table}


def changed_section(name: str, table: Any, changes: Table) -> dict[str, Any]:
    """Any table but the model's, with changes."""
    given, changed = keys_of(table, name), dict[str, Any]()
    for key, value in changes.items():
        drop = {key.lower()}
        if name == "sweep":  # a user's fields may differ by their letter case alone
            drop = {key} if key in given else {k for k in given if k.lower() == key.lower()}
        elif len(way := split_key(key)) > 1:
            whole = _folded(given | changed, name).get(own := way[0].lower())
            key, value, drop = own, with_entry(whole, way[1:], value, f"{name}.{key}"), {own}
            changed = {k: v for k, v in changed.items() if k.lower() != own}
        elif value is not None:
            drop.update(map(str.lower, replaced_by(SECTIONS[name], key)))
        given = {
            k: v for k, v in given.items() if (k if name == "sweep" else k.lower()) not in drop
        }
        if value is not None:
            changed[key] = value
    return given | changed


def read_tables(path: Path) -> dict[str, Any]:
    try:
        tables = tomllib.loads(read_text(path, MAX_RUN_FILE_BYTES)[0].replace("\u00a0", " "))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Write key = value with decimal points and "
            "straight quotes; kovacs init prints an example"
        ) from None
    tables = _folded(tables, path.name)
    if tables.get("sweep"):  # a setting that is swept need not be given twice
        swept = with_kelvin(keys_of(tables["sweep"], "sweep"), "sweep", has_units=True)
        for dotted, value in next(iter(Axes.of(swept))).items():
            table, key, *within = *split_key(dotted.lower()), ""
            if table != "protocol" or any(within):
                continue
            rivals = {key, *map(str.lower, replaced_by(ProtocolTable, key))}
            if not rivals & _folded(tables.get(table), table).keys():
                tables[table] = {**tables.get(table, {}), key: value}
    return tables
