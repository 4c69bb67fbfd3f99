"""The tables of a run file: reading them, and changing their settings."""

import itertools
import math
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, Field

from analysis.inputs.sections import ProtocolTable
from analysis.inputs.table import read_text
from analysis.inputs.units import Units, with_kelvin
from kmc.core.fields import replaced_by
from kmc.core.settings import ANY_CASE, Number, Settings, Whole
from kmc.errors import InputError
from kmc.sampling.settings import Output, Sampling

_RIVALS = {"rate": "duration", "duration": "rate"}  # a stage has one of them


def split_key(dotted: str) -> list[str]:
    """The table, the key, and the way into its value. Both [2] and .2 mean the second entry."""
    return [part.strip() for part in re.sub(r"\[\s*(-?\d+)\s*\]", r".\1", dotted).split(".")]


def _index(entries: Any, step: str, dotted: str) -> int:
    if not (step.isdecimal() and 1 <= int(step) <= len(entries)):
        raise InputError(
            f"{dotted}: there is no entry {step}; entries count from 1 to {len(entries)}, as in "
            "protocol.stages[1].T"
        )
    return int(step) - 1


def _key_in(table: Mapping[Any, Any], step: str) -> Any:
    """The table's own key for a step. Letter case counts only where it tells two keys apart."""
    for spell in (str, lambda key: str(key).lower()):
        if len(matches := [key for key in table if spell(key) == spell(step)]) == 1:
            return matches[0]
    return step


def with_entry(whole: Any, way: list[str], value: Any, dotted: str) -> Any:
    """A copy of `whole` that has the value at the end of the way. None removes what is there."""
    if not way:
        return value
    step, *rest = way
    if isinstance(whole, list | tuple):
        entries, index = list(whole), _index(whole, step, dotted)
        entries[index] = with_entry(entries[index], rest, value, dotted)
        if entries[index] is None:
            del entries[index]
        return tuple(entries) if isinstance(whole, tuple) else entries
    if not isinstance(whole, Mapping | BaseModel):
        raise InputError(f"{dotted}: there is no list or table to look into; set the whole of it")
    table = dict(whole)
    key = _key_in(table, step)
    table[key] = with_entry(table.get(key), rest, value, dotted)
    if table[key] is None:
        del table[key]
    elif dotted.strip().lower().startswith("protocol.") and step.lower() in _RIVALS:
        table.pop(_key_in(table, _RIVALS[step.lower()]), None)
    return table


MAX_SWEEP_POINTS = 10_000


class _Range(Settings):
    table: ClassVar[str] = "range"
    start: Number
    to: Number
    points: Whole = Field(ge=2, le=MAX_SWEEP_POINTS)
    scale: Annotated[Literal["linear", "log"], ANY_CASE] = "linear"


def _geometric(start: float, end: float, points: int) -> list[float]:
    """Worked out in decimal, since NumPy's powers differ between CPUs in their last bit."""
    ratio = (Decimal(end) / Decimal(start)) ** (Decimal(1) / (points - 1))
    return [float(Decimal(start) * ratio**step) for step in range(points)]


def _values(key: str, given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        try:
            span = _Range(**{"start" if k.lower() == "from" else k: v for k, v in given.items()})
        except InputError as error:
            cause = str(error).replace("start", "from").removeprefix("range")
            raise InputError(
                f"sweep.{key}{cause}. A range has from, to, points and scale"
            ) from None
        if span.scale == "log" and min(span.start, span.to) <= 0:
            raise InputError(f"sweep.{key}: a logarithmic range needs positive ends")
        spaced = _geometric if span.scale == "log" else np.linspace
        # Rounding lets 10, 100, 1000 be the whole numbers that a size has to be.
        return [float(f"{value:.14g}") for value in spaced(span.start, span.to, span.points)]
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple | range) or not len(given):
        raise InputError(f"sweep.{key} should be a list, or {{ from = 1, to = 2, points = 5 }}")
    return list(given)


def _settings(key: str, given: Any) -> dict[str, list[Any]]:
    """TOML nests an unquoted model.gamma."""
    if isinstance(given, Mapping):
        nested = all(isinstance(inner, Mapping | list) for inner in given.values())
        if "." not in key or (given and nested):
            parts = (_settings(f"{key}.{name}", inner) for name, inner in given.items())
            return {name: values for part in parts for name, values in part.items()}
    return {key: _values(key, given)}


@dataclass(frozen=True)
class Axes:
    values: dict[str, list[Any]]  # by TABLE.KEY
    in_step: bool

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "Axes":
        values: dict[str, list[Any]] = {}
        mode = "grid"
        for key, given in table.items():
            if key.lower() == "mode":
                mode = str(given).lower()
            else:
                values |= _settings(key, given)
        if mode not in ("grid", "step"):
            raise InputError(f'sweep.mode = {mode!r} is unknown; use "grid" or "step"')
        if not values:
            raise InputError(
                'nothing to sweep; add a [sweep] table with, say, "model.gamma" = [0.1, 1]'
            )
        axes = cls(values, mode == "step")
        if axes.in_step and len(set(map(len, values.values()))) > 1:
            raise InputError(
                'with sweep.mode = "step", give every setting the same number of values'
            )
        if math.prod(axes.shape) > MAX_SWEEP_POINTS:
            raise InputError(
                f"the sweep has {math.prod(axes.shape):,} points, and the limit is "
                f"{MAX_SWEEP_POINTS:,}; use fewer values"
            )
        return axes

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.values.values()))
        return lengths[:1] if self.in_step else lengths

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """The changes to the study at each point; on a grid the last setting moves fastest."""
        columns = self.values.values()
        for row in zip(*columns, strict=True) if self.in_step else itertools.product(*columns):
            yield dict(zip(self.values, row, strict=True))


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
