"""The equilibrium of a lattice that moves by a table: a formula, a list, or a simulation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln

from kmc.arrays import Array, Indices
from kmc.core import equilibrium
from kmc.core.activity import doing
from kmc.core.equilibrium import FiniteSize, Levels, Starts
from kmc.core.fields import digest_of_contents
from kmc.core.history import History, stand_in
from kmc.core.kernel import Randomness
from kmc.core.own import require_initial
from kmc.core.rounding import MAX_RATE
from kmc.errors import InputError
from kmc.kernels.call import INFINITE
from kmc.kernels.lanes import LANES, aligned
from kmc.kernels.multispin import Flat
from kmc.kernels.rates import Kinetics
from kmc.kernels.streams import Stream
from kmc.models.rules.balance import MELTED_SITES, conserved, cut_off_share, failure_to_melt
from kmc.models.rules.definition import (
    TableRule,
    energy_shares,
    kinetics_of,
    miniature_side,
    torus_of,
)
from kmc.models.rules.in_bits import digits_for
from kmc.models.rules.moves import MoveTable, free_moves
from kmc.models.rules.tabulated import GIVE_A_START, Tabulated
from kmc.models.spins.bundles import packed, random_words
from kmc.models.spins.family import SpinEquilibrium, SpinKernels, Spins, excite, ways


def occupations(energies: Array, T: float) -> Array:
    """The chance of each value."""
    return equilibrium.distribution(np.zeros(len(energies)), energies, T)


def random_values(chances: Array, shape: tuple[int, int], source: np.random.Generator) -> Spins:
    if not np.ptp(chances):
        return source.integers(len(chances), size=shape, dtype=np.uint8)
    return np.asarray(chances.cumsum()[:-1].searchsorted(source.random(shape), "right"), np.uint8)


def random_value_words(chances: Array, sites: int, stream: Stream) -> Flat:
    """Random values like those of `random_values`, as the words of a bundle. The rarest is drawn
    first, so nothing cancels."""
    digits, (*drawn, commonest) = digits_for(len(chances)), np.argsort(chances, kind="stable")
    words = aligned(sites * digits * LANES, np.int64).reshape(sites, digits, LANES)
    left, weight = np.full((sites, LANES), -1), 1.0
    for value in [*drawn, commonest]:
        taken = left
        if value != commonest:
            taken = left & random_words(sites, chances[value] / weight, stream)
        for digit in range(digits):
            if value >> digit & 1:
                words[:, digit] |= taken
        left, weight = left ^ taken, weight - chances[value]
    return words.reshape(-1, LANES)


class Counts(Levels):
    """The levels of sites with two energies: level k has k sites at the higher one."""

    def __init__(
        self, energies: Array, sites: int, table: MoveTable, kinetics: Kinetics, *, has_empty: bool
    ) -> None:
        """`energies` are those of each value. Level 0 has no weight unless it `has_empty`."""
        self.energies, self._sites, self.table = energies, sites, table
        self._kinetics, self._has_empty = kinetics, has_empty

    @property
    def sites(self) -> int:
        return self._sites

    @cached_property
    def _is_high(self) -> Indices:
        return np.asarray(self.energies > self.energies.min(), np.int64)

    @cached_property
    def level_energies_for_differences(self) -> Array:
        return np.asarray(np.ptp(self.energies) * (np.arange(self.sites + 1) / self.sites))

    @cached_property
    def level_energies(self) -> Array:
        return np.asarray(self.energies.min() + self.level_energies_for_differences)

    @cached_property
    def log_weights(self) -> Array:
        low, high = np.bincount(self._is_high)
        weights: Array = ways(self.sites) + np.arange(self.sites + 1) * np.log(high / low)
        return weights if self._has_empty else np.append(-np.inf, weights[1:])

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        is_high, counts = excite(levels, self.sites, source), np.bincount(self._is_high)
        in_order = np.argsort(self._is_high, kind="stable").astype(np.uint8)
        if len(in_order) == 2:
            return np.asarray(is_high ^ in_order[0])
        return np.asarray(in_order[is_high * counts[0] + source.integers(counts[is_high])])

    @cached_property
    def _census(self) -> list[Array]:
        """For each channel, [high sites among those that it reads, move]: in how many ways that
        move is open, over the number of ways to give the sites their values."""
        found, (low, high) = [], np.bincount(self._is_high)
        for table in (channel.moves for channel in self.table.channels):
            highs, reads = np.zeros((), np.int64), len(table.offsets)
            for _ in table.offsets:
                highs = np.add.outer(highs, self._is_high)
            moves, counts = len(self.table.rates), np.arange(reads + 1.0)[:, None]
            cases = np.bincount((highs * moves + table.entries).ravel(), None, (reads + 1) * moves)
            found.append(cases.reshape(-1, moves) / (high**counts * low ** (reads - counts)))
        return found

    def exit_rates(self, T: float) -> Array:
        """The mean rate over each level."""
        size, total, rates = self.sites, np.zeros(self.sites + 1), self._kinetics.at(T)
        for census in self._census:
            reads = len(census) - 1
            others = ways(size - reads) + gammaln(size - reads + 1) - gammaln(size + 1)
            for highs, rate in enumerate(census @ rates):
                levels = slice(highs, highs + len(others))
                total[levels] += rate * np.exp(others - self._ways[levels])
        return size * total

    @cached_property
    def _ways(self) -> Array:
        return ways(self.sites)


_SETTLING_ATTEMPTS = 50.0  # of each site, for a rough equilibrium
_COOLING = np.geomspace(1, 0.02, 24)  # temperatures, as shares of the largest rise
_COOLING_ATTEMPTS = 10.0  # of each site, at each of those


def _settled(lattice: TableRule, T: float, source: np.random.Generator) -> Spins:
    """Enough lattices for a test, roughly in equilibrium."""
    equilibrium, count = lattice.equilibrium_part, max(math.ceil(MELTED_SITES / lattice.sites), 16)
    if equilibrium.can_draw(T):
        return equilibrium.draw(T, source, count)
    states, quicker = equilibrium.draw(INFINITE, source, count), equilibrium.quicker_model(T)
    assert isinstance(quicker, TableRule)
    quicker.kernel_part.relax(states, T, source, _SETTLING_ATTEMPTS)
    return states


def _annealed(unhindered: TableRule) -> Spins:
    """One lattice, cooled through each scale of its energy in turn."""
    source, kernels = np.random.default_rng(0), unhindered.kernel_part
    lattice = unhindered.equilibrium_part.draw(INFINITE, source, 1)
    rises, scale = np.abs(unhindered.tabulated.moves.rises), kernels.energy_unit
    while scale:
        for T in scale * _COOLING:
            kernels.relax(lattice, T, source, _COOLING_ATTEMPTS)
        scale = float(rises[rises < scale * _COOLING[-1] ** 2].max())
    return np.asarray(lattice[0])


class TableEquilibrium(SpinEquilibrium):
    has_empty_lattice = True  # whether that with every site at its lowest energy is part of it

    def __init__(
        self, rule: TableRule, like: Callable[..., TableRule], finite_size: FiniteSize | None = None
    ) -> None:
        """`like` makes a lattice that has the rule's settings but for some, and a given table."""
        super().__init__(rule.sites, finite_size)
        self._rule, self._like, self._table = rule, like, rule.tabulated.moves
        self._free_lattices: dict[float, TableRule] = {}
        self._causes: dict[float, str | None] = {}

    @property
    def _kernels(self) -> SpinKernels:
        return self._rule.kernel_part

    @property
    def _holds_every_lattice(self) -> bool:
        return self._rule.tabulated.forbidden is None and not self.has_own_start

    @property
    def extent(self) -> str:
        forbidden = self._rule.tabulated.forbidden
        return digest_of_contents([forbidden.offsets, forbidden.entries]) if forbidden else ""

    # Where it is known.

    @cached_property
    def _site_energies(self) -> Array | None:
        """[value], if the sites are independent in equilibrium."""
        shares = self._table.energy.entries
        if shares.ndim > 1 or not self._rule.is_balanced or not self._holds_every_lattice:
            return None
        return np.broadcast_to(shares, self._rule.value_count)

    @cached_property
    def _counts(self) -> Counts | None:
        if (energies := self._site_energies) is None or len(set(energies)) != 2:
            return None
        kinetics = kinetics_of(self._rule)
        return Counts(energies, self.sites, self._table, kinetics, has_empty=self.has_empty_lattice)

    @property
    def levels(self) -> Levels | None:
        """The classes of a rule without detailed balance serve the solvers, but not sampling."""
        return self._counts or (self._rule.classes if self._rule.is_balanced else None)

    @property
    def _why_unlisted(self) -> str:
        kind = self._rule.kind
        return f"no list of levels gives the equilibrium of this {kind} model; a run simulates it"

    @property
    def required_levels(self) -> Levels:
        return self._counts or self._rule.classes or super().required_levels

    def known_energy(self, T: float) -> float | None:
        if self._counts or self._rule.is_enumerable:
            return self.required_levels.equilibrium_energy(T)
        if (energies := self._site_energies) is not None:
            return float(occupations(energies, stand_in(T)) @ energies)
        is_random = stand_in(T) == INFINITE and self._holds_every_lattice
        return float(self._table.energy.entries.mean()) if is_random else None

    def energy_variance(self, T: float) -> float:
        if self.levels is not None or (energies := self._site_energies) is None:
            return super().energy_variance(T)
        chances = occupations(energies, stand_in(T))
        return float(chances @ (energies - float(chances @ energies)) ** 2) / self.sites

    def origin_of(self, history: History) -> Array:
        if self.levels is not None:
            return super().origin_of(history)
        try:
            return np.array([self.known_energy(history.stages[-1].T) or 0.0])
        except InputError:  # there is no one stationary state
            return np.zeros(1)

    # Drawing from it.

    def can_draw(self, T: float) -> bool:
        return T == INFINITE or self._rule.is_enumerable or self._site_energies is not None

    def _occupations(self, T: float) -> Array | None:
        """The chance of each value, if the sites are independent."""
        if T == INFINITE and self._holds_every_lattice:
            return np.full(self._rule.value_count, 1 / self._rule.value_count)
        return None if self._site_energies is None else occupations(self._site_energies, T)

    def draw(self, T: float, source: np.random.Generator, count: int) -> Spins:
        if (chances := self._occupations(T)) is None:
            return self.listed_starts(T)(source, count)
        return random_values(chances, (count, self.sites), source)

    def _words_from_the_list(self, T: float, randomness: Randomness) -> Flat:
        draw = partial(self.listed_starts(T), randomness.source)
        return packed(draw, self.sites, digits_for(self._rule.value_count))

    def draw_words(self, T: float, randomness: Randomness) -> Flat:
        if (chances := self._occupations(T)) is None:
            return self._words_from_the_list(T, randomness)
        return random_value_words(chances, self.sites, randomness.stream)

    # Estimates.

    def _miniature(self, tabulated: Tabulated) -> TableRule:
        return self._like(tabulated, size=miniature_side(self._rule, tabulated))

    @cached_property
    def _small_copy(self) -> TableRule:
        return self._miniature(self._rule.tabulated)

    def rough_rate(self, T: float) -> float:
        small = self._small_copy
        return small.equilibrium_part.quenched_rate(T) * self.sites / small.sites

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        if self._counts:
            return super().fastest_rates(T, history)
        return self._kernels.attempts_at(T), self._kernels.attempts_at(T)

    @cached_property
    def rough_variance(self) -> float:
        """That of a random lattice, as if its sites' energies were independent."""
        energies, shares = energy_shares(self._table)
        return float(shares @ (energies - shares @ energies) ** 2) / self.sites

    # Simulating it.

    @cached_property
    def _free(self) -> Tabulated:
        with doing("Tabulating the moves that seek equilibrium"):
            return Tabulated(
                free_moves(self._table.names, self._table.energy, torus_of(self._rule))
            )

    def quicker_model(self, T: float) -> TableRule | None:
        """Sites take any value by Metropolis's rule, which no constraint slows and no conservation
        law traps. They try as often as they do here, so that the times of both are alike."""
        if not (self._rule.is_balanced and self._holds_every_lattice):
            return None
        alpha = min(self._kernels.attempts_at(T) or self._rule.alpha, MAX_RATE)
        if alpha not in self._free_lattices:
            self._free_lattices[alpha] = self._like(self._free, rule="metropolis", alpha=alpha)
        return self._free_lattices[alpha]

    @cached_property
    def low_state(self) -> Spins:
        """The lowest of the uniform lattices, which annealing seldom finds, and of one that repeats
        an annealed miniature."""
        rule, small = self._rule, self._small_copy
        annealed = _annealed(self._like(self._free, rule="metropolis", size=small.size))
        places = np.ix_(*[np.arange(rule.size) % small.size] * rule.dimension)
        repeated = annealed.reshape(torus_of(small).shape)[places].ravel()
        uniform = np.repeat(np.arange(rule.value_count, dtype=np.uint8)[:, None], small.sites, 1)
        _, heights = small.heights_of_energies(uniform)
        states = np.array([np.full(self.sites, heights.argmin(), np.uint8), repeated])
        return np.array(states[rule.heights_of_energies(states)[1].argmin()])

    def _find_cause(self, T: float) -> str | None:
        rule, table = self._rule, self._table
        if rule.tabulated.always_flips or not rule.is_balanced:
            return None
        if number := conserved(table, torus_of(rule)):
            return f"The rule conserves {number}"
        if rule.classes:
            return cut_off_share(rule.classes, T)
        at_one_rate = replace(table, rates=np.sign(table.rates), barriers=0 * table.barriers)
        return failure_to_melt(
            self._miniature(Tabulated(at_one_rate)),
            partial(_settled, self._small_copy, T),
            float(table.energy.entries.mean()),
        )

    def broken_ergodicity(self, T: float) -> str | None:
        if T not in self._causes:
            with doing("Checking that the rule can reach equilibrium"):
                cause = self._find_cause(T)
            remedy = f"{GIVE_A_START}, whose stationary state is then the equilibrium"
            self._causes[T] = cause and f"{cause} ({remedy})"
        return self._causes[T]


class ReachedEquilibrium(TableEquilibrium):
    """Whatever the moves conserve stays as it was drawn, so nothing keeps it from this one."""

    has_own_start = True

    def __init__(self, rule: TableRule, like: Callable[..., TableRule]) -> None:
        super().__init__(rule, like)
        assert rule.tabulated.start
        self._start = rule.tabulated.start

    @property
    def extent(self) -> str:
        if (classes := self._rule.classes) is None:
            return super().extent
        return digest_of_contents([super().extent, self._start.example, classes.partition.codes])

    def can_draw(self, T: float) -> bool:
        return self._rule.is_enumerable

    def draw(self, T: float, source: np.random.Generator, count: int) -> Spins:
        """Unless it is listed, that is only the start, which will do for an estimate."""
        return super().draw(T, source, count) if self.can_draw(T) else self._start(source, count)

    def starts_of(self, history: History) -> Starts:
        if history.T0 is not None and self.can_draw(history.T0):
            return self.listed_starts(history.T0)
        require_initial(history.start)
        return self._start

    @property
    def draw_work(self) -> float:
        return self._start.work

    def rough_rate(self, T: float) -> float:
        """A miniature would not have its start."""
        return self.quenched_rate(T)

    def broken_ergodicity(self, T: float) -> None:
        return None
