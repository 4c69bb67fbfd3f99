"""Ising spins on any graph, from a list of bonds as it was published."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from analysis.inputs.files import LoadedModel, ModelFiles, ignored, read_energies
from analysis.inputs.layout import COMMENT, NoHeader, column_key, is_number
from analysis.inputs.matrix_market import header_of, is_matrix_market, read_matrix
from analysis.inputs.table import MAX_ROWS, Table, Text, read_lines, table_in
from analysis.inputs.units import Units
from kmc.arrays import Array, Indices
from kmc.core.rounding import MAX_RATE
from kmc.core.settings import ANY_CASE, Positive
from kmc.errors import InputError
from kmc.models.spins.bond_energy import UniformField
from kmc.models.spins.family import MAX_SPINS
from kmc.models.spins.glass import SpinGlass, from_quadratic_form

LATTICE_KEYS = ("size", "dimension", "couplings", "negative_fraction", "seed")
_OF_THE_MODEL = {"field", "rule", "alpha"}
_FULL_DIAGONAL = 0.5  # of the spins; a sparse 0/1 problem leaves out its zeros
_COUPLING_HEADINGS = ("coupling", "j_ij", "jij", "weight", "w")
_END_HEADINGS = (("i", "j"), ("source", "target"), ("from", "to"), ("u", "v"))
_COUNTS = re.compile(r'\s*(max-?cut\s+)?"?\d[\d\s,;|".+-]*', re.IGNORECASE)


class _Entries(NamedTuple):
    """The rows of a file. One whose ends are the same spin is that spin's field."""

    pairs: Indices  # [entry, end], from 0
    values: Array
    spins: int
    warnings: list[str]


def _require_within_limits(where: str, spins: int, entries: int) -> None:
    for count, limit, what in ((spins, MAX_SPINS, "spins"), (entries, MAX_ROWS, "bonds")):
        if count > limit:
            raise InputError(f"{where}: {count:,} {what} are more than the limit of {limit:,}")


def _require_once(pairs: Indices, refusal: Callable[[int, int], InputError]) -> None:
    """`refusal` is given the row that repeats, and the earlier one."""
    _, first, which = np.unique(pairs @ [MAX_SPINS, 1], return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[which] != np.arange(len(pairs)))[:1]:
        raise refusal(row, first[which[row]])


# Lists of bonds.


class _Counts(NamedTuple):
    line: int
    spins: int
    entries: int | None


def _counts(text: Text) -> _Counts | None:
    """From a first line of numbers that is no bond: the spins, and usually the bonds after them."""
    lines = [line for line in text.lines if not COMMENT.match(line[1])]
    numeric = (index for index, (_, line) in enumerate(lines) if re.search(r"\d", line))
    first = next((index for index in numeric if _COUNTS.fullmatch(lines[index][1])), None)
    if first is None:
        return None
    (number, line), below = lines[first], lines[first + 1 :]
    for _, above in lines[:first]:
        words = set(map(column_key, re.split(r'[\s,;|"]+', above)))
        if any(words >= set(ends) for ends in _END_HEADINGS):
            return None  # it is the first row below a header
    cells = re.findall(r"[-+\d.]+", re.sub(r"(?i)max-?cut", "", line))
    if not all(cell.isdigit() and len(cell) < 30 for cell in cells[:2]):
        return None
    if len(cells) < 3:
        return _Counts(number, int(cells[0]), int(cells[1]) if cells[1:] else None)
    # Three numbers are a bond, unless they count the rows as no bond would: as the sizes of a
    # square matrix and its entries, or as the spins, the bonds and a known energy.
    spins, rows = int(cells[0]), str(len(below))
    is_size = cells[1:] == [cells[0], rows]
    if not (is_size or (cells[1:-1] == [rows] and len(below) > spins + 1)):
        return None
    ends = (cell for _, row in below for cell in re.split(r"[\s,;|]+", row.strip())[:2])
    fit = all(cell.isdigit() and len(cell) < 30 and int(cell) <= spins for cell in ends)
    return _Counts(number, spins, len(below)) if fit else None


def _headed_columns(table: Table, ends: tuple[str, str]) -> list[int]:
    keys = list(map(column_key, table.headings))
    # Beside a small i, the capital J is the coupling. Otherwise the coupling comes second.
    twins = [column for column, key in enumerate(keys) if key == ends[1]]
    if table.headings[keys.index(ends[0])].lstrip().startswith("i"):
        twins.sort(key=lambda column: "J" in table.headings[column])
    couplings = _COUPLING_HEADINGS if ends[1] == "j" else (*_COUPLING_HEADINGS, "j")
    columns = [keys.index(ends[0]), *twins, *(c for c, key in enumerate(keys) if key in couplings)]
    if len(columns) < 3:
        raise InputError(
            f"{table.path}: the header needs the columns i, j and J; add the couplings"
        )
    return columns[:3]


def _table(text: Text) -> tuple[Table, list[int], list[str]]:
    """The table, its columns i, j and J, and warnings. Three unheaded columns are those."""
    for ends in _END_HEADINGS:
        try:
            table = table_in(text, ends, twins="j")
        except NoHeader:
            continue
        columns = _headed_columns(table, ends)
        others = [c for c, heading in enumerate(table.headings) if heading and c not in columns]
        return table, columns, [ignored(table, column) for column in others]
    table = table_in(text)
    number, above = max((line for line in text.lines if line[0] < table.lines[0]), default=(0, ""))
    # Words that only spaces divide are as likely a title as they are headings.
    is_header = any(table.headings) and re.search(r"[,;|\t]", above) and not COMMENT.match(above)
    if len(table.headings) != 3 or is_header:
        raise InputError(f"{text.path}: the header needs the columns i, j and J; add or mend it")
    title = (
        f"{text.path.name}, line {number}: {above.strip()[:40]!r} was taken for a title, and the "
        "columns for i, j and J in that order."
    )
    return table, [0, 1, 2], [title] if any(table.headings) and not COMMENT.match(above) else []


def _labels(table: Table, columns: list[int]) -> Any:
    """[entry, end]: whole numbers, or names."""
    labels: Any = np.array([table.text(column) for column in columns]).T
    for row in np.flatnonzero((labels == "").any(axis=1))[:1]:
        raise table.error(row, "a bond needs two spins")
    if is_number(labels[0, 0]):
        labels = np.array([table.numbers(column) for column in columns]).T
        for row in np.flatnonzero((labels % 1 != 0).any(axis=1))[:1]:
            raise table.error(row, "a spin's number should be whole; are the columns i, j and J?")
    return labels


def _require_no_stray_name(table: Table, labels: Any) -> None:
    """One name among numbers may be a damaged cell."""
    names = [] if labels.dtype.kind == "f" else np.unique(labels).tolist()
    if len(names := [name for name in names if not is_number(name)]) == 1:
        raise table.error(
            int((labels == names[0]).any(axis=1).argmax()),
            f"{names[0]!r} is no number, and all the other spins have one; mend it, or number it",
        )


def _counted(table: Table, labels: Any, counts: _Counts) -> Indices:
    """Spins count from 1, or from 0 if there is a spin 0."""
    said = f"line {counts.line} counts {counts.spins:,} spins"
    if counts.entries not in (None, len(labels)):
        raise InputError(
            f"{table.path}: {said} and {counts.entries:,} bonds, but {len(labels):,} follow. Is "
            "the file cut off? If not, mend that line"
        )
    if labels.dtype.kind != "f":
        raise table.error(0, f"{said}, so they need numbers and not names")
    first = int(labels.min() > 0)
    last = first + counts.spins - 1
    for row in np.flatnonzero(((labels < 0) | (labels > last)).any(axis=1))[:1]:
        raise table.error(row, f"{said}, so their numbers should run from {first} to {last}")
    return np.asarray(labels - first, np.int64)


def _as_they_occur(table: Table, labels: Any) -> tuple[Indices, list[str]]:
    """Without a count, the spins are those that the rows name. Also a warning of any gaps."""
    names, pairs = np.unique(labels, return_inverse=True)
    _require_within_limits(str(table.path), len(names), 0)
    gaps = np.flatnonzero(np.diff(names) > 1) if names.dtype.kind == "f" else np.empty(0)
    return pairs.reshape(-1, 2), [
        f"No row of {table.path.name} names the spin {names[gap] + 1:.0f}, so such spins are left "
        f"out, and energies are for each of the {len(names):,} others. To keep them, begin the "
        "file with a line that counts its spins and its bonds."
        for gap in gaps[:1]
    ]


def _from_a_list(text: Text, units: Units) -> _Entries:
    if counts := _counts(text):
        where = f"{text.path}, line {counts.line}"
        _require_within_limits(where, counts.spins, counts.entries or 0)
        text = text._replace(lines=[line for line in text.lines if line[0] != counts.line])
        if not text.lines:
            raise InputError(f"{where}: no bonds follow these counts")
    table, columns, warnings = _table(text)
    (values,) = read_energies(units, (table, columns[2]))
    labels = _labels(table, columns[:2])
    pairs, gaps = (_counted(table, labels, counts), []) if counts else _as_they_occur(table, labels)
    _require_no_stray_name(table, labels)
    pairs = np.sort(pairs)
    _require_once(
        pairs,
        lambda row, earlier: table.error(
            row, f"this bond is also on line {table.lines[earlier]}; list each bond once"
        ),
    )
    spins = counts.spins if counts else int(pairs.max()) + 1
    return _Entries(pairs, values, spins, table.warnings + warnings + gaps)


# Matrix Market.


def _from_a_matrix(text: Text, is_quadratic_form: bool) -> _Entries:
    """A matrix may hold each bond in one of its triangles, or in both alike. In x′Qx, a general
    matrix is Q as it stands, so the entries returned are those of its symmetric part."""
    header = header_of(text)
    _require_within_limits(str(text.path), header.size, header.entries)
    ends, values, table = read_matrix(text, header)
    rows = np.flatnonzero(values) if header.layout == "array" else np.arange(len(values))
    ends, values = ends[rows], values[rows]

    def refusal(entry: int, cause: str) -> InputError:
        return table.error(rows[entry], f"the entry {tuple((ends[entry] + 1).tolist())} {cause}")

    listed = np.sort(ends) if header.is_symmetric else ends
    _require_once(listed, lambda entry, _: refusal(entry, "is given twice; list each bond once"))
    pairs, first, which = np.unique(np.sort(ends), axis=0, return_index=True, return_inverse=True)
    if is_quadratic_form and not header.is_symmetric:
        sums = np.bincount(which.ravel(), values)
        halved = np.where(pairs[:, 0] == pairs[:, 1], sums, sums / 2)
        return _Entries(pairs, halved, header.size, text.warnings)
    for entry in np.flatnonzero(values != values[first[which.ravel()]])[:1]:
        raise refusal(entry, "differs from its mirror image; a bond has one coupling")
    return _Entries(pairs, values[first], header.size, text.warnings)


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


class BondFiles(ModelFiles):
    """Ising spins on any graph."""

    kind: ClassVar[str] = "spin_glass"
    bonds: str = Field(description="columns i,j,J, or Matrix Market", examples=["bonds.csv"])
    convention: Annotated[Literal["ising", "max-cut", "qubo"] | None, ANY_CASE] = Field(
        default=None, description="max-cut turns every sign; qubo is x′Qx", examples=["max-cut"]
    )
    field: UniformField = None
    rule: Annotated[Literal["glauber", "metropolis"], ANY_CASE] = "glauber"
    alpha: Positive = Field(default=1.0, le=MAX_RATE)

    @field_validator("convention")
    @classmethod
    def _unless_usual(cls, given: str | None) -> str | None:
        return None if given == "ising" else given

    def _model_of(self, entries: _Entries) -> SpinGlass:
        (pairs, values, size, _), common = entries, self.model_dump(include=_OF_THE_MODEL)
        if self.convention == "qubo":  # Q is symmetric, and each pair is listed once
            values = np.where(pairs[:, 0] == pairs[:, 1], values, 2 * values)
            return from_quadratic_form(pairs, values, size, **common)
        return SpinGlass.from_bonds(
            pairs, -values if self.convention else values, size=size, **common
        )

    def read(self, units: Units) -> LoadedModel:
        text = read_lines(Path(self.bonds))
        if is_matrix_market(text):
            entries = _from_a_matrix(text, self.convention == "qubo")
        else:
            entries = _from_a_list(text, units)
        try:
            model = self._model_of(entries)
        except InputError as error:
            raise InputError(f"{text.path}: {error}") from None
        return LoadedModel(
            model, entries.warnings, [self._what_was_read(text.path, entries, model)]
        )

    def _what_was_read(self, path: Path, entries: _Entries, model: SpinGlass) -> str:
        if self.convention == "qubo":
            return (
                f"Read {_count(model.sites, 'site')} and {_count(model.geometry.bonds, 'bond')} "
                f"from {path.name}. Its energy is x′Qx, where each x is 0 or 1 and Q is symmetric."
            )
        on_diagonal = entries.pairs[:, 0] == entries.pairs[:, 1]
        fields = int(np.count_nonzero(entries.values[on_diagonal]))
        alone = np.count_nonzero(model.geometry.degrees == 0)
        spins = _count(model.sites, "spin")
        if alone:
            spins += f" ({alone:,} without a bond)"
        sign, favoured = ("+", "opposite") if self.convention else ("−", "equal")
        energy = f"{sign}Σ J s s"
        if fields:
            energy += f" {sign} Σ h s"
        other = "" if self.convention else '; model.convention = "max-cut" turns the signs'
        if np.count_nonzero(on_diagonal) > _FULL_DIAGONAL * model.sites:
            other += (
                ". Most of its diagonal is given, as that of a 0/1 problem is; "
                'model.convention = "qubo" reads it as x′Qx'
            )
        return (
            f"Read {spins}, {_count(model.geometry.bonds, 'bond')} and {_count(fields, 'field')} "
            f"from {path.name}. Its energy is {energy}, so a positive J favours {favoured} "
            f"spins{other}."
        )
