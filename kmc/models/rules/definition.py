"""A lattice that moves by a table: its energies, its jumps and its rates."""

from abc import abstractmethod
from functools import partial

import numpy as np

from kmc.arrays import Array, Indices
from kmc.kernels.rates import Kinetics
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.tables import Torus
from kmc.models.rules.tabulated import Tabulated
from kmc.models.spins.enumeration import Transitions
from kmc.models.spins.family import SpinSystem
from kmc.models.spins.kernels import Spins

_MINIATURE_SIDES = {1: 4096, 2: 64, 3: 16}  # by dimension; they stand for larger lattices in tests


class TableRule(SpinSystem):
    """A configuration holds the index of each site's value."""

    @property
    @abstractmethod
    def tabulated(self) -> Tabulated: ...

    @property
    def _table(self) -> MoveTable:
        return self.tabulated.moves

    @property
    def _torus(self) -> Torus:
        return torus_of(self)

    @property
    def value_count(self) -> int:
        return len(self._table.names)

    @property
    def is_balanced(self) -> bool:
        return self.tabulated.imbalance is None

    def cautions(self) -> list[str]:
        if self.is_balanced:
            return []
        return [
            f"The rule breaks detailed balance: {self.tabulated.imbalance}. So its stationary "
            "state stands in for equilibrium, except that T0 = inf starts at random, and the "
            "theorems of linear response need not hold."
        ]

    @property
    def width_of_a_tie(self) -> float:
        return self._table.tie

    def _limbs_of_energies(self, configurations: Spins) -> list[Array]:
        shares = (limb.everywhere(configurations, self._torus) for limb in self._table.energy_limbs)
        return [each.sum(axis=-1) for each in shares]

    def jumps_from(self, configurations: Spins) -> Transitions:
        table, found = self._table, []
        for channel in table.channels:
            moves = channel.moves.everywhere(configurations, self._torus)
            source, site = np.nonzero(moves)
            move, steps = moves[source, site], np.zeros(len(site), np.int64)
            for column, offset in enumerate(channel.changed):
                digit = self.value_count ** self._torus.neighbours(offset)[site]
                steps += (table.after[move, column] - table.before[move, column]) * digit
            found.append((source, steps, move))
        source, steps, move = map(np.concatenate, zip(*found, strict=True))
        return Transitions(source, steps, partial(_rates_of, kinetics_of(self), move))


def torus_of(rule: TableRule) -> Torus:
    return Torus(rule.size, rule.dimension)


def kinetics_of(rule: TableRule) -> Kinetics:
    table = rule.tabulated.moves
    return Kinetics(
        rule.alpha * table.rates, table.barriers, table.rises, rule.rule == "metropolis"
    )


def miniature_side(rule: TableRule, tabulated: Tabulated) -> int:
    """The side of a smaller lattice for tests, round which no offset of that table reaches."""
    reach = np.abs(list(tabulated.moves.neighbours)).max()
    return min(rule.size, max(_MINIATURE_SIDES[rule.dimension], 2 * int(reach) + 2))


def energy_shares(table: MoveTable) -> tuple[Array, Array]:
    """The energies that a site can have, and the share of configurations that give each."""
    energies, counts = np.unique(table.energy.entries, return_counts=True)
    return energies, counts / counts.sum()


def _rates_of(kinetics: Kinetics, moves: Indices, T: float) -> Array:
    return kinetics.at(T)[moves]
