"""A study: everything that a run file says."""

import copy
import re
import tomllib
from collections.abc import Mapping
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

from analysis.inputs.axes import Axes, spelled
from analysis.inputs.bonds import LATTICE_KEYS, BondFiles
from analysis.inputs.defects import DefectFiles
from analysis.inputs.files import LoadedModel, ModelFiles
from analysis.inputs.kinds import kind_named
from analysis.inputs.nested import split_key, with_entry
from analysis.inputs.sections import KOVACS_KEYS, Output, Protocol, Sampling
from analysis.inputs.temperatures import with_kelvin
from analysis.inputs.text import read_text
from analysis.inputs.units import Units
from kmc.errors import InputError
from kmc.models.base import Model
from kmc.models.spins.glass import SpinGlass
from kmc.models.two_level.defects import REPLACED_KEYS
from kmc.models.two_level.listed import TLS
from kmc.protocol import Jumps, scaled
from kmc.recording.quantities import Quantities
from kmc.settings import Settings, suggest

MAX_RUN_FILE_BYTES = 4_000_000
TABLES = ("model", "protocol", "ensemble", "output", "sweep", "units")
PATH_KEYS = ("states", "transitions", "folder", "bonds", "defects")

# Setting the key on the left removes those that it stands in for.
_REPLACES = {
    "model.barriers": ("v_minus", "v_plus"),
    "model.bonds": LATTICE_KEYS,
    "model.defects": REPLACED_KEYS,
    "model.energies": ("size", "density", "width", "seed"),
    "protocol.stages": KOVACS_KEYS,
    "protocol.start": ("T0",),
    "protocol.t0": ("T0_ratio", "start"),
    "protocol.t1": ("T1_ratio",),
    "protocol.t0_ratio": ("T0",),
    "protocol.t1_ratio": ("T1",),
    "output.times": ("s_min", "s_max"),
}

Table = Mapping[str, Any]


def _folded(table: Any, name: str) -> dict[str, Any]:
    """A copy with its keys in lower case."""
    if not isinstance(table, Mapping):
        raise InputError(f"{name} should be a table; write [{name}] above its keys")
    folded: dict[str, Any] = {}
    for key, value in table.items():
        if str(key).strip().lower() in folded:
            raise InputError(f"{name}.{key} is given twice; keep one")
        folded[str(key).strip().lower()] = value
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


class Study:
    """A model, a protocol and how to sample them. Each argument is a table of the run file.

    `model` may also be a model object. With no arguments, the model is the default two-level
    system. Studies are immutable: `replace` makes a changed copy.
    """

    def __init__(
        self,
        *,
        protocol: Table,
        model: Model | Table | None = None,
        ensemble: Table | None = None,
        output: Table | None = None,
        sweep: Table | None = None,
        units: Table | None = None,
        name: str = "kovacs",
    ) -> None:
        self.name, self.units = name, Units(**_keys(units, "units"))
        converted = partial(with_kelvin, has_units=bool(self.units.energy))
        self.protocol = Protocol(**converted(_keys(protocol, "protocol"), "protocol"))
        self.ensemble = Sampling(**_keys(ensemble, "ensemble"))
        self.output = Output(**_keys(output, "output"))
        self.sweep = converted(copy.deepcopy(_keys(sweep, "sweep")), "sweep")
        self._folder = Path()
        self._dropped: list[str] = []  # warnings, of settings that a change has dropped
        self._source = model if isinstance(model, Model) else _model_settings(_keys(model, "model"))
        if self.protocol.stages is not None:
            unfit = {
                "ensemble.target_error": self.ensemble.target_error,
                "output.s_max": self.output.s_max,
            }
            for key in (key for key, value in unfit.items() if value is not None):
                raise InputError(f"{key} is about the Kovacs hump; remove it, or protocol.stages")

    @classmethod
    def load(cls, path: str | PathLike[str] | None = None, changes: Table | None = None) -> Self:
        """Read a run file, by default the built-in one. `changes` act as in `replace`."""
        if path is None:
            tables: dict[str, Any] = {
                "protocol": {"T0": 2.0, "T1": 0.7, "T": 1.2},
                "ensemble": {"trajectories": 10**6, "seed": 1},
            }
            return cls._changed(tables, changes or {}, Path(), "kovacs")
        path = Path(path)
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
            swept = with_kelvin(_keys(tables["sweep"], "sweep"), "sweep", has_units=True)
            for dotted, value in next(iter(Axes.of(swept))).items():
                table, key, *within = *split_key(dotted.lower()), ""
                present = _folded(tables.get(table, {}), table)
                replaced = {name.lower() for name in _REPLACES.get(dotted.lower(), ())}
                if (
                    table == "protocol"
                    and not any(within)
                    and not {key, *replaced} & present.keys()
                ):
                    tables[table] = {**tables.get(table, {}), key: value}
        return cls._changed(tables, changes or {}, path.parent, path.stem)

    def replace(self, changes: Table) -> Self:
        """A copy with settings changed, as in {"model.gamma": 0.1}. None removes a setting."""
        tables: dict[str, Any] = {
            name: getattr(self, name).model_dump(exclude_none=True)
            for name in ("protocol", "ensemble", "output", "units")
        }
        tables["sweep"] = self.sweep
        changes_model = any(key.strip().lower().startswith("model.") for key in changes)
        if changes_model and isinstance(self._source, Settings):
            tables["model"] = self._model_table()
            if _new_kind(tables["model"], changes):  # whose defaults are its own
                given = {"kind", *self._source.model_fields_set}
                tables["model"] = {k: v for k, v in tables["model"].items() if k in given}
        elif changes_model:
            raise InputError("a model made from arrays has no settings to change; make another")
        own = (
            type(self._source)
            if changes_model and not _new_kind(tables["model"], changes)
            else None
        )
        study = self._changed(tables, changes, self._folder, self.name, own)
        study._dropped = self._dropped + study._dropped
        if not changes_model:
            study._source = self._source
        if not changes_model and study.units == self.units:  # so that its files are read once
            study._read = self._read
        return study

    @classmethod
    def _changed(
        cls, tables: dict[str, Any], changes: Table, folder: Path, name: str, own: Any = None
    ) -> Self:
        """`own` is the class that the model had. A user's stays, registered or not."""
        for unknown in sorted(tables.keys() - set(TABLES)):
            raise InputError(f"{unknown} is not a table of a run file; {suggest(unknown, TABLES)}")
        given = {table: _keys(tables.get(table), table) for table in TABLES}
        changed: dict[str, dict[str, Any]] = {table: {} for table in TABLES}
        notes = []
        if kind := _new_kind(given["model"], changes):
            known = {"kind", *map(str.lower, kind_named(kind).model_fields)}
            dropped = [key for key in given["model"] if key.strip().lower() not in known]
            given["model"] = {k: v for k, v in given["model"].items() if k not in dropped}
            if names := ", ".join(f"model.{key}" for key in dropped):
                notes.append(f'Dropped {names}, which kind = "{kind}" does not have.')
        for dotted, value in changes.items():
            table, _, key = dotted.strip().partition(".")
            if (table := table.lower()) not in TABLES or not key:
                raise InputError(f"{dotted} should read TABLE.KEY; {suggest(table, TABLES)}")
            if table != "sweep" and len(way := split_key(key)) > 1:
                whole = _folded(given[table] | changed[table], table).get(key := way[0].lower())
                value = with_entry(whole, way[1:], value, dotted)
                changed[table] = {k: v for k, v in changed[table].items() if k.lower() != key}
            drop = {key, *(_REPLACES.get(dotted.lower(), ()) if value is not None else ())}
            drop = {name.lower() for name in drop}
            given[table] = {k: v for k, v in given[table].items() if k.lower() not in drop}
            if value is not None:
                changed[table][key] = value

        for key, value in (given["model"] | changed["model"]).items():
            if key.lower() in PATH_KEYS and isinstance(value, str | PathLike):
                beside = folder / Path(str(value).replace("\\", "/")).expanduser()
                # A path typed on the command line may also be meant from where one stands.
                typed_here = key in changed["model"] and not beside.exists()
                changed["model"][key] = str((Path(value) if typed_here else beside).resolve())
        final: dict[str, Any] = {table: given[table] | changed[table] for table in TABLES}
        if own and issubclass(own, Model) and not own.__module__.startswith("kmc."):
            final["model"] = own(**{k: v for k, v in final["model"].items() if k.lower() != "kind"})
        study = cls(name=name, **final)
        study._folder, study._dropped = folder, notes
        return study

    @cached_property
    def _read(self) -> LoadedModel:
        return (
            self._source.read(self.units)
            if isinstance(self._source, ModelFiles)
            else LoadedModel(self._source, self._source.cautions())
        )

    @property
    def model(self) -> Model:
        return self._read.model

    @property
    def warnings(self) -> list[str]:
        """What reading the settings and the model's files brought up."""
        return self._dropped + self._read.warnings

    @property
    def notes(self) -> list[str]:
        """What was read from the model's files."""
        return list(self._read.notes)

    @property
    def temperatures(self) -> list[float]:
        """Those of the protocol as the model sees them: in k_B·T."""
        return [scaled(self.units.k_B, T) for T in self.protocol.temperatures]

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the model's physics, also where that comes from files or a function."""
        return self.model.fingerprint(self.temperatures) + self.quantities.digest

    @cached_property
    def quantities(self) -> Quantities:
        """What a run records. Refuses one that the model does not have."""
        return Quantities.of(self.model, self.protocol.observable, self.output.observables)

    @property
    def followed(self) -> Quantities:
        """Only the one that the Kovacs condition and K* are about."""
        return self.quantities.only_followed

    @property
    def jumps(self) -> Jumps:
        """The Kovacs protocol as the model sees it: in k_B·T."""
        return self.protocol.jumps().scaled(self.units.k_B)

    def spelling(self, dotted: str) -> str:
        """TABLE.KEY in its proper letter case. Refuses a setting that does not exist."""
        parts = {
            "model": self._source,
            "protocol": self.protocol,
            "ensemble": self.ensemble,
            "output": self.output,
            "units": self.units,
        }
        known = ["model.kind"]
        for table, part in parts.items():
            known += [f"{table}.{key}" for key in getattr(type(part), "model_fields", ())]
        dotted = dotted.strip()
        for name in known:
            if split_key(name.lower()) == split_key(dotted.lower())[:2]:
                return name + re.sub(r"\.t$", ".T", dotted[len(name) :].lower())
        raise InputError(f"{dotted} is unknown; {suggest(dotted, known)}")

    def _model_table(self) -> dict[str, Any]:
        if isinstance(self._source, ModelFiles):
            return {"kind": self._source.kind, **self._source.model_dump(exclude_none=True)}
        return self._source.describe()

    def settings(self) -> dict[str, Any]:
        """The run file's tables, with defaults filled in."""
        tables = {"model": self._model_table()}
        for name in ("protocol", "ensemble", "output"):
            tables[name] = getattr(self, name).model_dump(mode="json", exclude_none=True)
        if self.units.energy:
            tables["units"] = self.units.model_dump()
        return tables | ({"sweep": spelled(self.sweep)} if self.sweep else {})

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{name}={table}' for name, table in self.settings().items())})"


def _keys(table: Table | None, name: str) -> dict[str, Any]:
    """A copy with its keys as written, once they are known to differ by more than case."""
    _folded({} if table is None else table, name)
    return dict(table or {})


def _new_kind(model: Table, changes: Table) -> str | None:
    """The kind that the changes give a [model] table, if it is another one."""
    before = str(_folded(model, "model").get("kind", "tls")).strip().lower()
    for dotted, value in changes.items():
        kind = str(value or "tls").strip().lower()
        if dotted.strip().lower() == "model.kind" and kind != before:
            return kind
    return None


def _model_settings(table: dict[str, Any]) -> Model | ModelFiles:
    kind = _folded(table, "model").get("kind", "tls")
    values: dict[str, Any] = {
        k: str(v) if isinstance(v, PathLike) else v for k, v in table.items() if k.lower() != "kind"
    }
    model, keys = kind_named(kind), _folded(values, "model")
    if model is SpinGlass and "bonds" in keys:
        for key in (key for key in LATTICE_KEYS if key in keys):
            raise InputError(f"model.bonds replaces the lattice, so remove model.{key}")
        return BondFiles(**values)
    if model is TLS and isinstance(keys.get("defects"), str):
        return DefectFiles(**values)
    source = model(**values)
    assert isinstance(source, Model | ModelFiles)
    return source
