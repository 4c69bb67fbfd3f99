"""The base of a user's own lattice model."""

import hashlib
import inspect
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from kmc.activity import doing
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.fields import redefined, require_own_names
from kmc.models.base import Model
from kmc.models.digests import digest_of_contents
from kmc.models.own.code import Reader, contents_of
from kmc.models.rules.answers import Move, tabulated_quantity
from kmc.models.rules.definition import torus_of
from kmc.models.rules.questions import Surroundings
from kmc.models.rules.starts import GIVE_A_START, has_initial, own_start, uniform_start
from kmc.models.rules.table_lattice import TableLattice, TableSites
from kmc.models.rules.tables import Offset, Table
from kmc.models.rules.tabulated import Tabulated, checked_values, tabulate
from kmc.models.spins.family import can_be_listed
from kmc.recording.sites import Sites

RULE = ("values", "energy", "proposals")  # the members that make one


class Lattice(TableLattice):
    """A model on a periodic lattice, written as a rule in plain Python.

    A subclass gives `energy` and `proposals`, and `values` unless they are 0 and 1. Its fields are
    the keys of [model], beside `size`, `dimension`, `rule` and `alpha`. The rule is called only to
    tabulate it, so it may be slow, but it must always give the same answer. Any further method
    that takes `at` is a quantity, which a run can record by its name.

    With `initial(self, rng)`, which returns each site's value, the lattice settles from there under
    its own moves. An energy of inf forbids a configuration.
    """

    values: ClassVar[Sequence[Any]] = (0, 1)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        if "kind" not in vars(cls) and (vars(cls).keys() & set(RULE) or has_initial(cls)):
            cls.kind = cls.__name__.lower()

    def energy(self, at: Surroundings) -> float:
        """This site's share of the energy. `at[dx, dy]` is the value of the site so far from it,
        with one offset for each dimension. Count each bond at one of its ends only."""
        raise NotImplementedError("a lattice model defines energy(self, at)")

    def proposals(self, at: Surroundings) -> Iterable[Move]:
        """Yield a `Move` for each change that this site can begin."""
        raise NotImplementedError("a lattice model defines proposals(self, at)")

    @property
    def _is_redefined(self) -> bool:
        """Whether a user's subclass of a built-in rule has changed what its formulas rest on."""
        return bool(redefined(self, *RULE)) or has_initial(type(self))

    @property
    def _here(self) -> Offset:
        return self._torus.origin

    def _along_axes(self, step: int) -> list[Offset]:
        """The offset of the site so many steps away, along each axis."""
        axes = range(self.dimension)
        return [tuple(step * (axis == along) for axis in axes) for along in axes]

    @cached_property
    def tabulated(self) -> Tabulated:
        name = type(self).__name__
        for missing in ("energy", "proposals"):
            if getattr(type(self), missing) is getattr(Lattice, missing):
                raise InputError(f"{name} has no {missing}; add def {missing}(self, at)")
        values = checked_values(self.values, name)
        with doing("Tabulating the rule"):
            found = tabulate(values, self.energy, self.proposals, self._torus, self.alpha)
        if has_initial(type(self)):
            self._code_of_initial  # noqa: B018 (this refuses random numbers from elsewhere)
            initial = self.initial  # type: ignore[attr-defined]
            return found._replace(start=own_start(initial, values, found.forbidden, self._torus))
        if found.forbidden and not can_be_listed(self.sites, len(values)):
            return found._replace(start=uniform_start(found, self._torus, name))
        return found

    @cached_property
    def _code_of_initial(self) -> str:
        reader = Reader(self, "initial")
        constants = [getattr(self, name) for name, code in reader.members.items() if not code]
        return digest_of_contents([*reader.contents(), *contents_of(constants)])

    @property
    def _digest(self) -> str:
        """Of its table, of what it forbids, and of its start."""
        forbidden, start, more = self.tabulated.forbidden, self.tabulated.start, list[Any]()
        if forbidden:
            more += [forbidden.offsets, forbidden.entries]
        if start:
            more += [start.example, self._code_of_initial if start.is_random else ""]
        return self._table.digest + (digest_of_contents(more) if more else "")

    def cautions(self) -> list[str]:
        if (start := self.tabulated.start) is None or has_initial(type(self)):
            return super().cautions()
        return [
            *super().cautions(),
            "The rule forbids configurations, so it settles from the lattice in which every site "
            f"is {self.values[start.example[0]]!r}. Its equilibrium holds only what it can reach "
            f"from there; {GIVE_A_START}.",
        ]

    @property
    def spin_values(self) -> Array | None:
        are_numbers = all(isinstance(value, Real) for value in self.values)
        return np.array(self.values, float) if are_numbers else None

    def _sites_to_measure(self) -> Sites:
        """A subclass's further methods that take `at` and nothing else are its own quantities."""
        methods = dict(inspect.getmembers_static(type(self), inspect.isfunction))
        names = [
            name
            for name in redefined(self, *(name for name in methods if name[0] != "_"))
            if name not in RULE and list(inspect.signature(methods[name]).parameters)[1:] == ["at"]
        ]
        return TableSites(self, {name: partial(_quantity_of, self, name) for name in names})

    def validate_at(self, temperatures: list[float]) -> None:
        require_own_names(self, Lattice, "energy and proposals", RULE)
        super().validate_at(temperatures)

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        return [*super().defining_numbers(temperatures), self._digest]

    def portable(self) -> Model:
        """A start that is drawn needs the user's code."""
        start = self.tabulated.start
        return self if start and start.is_random else self._like(self.tabulated)

    def fingerprint(self, temperatures: list[float]) -> str:
        """By the table too, since the rule's file may have changed."""
        both = super().fingerprint(temperatures) + self._digest
        return hashlib.sha256(both.encode()).hexdigest()


def _quantity_of(lattice: Lattice, name: str) -> Table:
    return tabulated_quantity(getattr(lattice, name), tuple(lattice.values), torus_of(lattice))
