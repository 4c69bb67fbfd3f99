"""The equilibrium of a lattice that moves by a table: a formula, a list, or a simulation."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from kmc.activity import doing
from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.multispin import Flat
from kmc.models.base import MAX_RATE, Randomness
from kmc.models.rules.balance import conserved
from kmc.models.rules.blocking import MELTED_SITES, cut_off_share, failure_to_melt
from kmc.models.rules.dynamics import TableDynamics
from kmc.models.rules.in_bits import digits_for
from kmc.models.rules.independent import Counts, occupations, random_value_words, random_values
from kmc.models.rules.moves import free_moves
from kmc.models.rules.symmetry import pair_couplings, treats_values_alike
from kmc.models.rules.tables import Offset
from kmc.models.rules.tabulated import Tabulated
from kmc.models.spins.bundles import packed
from kmc.models.spins.enumeration import Classes
from kmc.models.spins.family import Spins
from kmc.protocol import History
from kmc.settings import INFINITE, stand_in

_MINIATURE_SIDES = {1: 4096, 2: 64, 3: 16}  # by dimension; they stand for larger lattices in tests
_SETTLING_ATTEMPTS = 50.0  # of each site, for a rough equilibrium
_COOLING = np.geomspace(1, 0.02, 24)  # temperatures, as shares of the largest rise
_COOLING_ATTEMPTS = 10.0  # of each site, at each of those


class TableLattice(TableDynamics):
    """It is given its table. A `Lattice` makes its own."""

    kind: ClassVar[str] = "lattice"

    @cached_property
    def tabulated(self) -> Tabulated:
        raise NotImplementedError

    @classmethod
    def moving_by(cls, tabulated: Tabulated, **settings: Any) -> Self:
        lattice = cls(**settings)
        vars(lattice)["tabulated"] = tabulated
        return lattice

    def _like(self, tabulated: Tabulated, **changes: Any) -> "TableLattice":
        settings = {key: getattr(self, key) for key in TableLattice.model_fields}
        return TableLattice.moving_by(tabulated, **settings | changes)

    # Where it is known.

    @cached_property
    def _site_energies(self) -> Array | None:
        """[value], if the sites are independent in equilibrium."""
        shares = self._table.energy.entries
        if shares.ndim > 1 or not self.is_balanced:
            return None
        return np.broadcast_to(shares, self.value_count)

    @cached_property
    def _counts(self) -> Counts | None:
        if (energies := self._site_energies) is None or len(set(energies)) != 2:
            return None
        return Counts(energies, self.sites, self._table)

    @property
    def has_levels(self) -> bool:
        return self._counts is not None or (self.is_enumerable and self.is_balanced)

    @property
    def _levels(self) -> Counts | Classes:
        if not (self._counts or self.is_enumerable):
            raise InputError(
                f"no list of levels gives the equilibrium of this {self.kind} model; a run "
                "simulates it"
            )
        return self._counts or self._classes

    @property
    def level_energies(self) -> Array:
        return self._levels.level_energies

    @property
    def level_energies_for_differences(self) -> Array:
        return self._levels.level_energies_for_differences

    @property
    def log_weights(self) -> Array | None:
        return self._levels.log_weights

    def configurations(self, levels: Indices, source: np.random.Generator) -> Spins:
        if self._counts:
            return self._counts.configurations(levels, source)
        moved = self.translations[source.integers(self.sites, size=len(levels))]
        return np.asarray(self._classes.representatives[levels[:, None], moved])

    def exit_rates(self, T: float) -> Array:
        if self._counts:
            return self._counts.exit_rates(self._kinetics.at(T))
        return self._classes.exit_rates(T)

    def equilibrium(self, T: float) -> Array:
        levels = self._levels
        return levels.equilibrium(T) if isinstance(levels, Classes) else super().equilibrium(T)

    def kovacs_scale(self, T0: float, T: float) -> float:
        if self.is_balanced:
            return super().kovacs_scale(T0, T)
        return self._classes.kovacs_scale(T0, T)

    def known_energy(self, T: float) -> float | None:
        if self.has_levels or self.is_enumerable:
            return super().equilibrium_energy(T)
        if (energies := self._site_energies) is not None:
            return float(occupations(energies, stand_in(T)) @ energies)
        return float(self._table.energy.entries.mean()) if stand_in(T) == INFINITE else None

    def equilibrium_energy(self, T: float) -> float:
        known = self.known_energy(T)
        return super().equilibrium_energy(T) if known is None else known

    def energy_variance(self, T: float) -> float:
        if self.has_levels or (energies := self._site_energies) is None:
            return super().energy_variance(T)
        squares = (energies - self.equilibrium_energy(T)) ** 2
        return float(occupations(energies, stand_in(T)) @ squares) / self.sites

    def draws_equilibrium(self, T: float) -> bool:
        return T == INFINITE or self.is_enumerable or self._site_energies is not None

    def _occupations(self, T: float) -> Array | None:
        """The chance of each value, if the sites are independent."""
        if T == INFINITE:
            return np.full(self.value_count, 1 / self.value_count)
        return None if self._site_energies is None else occupations(self._site_energies, T)

    def draw_starts(self, T0: float, source: np.random.Generator, count: int) -> Spins:
        if (chances := self._occupations(T0)) is None:
            return self.starts_among(self.equilibrium(T0))(source, count)
        return random_values(chances, (count, self.sites), source)

    def _packed_words(self, T: float, randomness: Randomness) -> Flat:
        draw = partial(self.starts_among(self.equilibrium(T)), randomness.source)
        return packed(draw, self.sites, digits_for(self.value_count))

    def _equilibrium_words(self, T: float, randomness: Randomness) -> Flat:
        if (chances := self._occupations(T)) is None:
            return self._packed_words(T, randomness)
        return random_value_words(chances, self.sites, randomness.stream)

    def origin_of(self, history: History) -> Array:
        if self.has_levels:
            return super().origin_of(history)
        try:
            return np.array([self.known_energy(history.stages[-1].T) or 0.0])
        except InputError:  # there is no one stationary state
            return np.zeros(1)

    # Estimates.

    def _miniature(self, tabulated: Tabulated) -> "TableLattice":
        """No offset reaches round it."""
        reach = np.abs(list(tabulated.moves.neighbours)).max()
        side = max(_MINIATURE_SIDES[self.dimension], 2 * int(reach) + 2)
        return self._like(tabulated, size=min(self.size, side))

    @cached_property
    def _small_copy(self) -> "TableLattice":
        return self._miniature(self.tabulated)

    def expected_rate(self, T: float, history: History) -> float:
        if self.has_levels:
            return super().expected_rate(T, history)
        return self._small_copy.quenched_rate(T) * self.sites / self._small_copy.sites

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        if self._counts:
            return super().fastest_rates(T, history)
        return self.attempts_at(T), self.attempts_at(T)

    def expected_variance(self, history: History) -> float:
        levels, shares = self._shares
        at_random = float(shares @ (levels - shares @ levels) ** 2) / self.sites
        return super().expected_variance(history) if self.has_levels else at_random

    # Where it is simulated.

    @cached_property
    def _free(self) -> Tabulated:
        with doing("Tabulating the moves that seek equilibrium"):
            return Tabulated(free_moves(self._table.names, self._table.energy, self._torus))

    @cached_property
    def _free_lattices(self) -> dict[float, "TableLattice"]:
        return {}

    def equilibrating(self, T: float) -> "TableLattice":
        """Sites take any value by Metropolis's rule, which no constraint slows and no conservation
        law traps. They try as often as they do here, so that the times of both are alike."""
        if not self.is_balanced:
            return self
        alpha = min(self.attempts_at(T) or self.alpha, MAX_RATE)
        if alpha not in self._free_lattices:
            self._free_lattices[alpha] = self._like(self._free, rule="metropolis", alpha=alpha)
        return self._free_lattices[alpha]

    def _annealed(self, unhindered: Tabulated) -> Spins:
        """One lattice, cooled through each scale of its energy in turn."""
        source, free = np.random.default_rng(0), self._like(unhindered, rule="metropolis")
        lattice, rises = self.draw_starts(INFINITE, source, 1), np.abs(free._table.rises)
        scale = free.energy_unit
        while scale:
            for T in scale * _COOLING:
                free.relax(lattice, T, source, _COOLING_ATTEMPTS)
            scale = float(rises[rises < scale * _COOLING[-1] ** 2].max())
        return np.asarray(lattice[0])

    @cached_property
    def low_state(self) -> Spins:
        """The lowest of the uniform lattices, which annealing seldom finds, and of one that repeats
        an annealed miniature."""
        small = self._small_copy
        places = np.ix_(*[np.arange(self.size) % small.size] * self.dimension)
        repeated = small._annealed(self._free).reshape(small._torus.shape)[places].ravel()
        uniform = np.repeat(np.arange(self.value_count, dtype=np.uint8)[:, None], small.sites, 1)
        _, heights = small.heights_of_energies(uniform)
        states = np.array([np.full(self.sites, heights.argmin(), np.uint8), repeated])
        return np.array(states[self.heights_of_energies(states)[1].argmin()])

    # Its order.

    @cached_property
    def favours_no_value(self) -> bool:
        return self.is_balanced and treats_values_alike(self._table, self._small_copy._torus)

    @cached_property
    def _couplings_of_pairs(self) -> dict[Offset, float]:
        return pair_couplings(self._table, self._torus)

    @property
    def alternates(self) -> tuple[bool, ...]:
        axes = np.eye(self.dimension, dtype=int).tolist()
        return tuple(self._couplings_of_pairs.get(tuple(axis), 0) < 0 for axis in axes)

    @property
    def has_competing_couplings(self) -> bool:
        signs = np.where(self.alternates, -1, 1)
        pairs = self._couplings_of_pairs.items()
        return any(coupling * np.prod(signs ** np.abs(apart)) < 0 for apart, coupling in pairs)

    # What keeps it from equilibrium.

    def cautions(self) -> list[str]:
        if self.is_balanced:
            return []
        return [
            f"The rule breaks detailed balance: {self.tabulated.imbalance}. So its stationary "
            "state stands in for equilibrium, except that T0 = inf starts at random, and the "
            "theorems of linear response need not hold."
        ]

    def _settled(self, T: float, source: np.random.Generator) -> Spins:
        """Enough lattices for a test, roughly in equilibrium."""
        count, known = math.ceil(MELTED_SITES / self.sites), self.draws_equilibrium(T)
        states = self.draw_starts(T if known else INFINITE, source, max(count, 16))
        if not known:
            self.equilibrating(T).relax(states, T, source, _SETTLING_ATTEMPTS)
        return states

    def _find_hindrance(self, T: float) -> str | None:
        table = self._table
        if self.tabulated.always_flips or not self.is_balanced:
            return None
        if number := conserved(table, self._torus):
            return f"The rule conserves {number}"
        if self.is_enumerable:
            return cut_off_share(self._classes, T)
        at_one_rate = replace(table, rates=np.sign(table.rates), barriers=0 * table.barriers)
        return failure_to_melt(
            self._miniature(Tabulated(at_one_rate)),
            partial(self._small_copy._settled, T),
            float(table.energy.entries.mean()),
        )

    @cached_property
    def _hindrances(self) -> dict[float, str | None]:
        return {}

    def hindrance(self, T: float) -> str | None:
        if T not in self._hindrances:
            with doing("Checking that the rule can reach equilibrium"):
                self._hindrances[T] = self._find_hindrance(T)
        return self._hindrances[T]
