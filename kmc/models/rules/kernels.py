"""The two kernels of a lattice that moves by a table: in lists, and in bits."""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from kmc.arrays import Array, Indices
from kmc.core.activity import pulse
from kmc.core.fields import is_built_in
from kmc.core.kernel import BundleDynamics, Bundles, Drift, Dynamics, Windows, drifting_kinetics
from kmc.core.own import Reader
from kmc.core.rounding import NEVER, Scales
from kmc.core.survey import DEGREE, INSIDE, NEGLIGIBLE, RATE_ERROR, Span, halved, smooth_stretches
from kmc.core.tables import TooManyGates, all_offsets
from kmc.kernels.call import INFINITE, Schedule
from kmc.kernels.digits import FAMILY
from kmc.kernels.rates import Kinetics
from kmc.kernels.rules_in_lists import Tables, lanes_for
from kmc.models.rules.definition import TableRule, energy_shares, kinetics_of, torus_of
from kmc.models.rules.in_bits import RuleInBits, digits_for
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.questions import every_energy, every_proposal
from kmc.models.rules.tabulated import by_lists, list_tables, slots_of
from kmc.models.spins.bundles import MAX_BUNDLE_ROWS, BitBundles, with_cache_misses
from kmc.models.spins.family import SpinKernels

# A rule through a ramp of one of its keys.
#
# The rule may depend on the key in any way. Its answers are surveyed along the ramp, and it is
# tabulated at a few points of each smooth stretch. Each move's rate and rise are then polynomials
# through those points, which the kernels evaluate at the moment of a proposal.
_DEGREES = 1, DEGREE - 1  # odd ones, so that no point lies in the middle
_SPARE_TERMS = 2  # which estimate the error
_NARROWEST = 1e-9  # of the ramp: such a window lies on a step or a kink, and is held


class Window(NamedTuple):
    end: float  # since the ramp began
    schedule: Schedule
    rule: Any  # whose table has the moves
    kinetics: Kinetics


class _Piece(NamedTuple):
    rule: Any
    series: Array  # [move, rate or rise, term]


def _same_moves(table: MoveTable, other: MoveTable) -> Indices | None:
    """[move]: its number in the other table, if that has the same moves in the same places."""
    numbers = np.zeros(len(table.rates), np.int64)
    if [each.changed for each in table.channels] != [each.changed for each in other.channels]:
        return None
    for (_, ours), (_, theirs) in zip(table.channels, other.channels, strict=True):
        if ours.offsets != theirs.offsets:
            return None
        numbers[ours.entries] = theirs.entries
        if not np.array_equal(numbers[ours.entries], theirs.entries):
            return None
    is_same = all(
        np.array_equal(ours, theirs[numbers])
        for ours, theirs in ((table.before, other.before), (table.after, other.after))
    )
    return numbers if is_same else None


def _laws(rule: Any, T: float) -> Array:
    """[move, 2]: its rate with the barrier's factor, and its rise."""
    kinetics = kinetics_of(rule)
    return np.column_stack([kinetics.rates * np.exp(-kinetics.barriers / T), kinetics.rises])


def _series_through(nodes: Array, values: Array) -> Array:
    return np.asarray(values @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)).T)


def _fit(drift: Drift, span: Span, degree: int) -> _Piece | None:
    """A rule within those shares of the whole ramp, and Chebyshev's series for its moves' laws."""
    (first, last), nodes = span, INSIDE * chebyshev.chebpts2(degree + 1 + _SPARE_TERMS)
    shares = (first + (last - first) * (nodes + 1) / 2).tolist()
    rule, laws = drift.whole(shares[1]), []
    for other in map(drift.whole, shares):
        pulse()
        if (numbers := _same_moves(rule.tabulated.moves, other.tabulated.moves)) is None:
            return None
        laws.append(_laws(other, drift.T)[numbers])
    series, rest = np.split(_series_through(nodes, np.stack(laws, axis=-1)), [degree + 1], axis=-1)
    sizes = np.abs(series).sum(axis=-1)
    # A rate too low to give a move in the whole window needs no digits of its own. A rise counts
    # beside the temperature, and is known only to its own rounding.
    allowed = np.column_stack(
        [
            RATE_ERROR * (sizes[:, 0] + NEGLIGIBLE / ((last - first) * drift.whole_duration)),
            RATE_ERROR * drift.T + 1e-12 * sizes[:, 1] + 8 * rule.width_of_a_tie,
        ]
    )
    return _Piece(rule, series) if (np.abs(rest).sum(axis=-1) <= allowed).all() else None


def _piece(drift: Drift, span: Span) -> _Piece | None:
    found = next(filter(None, (_fit(drift, span, degree) for degree in _DEGREES)), None)
    if found or span[1] - span[0] > _NARROWEST:
        return found
    rule = drift.whole(sum(span) / 2)
    return _Piece(rule, _laws(rule, drift.T)[..., None])


def _energies(drift: Drift, share: float) -> tuple[Indices, Array]:
    """As rates that are negligible where the energies are, beside the temperature or a tie."""
    rule, tie = drift.unprepared(share), drift.whole(0.0).width_of_a_tie
    energies = np.nan_to_num(every_energy(rule.energy, rule.values, torus_of(rule)), posinf=0)
    unit = drift.T + tie / RATE_ERROR
    return np.arange(len(energies)), energies / unit * NEGLIGIBLE / drift.whole_duration


def _rates(drift: Drift, share: float) -> tuple[Indices, Array]:
    rule = drift.unprepared(share)
    keys, rates, barriers = every_proposal(rule.proposals, rule.values, torus_of(rule))
    return keys, rule.alpha * rates * np.exp(-barriers / drift.T)


def _reads(rule: Any, function: str, key: str) -> bool:
    """Whether that function may depend on the key in a way of the user's."""
    if is_built_in(type(rule)):
        return False
    reader = Reader(rule, function)
    is_unseen = not reader.methods or any(each.hands_on_self for each in reader.routines.values())
    return is_unseen or key in reader.members


def stretches_of(drift: Drift) -> list[Span]:
    """Of the whole ramp."""
    if "stretches" not in drift.shared:
        spans = [(0.0, 1.0)]
        for function, read in (("energy", _energies), ("proposals", _rates)):
            if _reads(drift.whole(0.0), function, drift.key):
                spans = smooth_stretches(partial(read, drift), drift.whole_duration, spans)
        drift.shared["stretches"] = spans
    return list(drift.shared["stretches"])


def fitted_laws(drift: Drift) -> list[Window]:
    """The whole ramp is fitted once. Each part takes its stretch of the polynomials."""
    if "pieces" not in drift.shared:
        drift.shared["pieces"] = list(halved(partial(_piece, drift), stretches_of(drift)))
    (begun, end), pace, windows = drift.span, drift.whole_duration, []
    for (first, last), (rule, series) in drift.shared["pieces"]:
        if (low := max(first, begun)) >= (high := min(last, end)):
            continue
        nodes = chebyshev.chebpts1(series.shape[-1])
        places = 2 * (low + (high - low) * (nodes + 1) / 2 - first) / (last - first) - 1
        own = _series_through(nodes, series @ chebyshev.chebvander(places, len(nodes) - 1).T)
        schedule = Schedule(drift.T, drift.T, (high - low) * pace)
        kinetics = drifting_kinetics(own, rule.rule == "metropolis")
        windows.append(Window((high - begun) * pace, schedule, rule, kinetics))
    return windows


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
