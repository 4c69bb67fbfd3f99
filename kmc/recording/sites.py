"""How the sites of a lattice are to be read."""

from functools import cached_property
from typing import Any

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.models.rules.tables import Table, Torus
from kmc.recording.batches import Shift

FARTHEST = 64  # steps, up to which the correlation is measured


class Sites:
    """By default they have one order, in which neighbours are alike."""

    def __init__(
        self,
        count: int,
        values: int,
        numbers: Array | None,
        torus: Torus | None,
        *,
        alternates: tuple[bool, ...] = (),
        favours_no_value: bool = True,
        is_disordered: bool = False,
    ) -> None:
        """`numbers` are what the values stand for, or None where they are only labels, as Potts's
        are. A graph has no `torus`. The order of a system that `is_disordered` shows only in the
        overlap of two replicas."""
        self.count, self.values, self.numbers, self.torus = count, values, numbers, torus
        self._alternates, self._favours_no_value = alternates, favours_no_value
        self.is_disordered = is_disordered

    @property
    def alternates(self) -> tuple[bool, ...]:
        """For each axis: whether the order has opposite neighbours there."""
        return self._alternates

    @property
    def favours_no_value(self) -> bool:
        return self._favours_no_value

    @property
    def has_competing_couplings(self) -> bool:
        """Whether some pairs of sites favour another order than that."""
        return False

    @property
    def own_quantity_names(self) -> list[str]:
        return []

    def own_quantity(self, name: str) -> Table | None:
        """A site's share of a quantity that the model defines."""
        return None

    @cached_property
    def factors(self) -> Array:
        """[term, value]: two sites' product, or for labels their being equal, is Σ f(a) f(b)."""
        return np.eye(self.values) if self.numbers is None else self.numbers[None]

    @cached_property
    def products(self) -> Array:
        """[value, value]"""
        return np.asarray(self.factors.T @ self.factors)

    @cached_property
    def shifts(self) -> list[Shift]:
        """The shifts along each axis, for each distance in turn."""
        assert self.torus
        distances = range(1, min(self.torus.side // 2, FARTHEST) + 1)
        axes = range(self.torus.dimension)
        return [Shift.along(self.torus, axis, r) for r in distances for axis in axes]

    def by_distance(self, rows: Array) -> Array:
        """The rows[shift, ...], arranged as [distance − 1, axis, ...]."""
        assert self.torus
        return rows.reshape(-1, self.torus.dimension, *rows.shape[1:])


class CommonSites(Sites):
    """A lattice is measured in one way through the whole protocol. So it has a length only if it
    has the same order at every value."""

    def __init__(self, key: str, each: list[Any]) -> None:
        self._key, self._each = key, list[Sites](each)
        one = self._each[0]
        super().__init__(
            one.count, one.values, one.numbers, one.torus, is_disordered=one.is_disordered
        )

    @property
    def alternates(self) -> tuple[bool, ...]:
        return self._each[0].alternates

    @cached_property
    def favours_no_value(self) -> bool:
        return all(s.favours_no_value and s.alternates == self.alternates for s in self._each)

    @property
    def has_competing_couplings(self) -> bool:
        return any(sites.has_competing_couplings for sites in self._each)

    @property
    def own_quantity_names(self) -> list[str]:
        return self._each[0].own_quantity_names

    def own_quantity(self, name: str) -> Table | None:
        first, *others = (sites.own_quantity(name) for sites in self._each)
        for other in others if first else ():
            assert first and other
            if other.offsets != first.offsets or not np.array_equal(other.entries, first.entries):
                raise InputError(
                    f"the quantity {name} depends on model.{self._key}, which the protocol moves; "
                    "define it by the lattice alone"
                )
        return first
