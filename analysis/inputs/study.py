"""A study: everything that a run file says."""

import copy
import math
import re
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from analysis.inputs.files import LoadedModel, ModelFiles
from analysis.inputs.model_table import (
    changed_model,
    changed_table,
    kind_in,
    kind_named,
    new_kind,
    source_of,
)
from analysis.inputs.run_file import (
    SECTIONS,
    TABLES,
    Table,
    changed_section,
    changes_in,
    keys_of,
    read_tables,
    split_key,
)
from analysis.inputs.sections import NO_T, ProtocolTable, without_beginning
from analysis.inputs.units import Units, with_kelvin
from kmc.core.activity import doing
from kmc.core.fields import (
    as_it_stands,
    digest_of_contents,
    field_named,
    is_built_in,
    plainly,
    takes_word,
    without_caches,
    written_value,
)
from kmc.core.inside import BARRIER, EPSILON, Inside
from kmc.core.jumps import Baseline, baseline_of, jumps_of
from kmc.core.model import Model
from kmc.core.observables import OF_THE_DISTRIBUTION
from kmc.core.protocol import Jumps, Protocol, Timeline
from kmc.core.quantities import Quantities
from kmc.core.settings import Settings, suggest
from kmc.errors import InputError
from kmc.models.process.model import Process
from kmc.sampling.settings import Output, Sampling
from kmc.sampling.walkers import require_room_for


class Study:
    """A model, a protocol and how to sample them. Each argument is a table of the run file.

    `model` may also be a model object. With no arguments, the model is the default two-level
    system. Studies are immutable: `replace` makes a changed copy.
    """

    def __init__(
        self,
        *,
        protocol: Table,
        model: Model | ModelFiles | Table | None = None,
        ensemble: Table | None = None,
        output: Table | None = None,
        sweep: Table | None = None,
        units: Table | None = None,
        name: str = "kovacs",
    ) -> None:
        self.name, self.units = name, Units(**keys_of(units, "units"))
        converted = partial(with_kelvin, has_units=bool(self.units.energy))
        self.protocol = ProtocolTable(**converted(keys_of(protocol, "protocol"), "protocol"))
        self.ensemble = Sampling(**keys_of(ensemble, "ensemble"))
        self.output = Output(**keys_of(output, "output"))
        self.sweep = converted(copy.deepcopy(keys_of(sweep, "sweep")), "sweep")
        self._folder = Path()
        self._dropped: list[str] = []  # warnings, of settings that a change has dropped
        if isinstance(model, Model | ModelFiles):
            self._source = as_it_stands(model)
        else:
            self._source = source_of(self._with_its_control(keys_of(model, "model")))
        cls: Any = type(self._source)
        if self.protocol.control and hasattr(cls, "model_fields"):
            spelled = field_named(cls, self.protocol.control) or self.protocol.control
            self.protocol = self.protocol.model_copy(update={"control": spelled})
        if self.protocol.stages is not None:
            unfit = {
                "ensemble.target_error": self.ensemble.target_error,
                "output.s_max": self.output.s_max,
            }
            for key in (key for key, value in unfit.items() if value is not None):
                raise InputError(f"{key} is about the Kovacs hump; remove it, or protocol.stages")
            if self.protocol.observable not in (None, self._first_quantity):
                raise InputError("protocol.stages replaces protocol.observable; remove one of them")

    @property
    def _first_quantity(self) -> str | None:
        """That which takes the place of the energy in a model without one."""
        if not isinstance(self._source, Process):
            return None
        return None if (name := self._source.observables_part.first_name) == "energy" else name

    def _with_its_control(self, table: dict[str, Any]) -> dict[str, Any]:
        """A key that has no default need not be given, if the protocol gives its values."""
        if (given := self.protocol.control) is None:
            return table
        cls = kind_named(kind_in(table))
        key = field_named(cls, given)
        if key is None or not cls.model_fields[key].is_required():
            return table
        is_given = any(field_named(cls, each) == key for each in table)
        return table if is_given else table | {key: float(self.timeline.X[-1])}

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
        return cls._changed(read_tables(path), changes or {}, path.parent, path.stem)

    def replace(self, changes: Table) -> Self:
        """A copy with settings changed, as in {"model.gamma": 0.1}. None removes a setting, unless
        it is a value of a field of your own class."""
        tables = {name: getattr(self, name).model_dump(exclude_none=True) for name in SECTIONS}
        tables["sweep"] = self.sweep
        source, of_model = self._source, changes_in("model", changes)
        if not of_model:
            tables["model"] = source
        elif not isinstance(source, Settings):
            raise InputError("a model made from arrays has no settings to change; make another")
        elif new_kind(table := self._model_table(), of_model):  # whose defaults are its own
            given = {"kind", *source.model_fields_set}
            tables["model"] = {key: value for key, value in table.items() if key in given}
        elif not is_built_in(type(source)):  # it keeps its class, registered or not
            tables["model"] = changed_model(source, of_model)
        elif table.get("from_python"):
            tables["model"] = source.model_copy(update=of_model)
        else:
            tables["model"] = table
        study = self._changed(tables, changes, self._folder, self.name)
        study._dropped = self._dropped + study._dropped
        if not of_model:
            study._source = source
        if not of_model and study.units == self.units:  # so that its files are read once
            study._read = self._read
        return study

    @classmethod
    def _changed(cls, tables: dict[str, Any], changes: Table, folder: Path, name: str) -> Self:
        """A model that is given as an object has had its changes."""
        for unknown in sorted(tables.keys() - set(TABLES)):
            raise InputError(f"{unknown} is not a table of a run file; {suggest(unknown, TABLES)}")
        for dotted in changes:
            table, _, key = dotted.strip().partition(".")
            if table.lower() not in TABLES or not key:
                raise InputError(f"{dotted} should read TABLE.KEY; {suggest(table, TABLES)}")
        final: dict[str, Any] = {
            table: changed_section(table, tables.get(table), changes_in(table, changes))
            for table in (*SECTIONS, "sweep")
        }
        model, warnings = tables.get("model"), list[str]()
        if not isinstance(model, Model | ModelFiles):
            of_model = changes_in("model", changes)
            model, warnings = changed_table(keys_of(model, "model"), of_model, folder)
        study = cls(name=name, model=model, **final)
        study._folder, study._dropped = folder, warnings
        return study

    def afresh(self) -> Self:
        """A copy that reads a user's code again, since its globals may have changed."""
        if not isinstance(self._source, Settings) or is_built_in(type(self._source)):
            return self
        study = self.replace({})
        study._source = without_caches(self._source)
        del study._read
        return study

    @cached_property
    def _read(self) -> LoadedModel:
        if not isinstance(self._source, ModelFiles):
            return LoadedModel(self._source, [])
        with doing("Reading the model's files"):
            return self._source.read(self.units)

    @property
    def model(self) -> Model:
        return self._read.model

    @property
    def warnings(self) -> list[str]:
        """What reading the settings and the model's files brought up."""
        found = self._dropped + self._read.warnings + self.conditions.family.cautions()
        if key := self._overridden:
            found.append(f"model.{key} has no effect, since it is protocol.control.")
        return found

    @property
    def notes(self) -> list[str]:
        """What was read from the model's files."""
        return list(self._read.notes)

    @property
    def timeline(self) -> Timeline:
        """The Kovacs protocol's two stages take no time yet."""
        return self.protocol.timeline()

    def _require_what_it_reads(self, timeline: Timeline) -> None:
        """Refuses a protocol that lacks the temperature, or moves one that has no effect."""
        protocol = self.protocol
        if math.isnan(timeline.T0):
            first = without_beginning("T" if protocol.start else "T0")
            if self.model.kernel_part.reads_temperature:
                raise first if protocol.stages else InputError(NO_T)
        elif not (timeline.key or protocol.stages or self.model.kernel_part.reads_temperature):
            raise InputError(
                f"{type(self.model).__name__} never reads self.T, so jumps of the temperature "
                "would do nothing; name one of its fields as protocol.control, and give X0, X1 "
                "and X in place of T0, T1 and T"
            )

    def _require_room(self, timeline: Timeline) -> None:
        """For the kernels' tables, before a model is made for each value of a key."""
        if (
            self.ensemble.trajectories != 0
            and timeline.key
            and self.model.kernel_part.transformations
        ):
            levels = self.model.equilibrium_part.levels
            assert levels is not None
            require_room_for(len(set(timeline.X)), np.size(levels.level_energies), timeline.key)

    @cached_property
    def conditions(self) -> Protocol:
        """The protocol as the engine takes it: of models, at temperatures that are k_B·T."""
        timeline = self.timeline
        self._require_what_it_reads(timeline)
        self._require_room(timeline)
        return timeline.of_model(self.model, self.units.k_B)

    @cached_property
    def jumps(self) -> Jumps:
        """The same, for the Kovacs protocol."""
        return jumps_of(self.conditions, self.protocol.waiting_time)

    @cached_property
    def contents_digest(self) -> str:
        """A digest of the model's states, rates and recorded quantities, whatever its class and
        fields."""
        family, by_member = self.conditions.family, self.conditions.temperatures_by_member.items()
        numbers = (each for X, own in by_member for each in family.at(X).defining_numbers(own))
        return digest_of_contents([*numbers, self.quantities.digest])

    @cached_property
    def fingerprint(self) -> str:
        """Changes with the model's physics, also where that comes from files or from code. That of
        a user's class is the digest of its contents, after a colon."""
        if not is_built_in(type(self.model)):
            return f":{self.contents_digest}"
        family, temperatures = self.conditions.family, self.conditions.history.temperatures
        return family.model.fingerprint(temperatures) + self.quantities.digest

    @cached_property
    def _recorded(self) -> tuple[Quantities, Inside | None]:
        asked, own = self.output.observables, Quantities.of(self.conditions.family)
        special = {n: n.lower() for n in asked or () if n.lower() in OF_THE_DISTRIBUTION}
        special = {given: name for given, name in special.items() if not own.has(name)}
        asked = asked and tuple(name for name in asked if name not in special)
        found = Quantities.through(self.conditions, self.protocol.observable, asked)
        resolved, model = self.output.resolve or "", found.model
        if resolved.lower() in (BARRIER, EPSILON) and not own.has(resolved):
            resolved = resolved.lower()
            if not ((levels := model.equilibrium_part.levels) and levels.level_labels):
                raise InputError(
                    f'output.resolve = "{resolved}" needs two-level systems; resolve the energy, '
                    "or an observable"
                )
        elif resolved:
            found, resolved = found.resolving(resolved)
        if self.protocol.stages is None:
            found.require_a_hump(self.conditions)
        inside = Inside(tuple(dict.fromkeys(special.values())), resolved, found.rows.index(0))
        return found, inside if special or resolved else None

    @property
    def quantities(self) -> Quantities:
        """What a run records. Refuses one that the model does not have."""
        return self._recorded[0]

    @property
    def inside(self) -> Inside | None:
        """What it records of the distribution behind those means."""
        return self._recorded[1]

    @property
    def followed(self) -> Quantities:
        """Only the one that the Kovacs condition and K* are about."""
        return self.quantities.only_followed

    @property
    def baseline(self) -> Baseline:
        """Where K* is 0."""
        return baseline_of(self.protocol.baseline)

    def spelling(self, dotted: str) -> str:
        """TABLE.KEY in its proper letter case. Refuses a setting that does not exist."""
        classes: dict[str, Any] = {"model": type(self._source), **SECTIONS}
        classes = {table: cls for table, cls in classes.items() if issubclass(cls, Settings)}
        table, key, *way = (*split_key(dotted), "")
        table = table.lower()
        if (table, key.lower()) == ("model", "kind"):
            return "model.kind"
        if table in classes and (name := field_named(classes[table], key)):
            rest = dotted.strip().partition(".")[2].strip()[len(key) :]
            if any(way) and is_built_in(classes[table]):
                rest = re.sub(r"\.[tx]$", lambda letter: letter[0].upper(), rest.lower())
            return f"{table}.{name}{rest}"
        known = [f"{table}.{name}" for table, cls in classes.items() for name in cls.model_fields]
        raise InputError(f"{dotted.strip()} is unknown; {suggest(dotted, ['model.kind', *known])}")

    def value_of(self, table: str, name: str) -> Any:
        """The setting of that name, as the study holds it."""
        return getattr(self._source if table == "model" else getattr(self, table), name)

    @property
    def _overridden(self) -> str | None:
        """The key of [model] that is given a value of its own, though the protocol moves it."""
        family = self.conditions.family
        if not family.key or not isinstance(self._source, Settings):
            return None
        unremarkable = [type(self._source).model_fields[family.key].default, *family.settings]
        return None if getattr(self._source, family.key) in unremarkable else family.key

    def _model_table(self) -> dict[str, Any]:
        if isinstance(self._source, ModelFiles):
            return {"kind": self._source.kind, **self._source.model_dump(exclude_none=True)}
        return self._source.describe()

    def settings(self) -> dict[str, Any]:
        """The run file's tables, with defaults filled in."""
        tables = {"model": self._model_table()}
        for name in ("protocol", "ensemble", "output"):
            tables[name] = getattr(self, name).model_dump(mode="json", exclude_none=True)
        if self._first_quantity:
            tables["protocol"].setdefault("observable", self._first_quantity)
        if self.units.energy:
            tables["units"] = self.units.model_dump()
        return tables | ({"sweep": self._sweep_table()} if self.sweep else {})

    def _own_field(self, dotted: str) -> tuple[type[Settings], str] | None:
        """The user's class and the key, if TABLE.KEY is about such a model."""
        table, _, key = dotted.strip().partition(".")
        cls = type(self._source)
        is_own = table.lower() == "model" and issubclass(cls, Settings) and not is_built_in(cls)
        return (cls, key) if is_own else None  # type: ignore[return-value]

    def _sweep_table(self) -> dict[str, Any]:
        table = plainly(self.sweep)
        for dotted, values in self.sweep.items():
            if (own := self._own_field(dotted)) and isinstance(values, list | tuple):
                table[dotted] = [written_value(*own, value) for value in values]
        return table  # type: ignore[no-any-return]

    def swept_values(self, dotted: str, values: list[Any]) -> list[Any]:
        """With infinity for "inf", unless that is text which a user's field takes."""
        if (own := self._own_field(dotted)) and takes_word(*own, "inf"):
            return values
        return [math.inf if isinstance(each, str) and each == "inf" else each for each in values]

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{name}={table}' for name, table in self.settings().items())})"
