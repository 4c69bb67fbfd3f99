"""The two kernels of a lattice that moves by a table: in lists, and in bits."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from kmc.arrays import Array, Indices
from kmc.kernels.digits import FAMILY
from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_lists import Tables, lanes_for
from kmc.kernels.schedule import INFINITE, Schedule
from kmc.models.parts.kernels import BundleDynamics, Bundles, Drift, Dynamics
from kmc.models.rounding import NEVER, Scales
from kmc.models.rules.definition import TableRule, energy_shares, kinetics_of, torus_of
from kmc.models.rules.diagrams import TooManyGates
from kmc.models.rules.drifting import fitted_laws, stretches_of
from kmc.models.rules.in_bits import RuleInBits, digits_for
from kmc.models.rules.in_lists import by_lists, list_tables, slots_of
from kmc.models.rules.tables import all_offsets
from kmc.models.spins.bundles import MAX_BUNDLE_ROWS, BitBundles, with_cache_misses
from kmc.models.spins.kernels import SpinKernels
from kmc.models.survey import Span
from kmc.models.windows import Windows

# In events of the two-level system.
_EVENT_WORK, _READER_WORK = 5.0, 1.5  # for an event, and for each slot that it refiles
_ATTEMPT_WORK, _GATE_WORK, _FAMILY_WORK = 20.0, 0.15, 10.0  # for an attempt in a bundle


class TableKernels(SpinKernels):
    def __init__(self, rule: TableRule) -> None:
        super().__init__(rule.sites)
        self._rule, self._table, self._torus = rule, rule.tabulated.moves, torus_of(rule)
        self._kinetics = kinetics_of(rule)
        self.lanes = lanes_for(slots_of(self._table, self._torus))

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
    def _largest_event(self) -> float:
        """The largest change in one event; if no move changes the energy, a site's share of it."""
        sizes = np.abs(self._table.rises).max(), np.ptp(self._table.energy.entries), 1.0
        return float(next(filter(None, sizes))) / self.sites

    def event_size(self, T: float = INFINITE) -> float:
        sizes = np.abs(self._table.rises)
        return float(sizes[sizes < NEVER * T].max()) / self.sites or self._largest_event

    @property
    def most_changed(self) -> int:
        return int(self._table.after.shape[1])

    @property
    def energy_unit(self) -> float:
        return max(self._largest_event * self.sites, float(self._table.barriers.max()))

    @property
    def scales_of_terms(self) -> Scales:
        return self._table.scales

    @cached_property
    def _list_tables(self) -> Tables:
        return list_tables(self._table, self._torus)

    def thinned(self, schedule: Schedule) -> Dynamics:
        return self._by_lists(schedule, self._kinetics)

    def _by_lists(self, schedule: Schedule, kinetics: Kinetics) -> Dynamics:
        return by_lists(self._list_tables, kinetics, schedule)

    def energy_apart_from(self, other: Self) -> float:
        energies = self._table.energy, other._table.energy
        offsets = all_offsets(energies)
        ours, theirs = (each.over(offsets) for each in energies)
        return float(np.abs(ours - theirs).max()) * max(len(offsets), 1) * self.most_changed

    def stretches(self, ramp: Schedule | Drift) -> list[Span]:
        return stretches_of(ramp) if isinstance(ramp, Drift) else super().stretches(ramp)

    def drifting(self, drift: Drift) -> Dynamics:
        windows = fitted_laws(drift)
        parts = [each.rule.kernel_part._by_lists(each.schedule, each.kinetics) for each in windows]
        return Windows([each.end for each in windows], parts)

    def bundles_drifting(self, drift: Drift, width: int) -> BundleDynamics | str:
        windows, parts = fitted_laws(drift), []
        for each in windows:
            if isinstance(bundles := each.rule.kernel_part._bundles_with(each.kinetics), str):
                return bundles
            parts.append(bundles.dynamics(each.schedule))
        return Windows([each.end for each in windows], parts)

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
        return energy_shares(self._table)

    def _rough_change(self, cold: Array, hot: Array) -> Array:
        """The change between the two, as if the sites' shares of the energy were independent.
        Without detailed balance, the energy may move at any temperature."""
        levels, shares = self._shares
        if not self._rule.is_balanced:
            return np.full(len(cold), np.ptp(levels))
        heights = levels - levels[0]
        weights = shares * np.exp(-heights / np.array([cold, hot])[..., None])
        low, high = weights @ heights / weights.sum(axis=-1)
        return np.asarray(high - low)

    @cached_property
    def bundles(self) -> Bundles | str:
        return self._bundles_with(self._kinetics)

    def _bundles_with(self, kinetics: Kinetics) -> Bundles | str:
        digits = digits_for(self._rule.value_count)
        if self.sites * digits > MAX_BUNDLE_ROWS:
            most = f"{MAX_BUNDLE_ROWS // digits:,} sites of {self._rule.value_count} values"
            return f"takes at most {most}, and this lattice has {self.sites:,}"
        try:
            bits = RuleInBits.of(self._table, self._torus, kinetics)
        except TooManyGates as limit:
            return f"cannot hold this rule of {self._rule.value_count} values at any size: {limit}"
        families = math.ceil((len(bits.chances.rates) - 1) / FAMILY)
        work = _ATTEMPT_WORK + _GATE_WORK * bits.gates[:-1].mean() + _FAMILY_WORK * families
        return BitBundles(
            layout=bits.for_kernel,
            chances=bits.chances,
            sites=self.sites,
            digits=digits,
            channels=len(self._table.channels),
            site_rate=float(kinetics.rates.max()),
            attempt_work=with_cache_misses(work, self.sites * digits),
            offset=bits.usual_energy,
            unit=1 / self.sites,
            spins=self._rule.equilibrium_part.draw_words,
            rough_change=self._rough_change,
        )
