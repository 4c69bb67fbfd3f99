"""A lattice that moves by a table: its master equation, and its two kernels."""

import math
from abc import abstractmethod
from functools import cached_property, partial

import numpy as np

from kmc.arrays import Array, Indices
from kmc.kernels.digits import FAMILY
from kmc.kernels.multispin import Flat
from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_lists import Tables, move_by_lists
from kmc.models.base import Bundles, Dynamics, Randomness
from kmc.models.rules.diagrams import TooManyGates
from kmc.models.rules.in_bits import RuleInBits, digits_for
from kmc.models.rules.in_lists import list_rates, list_tables, slots_of
from kmc.models.rules.moves import MoveTable, tie_of
from kmc.models.rules.tables import Torus, with_ties
from kmc.models.rules.tabulated import Tabulated
from kmc.models.spins.bundles import MAX_BUNDLE_ROWS, BitBundles, with_cache_misses
from kmc.models.spins.enumeration import Transitions
from kmc.models.spins.family import Spins, SpinSystem
from kmc.protocol import Course

# In events of the two-level system.
_EVENT_WORK, _READER_WORK = 5.0, 1.5  # for an event, and for each slot that it refiles
_ATTEMPT_WORK, _GATE_WORK, _FAMILY_WORK = 20.0, 0.15, 10.0  # for an attempt in a bundle


class TableDynamics(SpinSystem):
    """A configuration holds the index of each site's value."""

    @property
    @abstractmethod
    def tabulated(self) -> Tabulated: ...

    @abstractmethod
    def _equilibrium_words(self, T: float, randomness: Randomness) -> Flat: ...

    @property
    def _table(self) -> MoveTable:
        return self.tabulated.moves

    @property
    def _torus(self) -> Torus:
        return Torus(self.size, self.dimension)

    @property
    def value_count(self) -> int:
        return len(self._table.names)

    @property
    def is_balanced(self) -> bool:
        return self.tabulated.imbalance is None

    @cached_property
    def _kinetics(self) -> Kinetics:
        table = self._table
        return Kinetics(
            self.alpha * table.rates, table.barriers, table.rises, self.rule == "metropolis"
        )

    def attempts_at(self, T: float) -> float:
        unhindered = self._kinetics._replace(rises=0 * self._table.rises, metropolis=True)
        fastest = np.zeros(len(self._table.channels))
        np.maximum.at(fastest, self._table.channel_of, unhindered.at(T))
        return float(fastest.sum())

    @cached_property
    def event_cost(self) -> float:
        channels = self._table.channels
        readers = sum(len(channel.moves.offsets) for channel in channels)
        changed = sum(len(channel.changed) for channel in channels) / len(channels)
        return _EVENT_WORK + _READER_WORK * readers * changed

    @cached_property
    def event_size(self) -> float:
        """Where no move changes the energy, the start still scatters by a site's share."""
        sizes = np.abs(self._table.rises).max(), np.ptp(self._table.energy.entries), 1.0
        return float(next(filter(None, sizes))) / self.sites

    @property
    def most_changed(self) -> int:
        return int(self._table.after.shape[1])

    @property
    def favours_no_value(self) -> bool:
        """As far as the mean energy shows, when one site has each value and the rest are random."""
        shares, by_value = self._table.energy.entries, np.zeros(self.value_count)
        for axis in range(shares.ndim):
            by_value += np.moveaxis(shares, axis, 0).reshape(self.value_count, -1).mean(axis=1)
        return bool(np.ptp(by_value) <= tie_of(self._table.energy)) and self.is_balanced

    @property
    def energy_unit(self) -> float:
        return max(self.event_size * self.sites, float(self._table.barriers.max()))

    # The master equation.

    def energies(self, configurations: Spins) -> Array:
        shares = self._table.energy.everywhere(configurations, self._torus)
        return with_ties(shares.mean(axis=-1), tie_of(self._table.energy))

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
        return Transitions(source, steps, partial(_rates_of, self._kinetics, move))

    # The kernels.

    @cached_property
    def _list_tables(self) -> Tables:
        return list_tables(self._table, self._torus)

    def _thinned(self, course: Course) -> Dynamics:
        rates = list_rates(self._kinetics, course, slots_of(self._table, self._torus))
        return partial(move_by_lists, self._list_tables, rates)

    def changes_in(self, logged: Indices) -> Indices:
        move, site = np.divmod(logged, self.sites)
        table, found = self._table, []
        for number, channel in enumerate(table.channels):
            events = np.flatnonzero(table.channel_of[move] == number)
            for column, offset in enumerate(channel.changed):
                changed = self._torus.neighbours(offset)[site[events]]
                found.append(np.column_stack([events, changed, table.after[move[events], column]]))
        rows = np.vstack(found)
        return rows[rows[:, 0].argsort(kind="stable")]

    @cached_property
    def _shares(self) -> tuple[Array, Array]:
        """The energies that a site can have, and the share of configurations that give each."""
        levels, counts = np.unique(self._table.energy.entries, return_counts=True)
        return levels, counts / counts.sum()

    def _rough_change(self, cold: Array, hot: Array) -> Array:
        """As if the sites' shares of the energy were independent. Without detailed balance, the
        energy may move at any temperature."""
        levels, shares = self._shares
        if not self.is_balanced:
            return np.full(len(cold), np.ptp(levels))
        heights = levels - levels[0]
        weights = shares * np.exp(-heights / np.array([cold, hot])[..., None])
        low, high = weights @ heights / weights.sum(axis=-1)
        return np.asarray(high - low)

    @cached_property
    def _bundles(self) -> Bundles | None:
        digits = digits_for(self.value_count)
        if self.sites * digits > MAX_BUNDLE_ROWS:
            return None
        try:
            bits = RuleInBits.of(self._table, self._torus, self.rule == "metropolis")
        except TooManyGates:
            return None
        families = math.ceil((len(bits.chances.rates) - 1) / FAMILY)
        work = _ATTEMPT_WORK + _GATE_WORK * bits.gates[:-1].mean() + _FAMILY_WORK * families
        return BitBundles(
            layout=bits.for_kernel,
            chances=bits.chances,
            sites=self.sites,
            digits=digits,
            channels=len(self._table.channels),
            site_rate=float(self._kinetics.rates.max()),
            attempt_work=with_cache_misses(work, self.sites * digits),
            offset=bits.usual_energy,
            unit=1 / self.sites,
            spins=self._equilibrium_words,
            rough_change=self._rough_change,
        )

    def replica_bundles(self) -> Bundles | None:
        return self._bundles


def _rates_of(kinetics: Kinetics, moves: Indices, T: float) -> Array:
    return kinetics.at(T)[moves]
