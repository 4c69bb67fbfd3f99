"""Models that are read from files."""

import difflib
import glob
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from analysis.inputs.layout import column_key, decimal_mark
from analysis.inputs.table import Table, read_table
from analysis.inputs.units import Units
from kmc.arrays import Array, Indices
from kmc.core.model import Model
from kmc.core.settings import Settings, suggest
from kmc.errors import InputError
from kmc.models.chain import MAX_STATES
from kmc.models.network import Landscape, Network
from kmc.models.two_level.defects import COLUMNS, MAX_DEFECTS, Defects, DefectSettings


class LoadedModel(NamedTuple):
    """A model, and what there is to say of its files."""

    model: Model
    warnings: list[str]
    notes: Sequence[str] = ()


class ModelFiles(Settings, ABC):
    """Settings that name a model's files."""

    kind: ClassVar[str]
    table: ClassVar[str] = "model"

    @abstractmethod
    def read(self, units: Units) -> LoadedModel: ...


def read_energies(units: Units, *columns: tuple[Table, int]) -> list[Array]:
    """Columns of energies in the run's unit."""
    factors = units.factors(
        [(f"column {c + 1} of {table.path.name}", table.units[c]) for table, c in columns]
    )
    return [f * table.numbers(c) for f, (table, c) in zip(factors, columns, strict=True)]


def _require(table: Table, good: NDArray[np.bool_], values: Array, cause: str) -> None:
    for row in np.flatnonzero(~good)[:1]:
        raise table.error(row, cause.format(f"{values[row]:g}"))


def _other_columns(table: Table, known: tuple[str, ...]) -> list[int]:
    others = [i for i, name in enumerate(table.headings) if name and column_key(name) not in known]
    for column in others:
        missing = [name for name in known if table.find(name) is None]
        if close := difflib.get_close_matches(column_key(table.headings[column]), missing, 1, 0.8):
            raise InputError(
                f"{table.path}: the column {table.headings[column]!r} looks like a misspelling of "
                f"{close[0]}; correct it, or give it a different name"
            )
    return others


def ignored(table: Table, column: int) -> str:
    return f"Ignored the column {table.headings[column]!r} of {table.path.name}."


def observables_in(table: Table, known: tuple[str, ...]) -> tuple[dict[str, Array], list[str]]:
    """The further columns that hold numbers, and a warning for each of the others."""
    observables, warnings = {}, []
    for column in _other_columns(table, known):
        if any(decimal_mark(cell) is not None for cell in table.text(column)):
            observables[table.headings[column]] = table.numbers(column)
        else:
            warnings.append(ignored(table, column))
    return observables, warnings


class NetworkFiles(ModelFiles):
    """Any master equation, from a table of states and a table of transitions."""

    kind: ClassVar[str] = "network"
    states: str = Field(
        description="state,energy[,degeneracy][,observables...]", examples=["states.csv"]
    )
    transitions: str = Field(
        description="from,to,saddle[,prefactor] or from,to,activation,prefactor",
        examples=["transitions.csv"],
    )

    def read(self, units: Units) -> LoadedModel:
        states = read_table(Path(self.states), ("state", "energy"), MAX_STATES)
        jumps = read_table(Path(self.transitions), ("from", "to"))
        kinds = [c for name in ("saddle", "activation") if (c := jumps.find(name)) is not None]
        if len(kinds) != 1:
            raise InputError(
                f"{jumps.path}: the header needs one of the columns saddle and activation"
            )
        columns = (states, states.find("energy") or 0), (jumps, kinds[0])
        energies, heights = read_energies(units, *columns)
        names, warnings = states.text("state"), states.warnings + jumps.warnings
        degeneracies = states.numbers("degeneracy", default=1)
        _require(states, degeneracies > 0, degeneracies, "degeneracy {} should be positive")
        observables, unused = observables_in(states, ("state", "energy", "degeneracy"))
        warnings += unused

        pairs = _pairs(states, jumps)
        prefactors = jumps.numbers("prefactor", default=1)
        _require(jumps, prefactors >= 0, prefactors, "prefactor {} makes a rate negative")
        known = ("from", "to", "saddle", "activation", "prefactor")
        warnings += [ignored(jumps, column) for column in _other_columns(jumps, known)]
        if len(loops := np.flatnonzero(pairs[:, 0] == pairs[:, 1])):
            warnings.append(
                str(jumps.error(loops[0], f"ignored {len(loops)} jumps from a state to itself."))
            )

        common: dict[str, Any] = {
            "prefactors": prefactors,
            "names": names,
            "observables": observables,
        }
        if jumps.find("saddle") is None:
            if (degeneracies != 1).any():
                warnings.append("One-way transitions set their own rates, so degeneracy is unused.")
            return LoadedModel(
                Network.from_activations(energies, pairs, heights, **common), warnings
            )
        above = heights >= energies[pairs].max(axis=1)
        _require(jumps, above, heights, "the saddle {} lies below one of its states; raise it")
        model = Network.from_saddles(energies, pairs, heights, degeneracies=degeneracies, **common)
        return LoadedModel(model, warnings)


def _pairs(states: Table, jumps: Table) -> Indices:
    """The rows of each transition's states. Letter case counts only where it tells two apart."""
    exact: dict[str, int] = {}
    folded: dict[str, int | None] = {}
    for row, name in enumerate(states.text("state")):
        if not name:
            raise states.error(row, "the state has no name")
        if exact.setdefault(name, row) != row:
            raise states.error(
                row, f"the state {name!r} is also on line {states.lines[exact[name]]}"
            )
        folded[name.casefold()] = None if name.casefold() in folded else row

    def find(row: int, name: str) -> int:
        if (index := exact.get(name, folded.get(name.casefold()))) is None:
            remedy = suggest(name, list(exact)[:999])
            raise jumps.error(row, f"unknown state {name!r}, not in {states.path.name}; {remedy}")
        return index

    ends = zip(jumps.text("from"), jumps.text("to"), strict=True)
    return np.array([(find(row, a), find(row, b)) for row, (a, b) in enumerate(ends)])


class LandscapeFiles(ModelFiles):
    """Minima and transition states in PATHSAMPLE's format."""

    kind: ClassVar[str] = "landscape"
    folder: str = Field(description="holds min.data and ts.data", examples=["landscape"])

    def _file(self, name: str) -> Path:
        """It may have a name in front, as in lj38.min.data, and `folder` may end in that name."""
        folder, pattern = Path(self.folder), "".join(f"[{c}{c.upper()}]" for c in name)
        found = (
            sorted(folder.glob(pattern))
            or sorted(folder.glob(f"[!.]*[._-]{pattern}"))
            or sorted(folder.parent.glob(f"{glob.escape(folder.name)}[._-]{pattern}"))
        )
        if len(stems := {path.name[: -len(name) - 1] for path in found}) > 1:
            raise InputError(
                f"{folder} holds several landscapes; name one, as in folder = "
                f'"{folder.name}/{min(stems)}"'
            )
        return found[0] if found else folder / name

    def read(self, units: Units) -> LoadedModel:
        minima = read_table(self._file("min.data"), max_rows=MAX_STATES)
        saddles = read_table(self._file("ts.data"))
        low = _points(minima, ("energy", "fvib", "order"))
        high = _points(saddles, ("energy", "fvib", "order", "min1", "min2"))
        for end in high[:, 3:].T:
            known = (end % 1 == 0) & (end >= 1) & (end <= len(low))
            _require(saddles, known, end, f"minimum {{}} is unknown; min.data has 1 to {len(low)}")
        ends = high[:, 3:].astype(np.int64) - 1
        low[:, 0], high[:, 0] = read_energies(units, (minima, 0), (saddles, 0))
        warnings = minima.warnings + saddles.warnings
        if len(sunk := np.flatnonzero(high[:, 0] < low[ends, 0].max(axis=1))):
            warnings.append(
                f"{len(sunk)} transition states lie below one of their minima, the first on line "
                f"{saddles.lines[sunk[0]]} of ts.data. They were kept as they are."
            )
        landscape = Landscape(low, high[:, :3], ends)
        return LoadedModel(landscape, [*warnings, *landscape.notes])


def _points(table: Table, columns: tuple[str, ...]) -> Array:
    if len(table.headings) < len(columns):
        raise table.error(0, f"a row should begin with {', '.join(columns)}; is it cut off?")
    points = np.transpose([table.numbers(column) for column in range(len(columns))])
    _require(table, points[:, 2] > 0, points[:, 2], "the point group's order {} should be positive")
    return points


class DefectFiles(DefectSettings, ModelFiles):
    """Two-level defects with static disorder."""

    kind: ClassVar[str] = "tls"
    defects: str = Field(
        description="barrier,gap[,prefactor][,weight][,observables...]", examples=["defects.csv"]
    )

    def read(self, units: Units) -> LoadedModel:
        energies, factors = COLUMNS[:2], COLUMNS[2:]
        table = read_table(Path(self.defects), energies, MAX_DEFECTS)
        values = read_energies(units, *((table, table.find(n) or 0) for n in energies))
        observables, unused = observables_in(table, COLUMNS)
        columns = dict(zip(energies, values, strict=True))
        columns |= {name: table.numbers(name, default=1) for name in factors} | observables
        model = Defects(columns, self.alpha, table.error)
        return LoadedModel(model, table.warnings + unused)
