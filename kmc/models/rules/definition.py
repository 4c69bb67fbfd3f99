"""A lattice that moves by a table: its energies, its jumps and its rates."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.enumeration import Classes, Enumerable, Transitions, all_configurations
from kmc.core.equations import Equations, MasterEquation
from kmc.core.history import INITIAL
from kmc.core.own import require_initial
from kmc.core.tables import Torus
from kmc.errors import InputError
from kmc.kernels.rates import Kinetics
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.tabulated import Tabulated
from kmc.models.spins.family import Spins, SpinSystem


def codes_of(system: Enumerable, configurations: Spins) -> Indices:
    return np.asarray(configurations @ system.value_count ** np.arange(system.sites))


def reached_from(system: Enumerable, start: Spins) -> NDArray[np.bool_]:
    """[code]: whether some sequence of moves leads there."""
    every = all_configurations(system.sites, system.value_count)
    is_reached, newest = np.zeros(len(every), bool), codes_of(system, start[None])
    while len(newest):
        is_reached[newest] = True
        source, steps, _ = system.jumps_from(every[newest])
        targets = np.unique(newest[source] + steps)
        newest = targets[~is_reached[targets]]
    return is_reached


def keeping(translations: Indices, system: Enumerable, is_reached: NDArray[np.bool_]) -> Indices:
    """Those that take each reached configuration to another. A wall leaves few."""
    reached = all_configurations(system.sites, system.value_count)[is_reached]
    images = reached @ system.value_count**translations.T
    return np.asarray(translations[is_reached[images].all(axis=0)])


class ReachedClasses(Classes):
    """Its equilibrium is the stationary state among them, at T = ∞ too."""

    _system: Any

    @property
    def starts_stationary(self) -> bool:
        return True

    def level_named(self, name: str) -> int:
        require_initial(name)
        code = codes_of(self._system, self._system.tabulated.start.example)
        return int(self.partition.codes.searchsorted(self.partition.first[code]))

    def equilibrium(self, T: float) -> Array:
        try:
            return MasterEquation.equilibrium(self, T)
        except InputError as reason:
            raise InputError(
                "this rule breaks detailed balance, and from its start it may end in one of "
                f'several stationary states; use protocol.stages with start = "{INITIAL}"'
            ) from reason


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

    @property
    def is_enumerable(self) -> bool:
        start = self.tabulated.start
        return super().is_enumerable and not (start and start.is_random)

    @cached_property
    def _is_reached(self) -> NDArray[np.bool_] | None:
        """[code], for a small lattice that has one start."""
        start = self.tabulated.start
        return reached_from(self, start.example) if start and self.is_enumerable else None

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        if self._is_reached is not None:
            return self._is_reached[codes_of(self, configurations)]
        if (forbidden := self.tabulated.forbidden) is None:
            return super().allowed(configurations)
        return np.asarray(~forbidden.everywhere(configurations, self._torus).any(axis=-1))

    @property
    def translations(self) -> Indices:
        every = super().translations
        return every if self._is_reached is None else keeping(every, self, self._is_reached)

    @cached_property
    def classes(self) -> Classes | None:
        if not self.is_enumerable:
            return None
        return Classes(self) if self._is_reached is None else ReachedClasses(self)

    @property
    def equations_part(self) -> Equations:
        equations, start = super().equations_part, self.tabulated.start
        if start and start.is_random:
            return replace(equations, why_no_master_equation="its initial draws random numbers")
        return equations

    def cautions(self) -> list[str]:
        if self.is_balanced:
            return super().cautions()
        exception = "" if self.tabulated.start else "except that T0 = inf starts at random, "
        return [
            *super().cautions(),
            f"The rule breaks detailed balance: {self.tabulated.imbalance}. So its stationary "
            f"state stands in for equilibrium, {exception}and the theorems of "
            "linear response need not hold.",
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
