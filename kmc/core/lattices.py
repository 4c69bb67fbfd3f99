"""Many lattices at one moment, as the kernels hold them, and how their sites are to be read.

A quantity is written once, in terms of `Batch`. It gets a value for each lattice, or from a bundle
perhaps only their mean, which is all that a bundle is asked for.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.core.tables import Table, TooManyGates, Torus, circuit_of_levels
from kmc.errors import InputError
from kmc.kernels.lanes import LANES
from kmc.kernels.multispin import count_pairs
from kmc.kernels.rules_in_bits import Circuit

Marked: TypeAlias = NDArray[Any]  # some of the sites of each lattice; & and ^ combine two


class Shift(NamedTuple):
    """Leads from each site to its partner: so many sites on, round a stretch of `period` sites."""

    period: int
    step: int = 0

    @classmethod
    def along(cls, torus: Torus, axis: int, distance: int) -> Self:
        stride = torus.side ** (torus.dimension - 1 - axis)
        return cls(stride * torus.side, stride * distance)

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values of the sites' partners, from values[..., site]."""
        return np.roll(values.reshape(-1, self.period), -self.step, axis=1).reshape(values.shape)


class Batch(ABC):
    @abstractmethod
    def having(self, value: int) -> Marked:
        """The sites with the value of that index."""

    @abstractmethod
    def among(self, marked: Marked, chosen: NDArray[np.bool_]) -> Marked:
        """The marked sites that are among chosen[site]."""

    @abstractmethod
    def share_of_each(self, marked: Marked) -> Array:
        """The share of marked sites in each lattice."""

    def share(self, marked: Marked) -> Array:
        """The share of marked sites in each lattice, or its mean over them."""
        return self.share_of_each(marked)

    @abstractmethod
    def share_of_pairs(self, first: Marked, second: Marked, shift: Shift) -> Array:
        """The share of the sites that are in `first`, and whose partner is in `second`."""

    @abstractmethod
    def mean_of(self, table: Table, torus: Torus) -> Array:
        """The table's mean over the sites."""


class Plain(Batch):
    """From values[lattice, site], which it copies."""

    def __init__(self, values: NDArray[Any]) -> None:
        self._values = values.astype(np.uint8, order="C")

    def having(self, value: int) -> Marked:
        return np.asarray(self._values == value)

    def among(self, marked: Marked, chosen: NDArray[np.bool_]) -> Marked:
        return np.asarray(marked & chosen)

    def share_of_each(self, marked: Marked) -> Array:
        return np.asarray(marked.view(np.uint8).sum(axis=1, dtype=np.uint32) / marked.shape[1])

    def share_of_pairs(self, first: Marked, second: Marked, shift: Shift) -> Array:
        return self.share(first & shift.of(second))

    def mean_of(self, table: Table, torus: Torus) -> Array:
        return np.asarray(table.everywhere(self._values, torus).mean(axis=1))


@lru_cache(maxsize=32)
def _as_circuit(table: Table) -> tuple[Array, Circuit] | None:
    try:
        return circuit_of_levels(table, {offset: i for i, offset in enumerate(table.offsets)})
    except TooManyGates:
        return None


class InBits(Batch):
    """From a bundle's words[site, digit, lane], which it copies. So many `replicas` count."""

    def __init__(self, words: NDArray[np.int64], used: NDArray[np.int64], replicas: int) -> None:
        self._digits, self._used, self._replicas = words.transpose(1, 0, 2).copy(), used, replicas

    def having(self, value: int) -> Marked:
        agree = (
            words if value >> digit & 1 else ~words for digit, words in enumerate(self._digits)
        )
        return reduce(np.bitwise_and, agree)  # type: ignore[no-any-return]

    def among(self, marked: Marked, chosen: NDArray[np.bool_]) -> Marked:
        return np.asarray(marked * chosen[:, None])

    def _unpacked(self, marked: Marked) -> NDArray[np.uint8]:
        """[site, replica]"""
        return np.unpackbits(marked.view(np.uint8), 1, self._replicas, bitorder="little")

    def share_of_each(self, marked: Marked) -> Array:
        return np.asarray(self._unpacked(marked).sum(axis=0, dtype=np.uint32) / len(marked))

    def share(self, marked: Marked) -> Array:
        return self.share_of_pairs(marked, marked, Shift(len(marked)))

    def share_of_pairs(self, first: Marked, second: Marked, shift: Shift) -> Array:
        pairs = count_pairs(first.ravel(), second.ravel(), *shift, self._used)
        return np.array([pairs / (len(first) * self._replicas)])

    def mean_of(self, table: Table, torus: Torus) -> Array:
        if (found := _as_circuit(table)) is None:
            values = sum(self._unpacked(words) << digit for digit, words in enumerate(self._digits))
            return Plain(np.transpose(values)).mean_of(table, torus)
        levels, circuit = found
        read = [self._digits[:, torus.neighbours(offset)] for offset in table.offsets]
        gates = [np.zeros((torus.sites, LANES), np.int64)]

        def signal(number: int) -> Marked:
            return ~gates[number // 2] if number % 2 else gates[number // 2]

        for gate in circuit.gates:
            if_zero, if_one = signal(gate.if_zero), signal(gate.if_one)
            gates.append(if_zero ^ (read[gate.neighbour][gate.digit] & (if_zero ^ if_one)))
        shares = np.reshape([self.share(signal(output)) for output in circuit.outputs], (-1, 1))
        return np.asarray(levels[0] + (levels[1:] - levels[0]) @ shares)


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
