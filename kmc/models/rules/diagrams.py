"""From tables to circuits, by way of reduced binary decision diagrams (Bryant).

Sites are decided one after another. Wherever the rest of a table is the same, or the same but
negated, one gate serves for both.
"""

from collections.abc import Sequence
from itertools import starmap, zip_longest

import numpy as np

from kmc.arrays import Array, Indices
from kmc.kernels.circuits import FALSE, Circuit, Gate
from kmc.models.rules.tables import Offset, Table, distinct_rows

MAX_GATES = 4000  # in one circuit, which then takes about a second to compile
MAX_GATES_IN_ALL = 64_000  # an attempt runs only one of a rule's circuits
_MAX_LEVELS = 256  # of a quantity; each is counted at every mark
EITHER = -1  # an output that makes no difference


class TooManyGates(Exception):
    """A table is beyond the multispin kernel. Its text says by which limit."""

    def __init__(self, limit: str = f"its decision diagram needs over {MAX_GATES:,} gates") -> None:
        super().__init__(limit)


class _Gates:
    def __init__(self) -> None:
        self.numbers: dict[Gate, int] = {}

    def _gate(self, neighbour: int, digit: int, if_zero: int, if_one: int) -> int:
        if if_zero == EITHER:
            return if_one
        if if_one in (EITHER, if_zero):
            return if_zero
        negated = if_zero % 2
        gate = Gate(neighbour, digit, if_zero ^ negated, if_one ^ negated)
        if (number := self.numbers.setdefault(gate, len(self.numbers) + 1)) > MAX_GATES:
            raise TooManyGates
        return 2 * number + negated

    def choose(self, neighbour: int, signals: list[int], digit: int = 0) -> int:
        """The signal for that neighbour's value, by one of its binary digits at a time."""
        if len(signals) == 1:
            return signals[0]
        pairs = zip_longest(signals[::2], signals[1::2], fillvalue=EITHER)
        halved = list(starmap(lambda *pair: self._gate(neighbour, digit, *pair), pairs))
        return self.choose(neighbour, halved, digit + 1)


def circuit_of(
    table: Table, outputs: Indices, order: Sequence[Offset], numbers: dict[Offset, int]
) -> Circuit:
    """`outputs` is [entry of the table, output], and each is FALSE, TRUE or EITHER. The sites are
    decided in the `order`, and known to the kernel by their `numbers`."""
    gates, order = _Gates(), [offset for offset in order if offset in table.offsets]
    signals, node_of = np.unique(outputs, axis=0, return_inverse=True)
    nodes = node_of.ravel()[table.entries.transpose(list(map(table.offsets.index, order)))]
    for offset in reversed(order):
        rows = nodes.reshape(-1, nodes.shape[-1])
        places, which = distinct_rows(rows.T)
        branches = rows[places]
        if len(branches) > 4 * MAX_GATES:  # few nodes can share all their gates
            raise TooManyGates
        nodes = which.reshape(nodes.shape[:-1])
        choices = signals[branches].transpose(0, 2, 1).tolist()  # [node, output, value]
        made = [[gates.choose(numbers[offset], each) for each in node] for node in choices]
        signals = np.array(made, np.int64).reshape(len(branches), -1)
    return Circuit(tuple(gates.numbers), tuple(np.maximum(signals[nodes], FALSE).tolist()))


def circuit_of_levels(table: Table, numbers: dict[Offset, int]) -> tuple[Array, Circuit]:
    """The values in a table of numbers, and a circuit with an output for each but the first."""
    levels, which = np.unique(table.entries, return_inverse=True)
    if len(levels) > _MAX_LEVELS:
        raise TooManyGates(f"a site's energy takes over {_MAX_LEVELS} values")
    indexed, is_level = table.holding(which.reshape(table.entries.shape)), np.eye(len(levels))
    return levels, circuit_of(indexed, is_level[:, 1:].astype(np.int64), table.offsets, numbers)
