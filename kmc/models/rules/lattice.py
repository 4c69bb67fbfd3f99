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
from kmc.fields import is_built_in, redefined
from kmc.models.base import Model
from kmc.models.rules.answers import Move, tabulated_quantity
from kmc.models.rules.definition import torus_of
from kmc.models.rules.questions import Surroundings
from kmc.models.rules.table_lattice import TableLattice, TableSites
from kmc.models.rules.tables import Offset, Table
from kmc.models.rules.tabulated import Tabulated, checked_values, tabulate
from kmc.recording.sites import Sites

RULE = ("values", "energy", "proposals")  # the members that make one
_OPEN_TO_SUBCLASSES = {*RULE, "kind", "model_config", "describe", "cautions", "model_copy", "copy"}


class Lattice(TableLattice):
    """A model on a periodic lattice, written as a rule in plain Python.

    A subclass gives `energy` and `proposals`, and `values` unless they are 0 and 1. Its fields are
    the keys of [model], beside `size`, `dimension`, `rule` and `alpha`. The rule is called only to
    tabulate it, so it may be slow, but it must always give the same answer. Any further method
    that takes `at` is a quantity, which a run can record by its name.
    """

    values: ClassVar[Sequence[Any]] = (0, 1)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        if "kind" not in vars(cls) and vars(cls).keys() & set(RULE):
            cls.kind = cls.__name__.lower()

    def energy(self, at: Surroundings) -> float:
        """This site's share of the energy. `at[dx, dy]` is the value of the site so far from it,
        with one offset for each dimension. Count each bond at one of its ends only."""
        raise NotImplementedError("a lattice model defines energy(self, at)")

    def proposals(self, at: Surroundings) -> Iterable[Move]:
        """Yield a `Move` for each change that this site can begin."""
        raise NotImplementedError("a lattice model defines proposals(self, at)")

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
            return tabulate(values, self.energy, self.proposals, self._torus, self.alpha)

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
        ours = filter(is_built_in, Lattice.__mro__)
        members = {name for base in ours for name in vars(base) if name[0] != "_"}
        for name in redefined(self, *sorted(members - _OPEN_TO_SUBCLASSES))[:1]:
            raise InputError(
                f"{type(self).__name__} has its own {name}, which kmc.Lattice needs for itself; "
                "rename it, and give the model in energy and proposals"
            )
        super().validate_at(temperatures)

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        return [*super().defining_numbers(temperatures), self._table.digest]

    def portable(self) -> Model:
        return self._like(self.tabulated)

    def fingerprint(self, temperatures: list[float]) -> str:
        """By the table too, since the rule's file may have changed."""
        both = super().fingerprint(temperatures) + self._table.digest
        return hashlib.sha256(both.encode()).hexdigest()


def _quantity_of(lattice: Lattice, name: str) -> Table:
    return tabulated_quantity(getattr(lattice, name), tuple(lattice.values), torus_of(lattice))
