"""A lattice that moves by a table, and its parts."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from kmc.models.rules.definition import TableRule, miniature_side, torus_of
from kmc.models.rules.equilibrium import TableEquilibrium
from kmc.models.rules.from_a_start import ReachedEquilibrium
from kmc.models.rules.kernels import TableKernels
from kmc.models.rules.symmetry import has_even_shares, pair_couplings, treats_values_alike
from kmc.models.rules.tables import Offset, Table, Torus
from kmc.models.rules.tabulated import Tabulated
from kmc.recording.sites import Sites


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
        for own, tabulate in self._quantities.items():
            if own.lower() == name.lower() and name not in self._tables:
                self._tables[name] = tabulate()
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
