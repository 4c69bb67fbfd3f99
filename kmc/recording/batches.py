"""Many lattices at one moment, as the kernels hold them.

A quantity is written once, in terms of `Batch`. It gets a value for each lattice, or from a bundle
perhaps only their mean, which is all that a bundle is asked for.
"""

from abc import ABC, abstractmethod
from functools import lru_cache, reduce
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.kernels.circuits import Circuit
from kmc.kernels.lanes import LANES
from kmc.kernels.pairs import count_pairs
from kmc.models.rules.diagrams import TooManyGates, circuit_of_levels
from kmc.models.rules.tables import Table, Torus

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
