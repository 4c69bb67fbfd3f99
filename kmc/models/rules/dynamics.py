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
from kmc.models.rounding import NEVER, Scales
from kmc.models.rules.diagrams import TooManyGates
from kmc.models.rules.in_bits import RuleInBits, digits_for
from kmc.models.rules.in_lists import list_rates, list_tables, slots_of
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.tables import Torus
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

    def event_size_up_to(self, T: float) -> float:
        sizes = np.abs(self._table.rises)
        return float(sizes[sizes < NEVER * T].max()) / self.sites or self.event_size

    @property
    def most_changed(self) -> int:
        return int(self._table.after.shape[1])

    @property
    def energy_unit(self) -> float:
        return max(self.event_size * self.sites, float(self._table.barriers.max()))

    # The master equation.

    @property
    def scales_of_terms(self) -> Scales:
        return self._table.scales

    @property
    def _width_of_a_tie(self) -> float:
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
    def _bundles(self) -> Bundles | str:
        """Or why there are none."""
        digits = digits_for(self.value_count)
        if self.sites * digits > MAX_BUNDLE_ROWS:
            most = f"{MAX_BUNDLE_ROWS // digits:,} sites of {self.value_count} values"
            return f"takes at most {most}, and this lattice has {self.sites:,}"
        try:
            bits = RuleInBits.of(self._table, self._torus, self.rule == "metropolis")
        except TooManyGates as limit:
            return f"cannot hold this rule of {self.value_count} values at any size: {limit}"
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
        return None if isinstance(self._bundles, str) else self._bundles

    def why_without_bundles(self) -> str:
        return str(self._bundles)


def _rates_of(kinetics: Kinetics, moves: Indices, T: float) -> Array:
    return kinetics.at(T)[moves]
