"""Ising spins on any graph, from a table of bonds."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from analysis.inputs.files import ModelFiles, ignored, read_energies
from analysis.inputs.layout import NoHeader, column_key
from analysis.inputs.numbers import decimal_mark
from analysis.inputs.table import Table, read_table
from analysis.inputs.units import Units
from kmc.arrays import Indices
from kmc.errors import InputError
from kmc.models.base import MAX_RATE, Model
from kmc.models.spins.family import MAX_SPINS
from kmc.models.spins.glass import SpinGlass
from kmc.settings import ANY_CASE, Positive

LATTICE_KEYS = ("size", "dimension", "couplings", "negative_fraction", "seed")
_COUPLING_HEADINGS = ("coupling", "j_ij", "jij")


def _read(path: Path) -> tuple[Table, list[int]]:
    """The table, and its columns i, j and J. Three columns without a header are taken as those."""
    try:
        table = read_table(path, ("i", "j"), twins="j")
    except NoHeader as missing:
        try:
            table = read_table(path)
        except InputError:
            raise missing from None
        if table.headings != [""] * 3:
            raise InputError(f"{path}: the header needs the columns i, j and J") from None
        return table, [0, 1, 2]
    keys = list(map(column_key, table.headings))
    # Beside a small i, the capital J is the coupling. Otherwise the coupling comes second.
    twins = [column for column, key in enumerate(keys) if key == "j"]
    if table.headings[keys.index("i")].lstrip().startswith("i"):
        twins.sort(key=lambda column: "J" in table.headings[column])
    columns = [
        keys.index("i"),
        *twins,
        *(c for c, key in enumerate(keys) if key in _COUPLING_HEADINGS),
    ]
    if len(columns) < 3:
        raise InputError(f"{path}: the header needs the columns i, j and J; add the couplings")
    return table, columns[:3]


def _ends(table: Table, columns: list[int]) -> Indices:
    """Spins have numbers from any start, or names."""
    labels: Any = np.array([table.text(column) for column in columns])
    for row in np.flatnonzero((labels == "").any(axis=0))[:1]:
        raise table.error(row, "a bond needs two spins")
    if decimal_mark(labels[0, 0]) is not None:
        labels = np.array([table.numbers(column) for column in columns])
        for row in np.flatnonzero((labels % 1 != 0).any(axis=0))[:1]:
            raise table.error(row, "a spin's number should be whole; are the columns i, j and J?")
    return np.unique(labels, return_inverse=True)[1].reshape(2, -1).T


class BondFiles(ModelFiles):
    """Ising spins on any graph."""

    kind: ClassVar[str] = "spin_glass"
    bonds: str = Field(description="columns i,j,J", examples=["bonds.csv"])
    rule: Annotated[Literal["glauber", "metropolis"], ANY_CASE] = "glauber"
    alpha: Positive = Field(default=1.0, le=MAX_RATE)

    def read(self, units: Units) -> tuple[Model, list[str]]:
        table, columns = _read(Path(self.bonds))
        (J,), warnings = read_energies(units, (table, columns[2]))
        pairs = np.sort(_ends(table, columns[:2]))
        if pairs.max() >= MAX_SPINS:
            raise InputError(f"{table.path} has more than the limit of {MAX_SPINS:,} spins")
        for row in np.flatnonzero(pairs[:, 0] == pairs[:, 1])[:1]:
            raise table.error(
                row, "the bond joins a spin to itself; remove it, since there are no fields"
            )
        _, first, which = np.unique(pairs @ [MAX_SPINS, 1], return_index=True, return_inverse=True)
        for row in np.flatnonzero(first[which] != np.arange(len(pairs)))[:1]:
            raise table.error(
                row,
                f"this bond is also on line {table.lines[first[which[row]]]}; list each bond once",
            )
        try:
            model = SpinGlass.from_bonds(pairs, J, rule=self.rule, alpha=self.alpha)
        except InputError as error:
            raise InputError(f"{table.path}: {error}") from None
        others = [c for c, heading in enumerate(table.headings) if heading and c not in columns]
        return model, table.warnings + warnings + [ignored(table, column) for column in others]
