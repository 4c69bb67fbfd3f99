"""The equilibrium of a lattice that moves by a table: a formula, a list, or a simulation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from kmc.activity import doing
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.history import History, stand_in
from kmc.kernels.multispin import Flat
from kmc.kernels.schedule import INFINITE
from kmc.models.digests import digest_of_contents
from kmc.models.parts.equilibrium import FiniteSize
from kmc.models.parts.kernels import Randomness
from kmc.models.parts.levels import Levels
from kmc.models.rounding import MAX_RATE
from kmc.models.rules.balance import conserved
from kmc.models.rules.blocking import MELTED_SITES, cut_off_share, failure_to_melt
from kmc.models.rules.definition import (
    TableRule,
    energy_shares,
    kinetics_of,
    miniature_side,
    torus_of,
)
from kmc.models.rules.in_bits import digits_for
from kmc.models.rules.independent import Counts, occupations, random_value_words, random_values
from kmc.models.rules.moves import free_moves
from kmc.models.rules.starts import GIVE_A_START
from kmc.models.rules.tabulated import Tabulated
from kmc.models.spins.bundles import packed
from kmc.models.spins.equilibrium import SpinEquilibrium
from kmc.models.spins.kernels import SpinKernels, Spins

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
        self._hindrances: dict[float, str | None] = {}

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

    def _find_hindrance(self, T: float) -> str | None:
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

    def hindrance(self, T: float) -> str | None:
        if T not in self._hindrances:
            with doing("Checking that the rule can reach equilibrium"):
                cause = self._find_hindrance(T)
            remedy = f"{GIVE_A_START}, whose stationary state is then the equilibrium"
            self._hindrances[T] = cause and f"{cause} ({remedy})"
        return self._hindrances[T]
