"""The base of a user's own lattice model."""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np

from kmc.arrays import Array
from kmc.core.activity import doing
from kmc.core.fields import digest_of_contents, redefined, require_own_names
from kmc.core.lattices import Sites
from kmc.core.model import Model
from kmc.core.own import Reader, contents_of
from kmc.core.tables import Offset, Table, Torus
from kmc.errors import InputError
from kmc.models.rules.balance import has_even_shares, pair_couplings, treats_values_alike
from kmc.models.rules.definition import TableRule, miniature_side, torus_of
from kmc.models.rules.equilibrium import ReachedEquilibrium, TableEquilibrium
from kmc.models.rules.kernels import TableKernels
from kmc.models.rules.questions import Move, Surroundings, tabulated_quantity
from kmc.models.rules.tabulated import (
    GIVE_A_START,
    Tabulated,
    checked_values,
    has_initial,
    own_start,
    tabulate,
    uniform_start,
)
from kmc.models.spins.family import can_be_listed


class TableSites(Sites):
    """Their order is read off the table."""

    def __init__(self, rule: TableRule, quantities: dict[str, Callable[[], Table]]) -> None:
        """Each of the rule's own `quantities` is tabulated when it is first asked for."""
        super().__init__(rule.sites, rule.value_count, rule.spin_values, torus_of(rule))
        self._rule, self._quantities = rule, quantities
        self._tables: dict[str, Table] = {}

    @cached_property
    def favours_no_value(self) -> bool:
        rule = self._rule
        small = Torus(miniature_side(rule, rule.tabulated), rule.dimension)
        table, start = rule.tabulated.moves, rule.tabulated.start
        if start and not has_even_shares(start, self.values):
            return False
        return rule.is_balanced and treats_values_alike(table, small, by_moves_alone=bool(start))

    @cached_property
    def _couplings_of_pairs(self) -> dict[Offset, float]:
        return pair_couplings(self._rule.tabulated.moves, torus_of(self._rule))

    @cached_property
    def alternates(self) -> tuple[bool, ...]:
        axes = np.eye(self._rule.dimension, dtype=int).tolist()
        return tuple(self._couplings_of_pairs.get(tuple(axis), 0) < 0 for axis in axes)

    @property
    def has_competing_couplings(self) -> bool:
        signs = np.where(self.alternates, -1, 1)
        pairs = self._couplings_of_pairs.items()
        return any(coupling * np.prod(signs ** np.abs(apart)) < 0 for apart, coupling in pairs)

    @property
    def own_quantity_names(self) -> list[str]:
        return list(self._quantities)

    def own_quantity(self, name: str) -> Table | None:
        for own, table_of in self._quantities.items():
            if own.lower() == name.lower() and name not in self._tables:
                self._tables[name] = table_of()
        return self._tables.get(name)


def equilibrium_of(rule: TableRule, like: Callable[..., TableRule]) -> TableEquilibrium:
    return (ReachedEquilibrium if rule.tabulated.start else TableEquilibrium)(rule, like)


class TableLattice(TableRule):
    """It is given its table. A `Lattice` makes its own."""

    kind: ClassVar[str] = "lattice"

    @cached_property
    def tabulated(self) -> Tabulated:
        raise NotImplementedError

    @classmethod
    def moving_by(cls, tabulated: Tabulated, **settings: Any) -> Self:
        lattice = cls(**settings)
        vars(lattice)["tabulated"] = tabulated
        return lattice

    def _like(self, tabulated: Tabulated, **changes: Any) -> "TableLattice":
        settings = {key: getattr(self, key) for key in TableLattice.model_fields}
        return TableLattice.moving_by(tabulated, **settings | changes)

    @cached_property
    def equilibrium_part(self) -> TableEquilibrium:
        return equilibrium_of(self, self._like)

    @cached_property
    def kernel_part(self) -> TableKernels:
        return TableKernels(self)

    def _sites_to_measure(self) -> Sites:
        return TableSites(self, {})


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
