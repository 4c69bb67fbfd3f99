"""The kernels of Ising spins with any couplings: in lists or a tree, and in bits or lanes."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array
from kmc.core.history import INSIDE_A_RAMP
from kmc.core.kernel import (
    BundleDynamics,
    Bundles,
    Drift,
    Dynamics,
    Retimed,
    Windows,
    with_linear_rises,
)
from kmc.core.rounding import NEVER, Scales
from kmc.kernels.bonds_in_bits import MAX_DEGREE, Bonds, BondsInAField
from kmc.kernels.call import INFINITE, KernelCall, Schedule
from kmc.kernels.digits import in_whole_families
from kmc.kernels.lanes import LANES
from kmc.kernels.nfold import Law, flip_by_lists, kinds
from kmc.kernels.rates import Kinetics
from kmc.kernels.single_walker import NO_LOG, Log
from kmc.kernels.tree import FlipRates, flip_by_tree
from kmc.models.spins.bond_energy import STRONGEST_DRAWN, BondEnergy
from kmc.models.spins.bond_equilibrium import BondEquilibrium
from kmc.models.spins.bundles import (
    MAX_BUNDLE_ROWS,
    MAX_DRAWN_BONDS,
    BitBundles,
    LaneBundles,
    with_cache_misses,
)
from kmc.models.spins.family import SpinKernels, Spins

_COST_OF_A_FIELD = 1.4  # of an attempt in bits, over one without; as `make bench` measures it
_ROUNDING = 1e-12


class _SpinKinds(NamedTuple):
    """See `nfold`."""

    blank: NDArray[np.uint8]  # [site]
    shares: Array  # [kind]: of the energy, in units of J
    changes: Array  # likewise, by a flip
    rises: Array  # those in the energy's own unit, and 0 for a tie


def _with_offset(
    kernel: Any, offset: float, states: Spins, call: KernelCall, log: Log = NO_LOG
) -> int:
    """Runs a kernel, and adds a constant to the energies that it notes."""
    events: int = kernel(states, call, log)
    call.record[: len(states), call.column : call.column + len(call.marks) - 1] += offset
    log.energies[: max(events, 0)] += offset
    return events


class BondKernels(SpinKernels):
    def __init__(self, model: BondEnergy, equilibrium: BondEquilibrium) -> None:
        super().__init__(model.sites)
        self._model, self._equilibrium = model, equilibrium

    @property
    def objection(self) -> str | None:
        return self._model.why_not_simulated()

    @property
    def scales_of_terms(self) -> Scales:
        return self._model.scales_of_terms

    @property
    def event_cost(self) -> float:
        touched = 1 + self._model.geometry.degrees.mean()
        return float(
            touched * (3 if self._model.has_few_rates else 3 + math.log2(self.sites) / 3) + 4
        )

    def event_size(self, T: float = INFINITE) -> float:
        """A far stronger bond or field holds its spin, unless another cancels it."""
        reach = max(NEVER * T, self.scales_of_terms.smallest)

        def strongest(terms: Array) -> float:
            sizes = np.abs(terms)
            return float(sizes[sizes <= reach].max(initial=0))

        field, couplings = strongest(self._model.fields), self._model.fixed_couplings
        J = self._model.strength or max(
            STRONGEST_DRAWN if couplings is None else strongest(couplings), field
        )
        J = J if reach >= J or couplings is None else 0.0
        return 2 * (J * int(self._model.geometry.degrees.max()) + field) / self.sites

    @cached_property
    def energy_unit(self) -> float:
        """The typical field on a spin: the temperature above which nothing is slow."""
        couplings = self._model.fixed_couplings
        squares = self._model.geometry.bonds if couplings is None else (couplings**2).sum()
        return math.sqrt((2 * squares + self._model.fields @ self._model.fields) / self.sites)

    def attempts_at(self, T: float) -> float:
        return self._model.alpha

    def thinned(self, schedule: Schedule) -> Dynamics:
        kernel, offset = self._without_offset(schedule), self._model.constant_energy / self.sites
        return partial(_with_offset, kernel, offset) if offset else kernel

    def _without_offset(self, schedule: Schedule) -> Dynamics:
        if not self._model.has_few_rates:
            return self._by_tree(schedule)
        rises, alpha = self._kinds.rises, self._model.alpha
        kinetics = Kinetics(np.full(len(rises), alpha), 0 * rises, rises, self._metropolis)
        return self._by_lists(schedule, kinetics)

    @property
    def _metropolis(self) -> bool:
        return self._model.rule == "metropolis"

    @property
    def _given_couplings(self) -> Array:
        couplings = self._model.fixed_couplings
        return np.empty(0) if couplings is None else couplings

    def _by_tree(self, schedule: Schedule, field_change: float = 0.0) -> Dynamics:
        model, (cold, hot) = self._model, sorted((schedule.start, schedule.end))
        tie = model.width_of_a_tie
        couplings = np.require(self._given_couplings, requirements=["C", "W"])
        rule = FlipRates(
            model.alpha, schedule, 1 / hot, 1 / cold, self._metropolis, tie, field_change
        )
        return partial(flip_by_tree, model.geometry.graph, rule, couplings, model.fields)

    @cached_property
    def _kinds(self) -> _SpinKinds:
        degrees, which = np.unique(self._model.geometry.degrees, return_inverse=True)
        lengths, J = 2 * degrees + 2, self._model.strength or 0.0
        blanks = lengths.cumsum() - lengths
        count, spin = np.divmod(np.arange(lengths.sum()) - np.repeat(blanks, lengths), 2)
        # In units of J. A bond's energy is shared between its two ends, and a field's is not.
        of_bonds = -(2 * spin - 1.0) * (2 * count - np.repeat(degrees, lengths))
        of_field = -(2 * spin - 1.0) * self._field / J
        changes = -2 * (of_bonds + of_field)
        rises = np.where(np.abs(J * changes) > self._model.width_of_a_tie, J * changes, 0)
        return _SpinKinds(blanks[which].astype(np.uint8), of_bonds / 2 + of_field, changes, rises)

    def _by_lists(self, schedule: Schedule, kinetics: Kinetics) -> Dynamics:
        blank, shares, changes, _ = self._kinds
        bounds, J = kinetics.fastest(schedule.start, schedule.end), self._model.strength or 0.0
        table = kinds(blank, bounds, shares, changes, J / self.sites)
        law = Law(schedule, kinetics, bool(schedule.ramps or kinetics.drifts))
        negative = (self._given_couplings < 0).astype(np.uint8)
        return partial(flip_by_lists, self._model.geometry.graph, table, law, negative)

    # Ramps of a key. The drift begins at this model.

    def energy_apart_from(self, other: Self) -> float:
        ours, theirs = self._model, other._model
        of_bonds = np.abs(self._given_couplings - other._given_couplings).max(initial=0)
        of_spins = np.abs(ours.fields - theirs.fields).max()
        constant = abs(ours.constant_energy - theirs.constant_energy) / self.sites
        return float(2 * (ours.geometry.degrees.max() * of_bonds + of_spins) + constant)

    def _end_of(self, drift: Drift) -> tuple["BondKernels", float]:
        """The kernels there, and the change of the field. Refuses a ramp that is not linear in
        alpha alone, or in a uniform field and the strength of ±J couplings."""
        first, inner, last = self._model, drift.model_at(INSIDE_A_RAMP), drift.model_at(1)

        def numbers(model: Any) -> Array:
            return np.concatenate([[model.alpha], model.fields, model.kernel_part._given_couplings])

        start, between, end = map(numbers, (first, inner, last))
        rounding = _ROUNDING * (np.abs(start) + np.abs(end))
        is_linear = (np.abs(start + INSIDE_A_RAMP * (end - start) - between) <= rounding).all()
        field_changes = last.fields - first.fields
        signs = np.sign([start, end])[:, 1 + self.sites :]
        is_uniform = np.ptp(field_changes) <= 2 * rounding[1 : 1 + self.sites].max()
        keeps_bonds = (start == end)[1 + self.sites :].all() or (
            first.has_few_rates and last.has_few_rates and np.array_equal(*signs)
        )
        moves_one_thing = first.alpha == last.alpha or not self.energy_apart_from(last.kernel_part)
        if not (is_linear and is_uniform and keeps_bonds and moves_one_thing):
            raise drift.refusal
        return last.kernel_part, float(np.median(field_changes))

    def drifting(self, drift: Drift) -> Dynamics:
        (end, field_change), held = self._end_of(drift), Schedule(drift.T, drift.T, drift.duration)
        if not self.energy_apart_from(end):
            return Retimed(self.thinned(held), 1.0, end._model.alpha / self._model.alpha)
        if not self._model.has_few_rates:
            return self._by_tree(held, field_change)
        rises = self._kinds.rises, end._kinds.rises
        return self._by_lists(held, with_linear_rises(self._model.alpha, *rises, self._metropolis))

    def bundles_drifting(self, drift: Drift, width: int) -> BundleDynamics | str:
        (end, field_change), held = self._end_of(drift), Schedule(drift.T, drift.T, drift.duration)
        if isinstance(bundles := self.bundles_of_width(width), str):
            return bundles
        if not self.energy_apart_from(end):
            return Retimed(bundles.dynamics(held), 1.0, end._model.alpha / self._model.alpha)
        if isinstance(bundles, BitBundles):
            return self._bits_drifting(bundles, end._local_fields, held)
        if not np.array_equal(self._given_couplings, end._given_couplings):
            return f"cannot follow a ramp of model.{drift.key} in so large a lattice"
        assert isinstance(bundles, LaneBundles)
        return replace(bundles, field_pace=field_change / drift.duration).dynamics(held)

    def _bits_drifting(self, bundles: BitBundles, last: Array, held: Schedule) -> BundleDynamics:
        """A window ends wherever a local field changes its sign, on its way to the `last`."""
        first, parts = self._local_fields, []
        turning = np.sign(first) * np.sign(last) < 0
        shares = np.union1d([0, 1], first[turning] / (first - last)[turning])
        for begun, end in pairwise(shares):
            before, after = (first + share * (last - first) for share in (begun, end))
            window = replace(
                bundles,
                layout=self._layout_in_a_field(before + after),
                chances=with_linear_rises(1.0, 2 * abs(before), 2 * abs(after), self._metropolis),
            )
            parts.append(window.dynamics(held._replace(duration=(end - begun) * held.duration)))
        return Windows((shares[1:] * held.duration).tolist(), list(parts))

    # Bundles.

    @cached_property
    def _strongest_bonds(self) -> list[Array]:
        """|J| at the site that is held most strongly, or at a typical one if they are drawn. A
        field counts as two bonds, since no other site shares its energy. Terms that are far larger
        may all be frozen, so the same follows without them."""
        if (couplings := self._model.fixed_couplings) is None:
            field = np.repeat(np.abs(self._model.fields).max(), 2 * self._model.has_fields)
            return [np.append(np.ones(self._model.geometry.degrees[0]), field)]
        (_, site, bond), found, limit = self._model.geometry.links, [], math.inf
        while limit >= self.scales_of_terms.smallest:
            sizes, fields = (
                np.abs(a) * (np.abs(a) <= limit) for a in (couplings[bond], self._model.fields)
            )
            strongest = sizes[site == np.bincount(site, sizes).argmax()]
            found.append(np.append(strongest, np.repeat(fields.max(), 2 * self._model.has_fields)))
            limit = max(sizes.max(), fields.max()) / NEVER
        return found

    def _change_without_loops(self, cold: Array, hot: Array) -> Array:
        """The change in the energy of one site, were the graph without loops."""
        changes = [
            sum(J / 2 * (np.tanh(J / cold) - np.tanh(J / hot)) for J in bonds)
            for bonds in self._strongest_bonds
        ]
        return np.asarray(np.max(changes, axis=0))

    @cached_property
    def bundles(self) -> Bundles | str:
        bonds = self._model.geometry.bonds
        too_many = f"takes at most {MAX_DRAWN_BONDS:,} drawn bonds, and this lattice has {bonds:,}"
        return self._bundles_of_bits() or self._bundles_of_lanes() or too_many

    def _bundles_of_lanes(self) -> Bundles | None:
        if self._model.fixed_couplings is None and self._model.geometry.bonds > MAX_DRAWN_BONDS:
            return None
        return LaneBundles(
            self._model.geometry,
            self._model.alpha,
            self._metropolis,
            self._model.width_of_a_tie,
            self._model.fixed_couplings,
            self._model.fields if self._model.has_fields else np.empty(0),
            self._model.draw_couplings,
            self._equilibrium.spins_at,
            self._change_without_loops,
            self._model.constant_energy / self.sites,
        )

    def bundles_of_width(self, width: int) -> Bundles | str:
        return (width == LaneBundles.width and self._bundles_of_lanes()) or self.bundles

    @property
    def _local_fields(self) -> Array:
        """[class of `BondsInAField`]"""
        pulls = np.arange(MAX_DEGREE + 1)
        return np.asarray((self._model.strength or 0) * (2 * pulls - MAX_DEGREE) + self._field)

    @property
    def _field(self) -> float:
        return float(self._model.fields[0])

    @cached_property
    def _places(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        """Where the words of each site's neighbours begin, and those of its bonds."""
        (felt, bond), couplings = self._model.geometry.neighbours, self._model.fixed_couplings
        rows = bond if couplings is None else (couplings < 0)[bond].astype(np.uint32)
        return felt * LANES, rows * LANES

    def _layout_in_a_field(self, local_fields: Array) -> Callable[[], BondsInAField]:
        points_up = np.zeros((1, in_whole_families(len(local_fields))), np.int64)
        points_up[0, : len(local_fields)] = np.where(local_fields > 0, -1, 0)
        field = self._field / (self._model.strength or 1)
        return partial(BondsInAField, *self._places, self._metropolis, self.sites, field, points_up)

    def _bundles_of_bits(self) -> BitBundles | None:
        model, geometry, J = self._model, self._model.geometry, self._model.strength
        degree = int(geometry.degrees[0])
        words = self.sites + geometry.bonds * (model.fixed_couplings is None)
        regular = degree in range(2, MAX_DEGREE + 1, 2) and (geometry.degrees == degree).all()
        if J is None or np.ptp(model.fields) or not regular or words > MAX_BUNDLE_ROWS:
            return None
        metropolis, work = self._metropolis, 20 + 3.5 * degree
        layout: Callable[[], Any] = partial(Bonds, *self._places, metropolis, self.sites)
        rises = 4 * J * np.arange(4.0)
        if model.has_fields:
            layout, rises = self._layout_in_a_field(self._local_fields), 2 * abs(self._local_fields)
            rises[rises <= model.width_of_a_tie] = 0
            work *= _COST_OF_A_FIELD
        lowest = model.constant_energy - J * geometry.bonds - abs(self._field) * self.sites
        return BitBundles(
            layout=layout,
            chances=Kinetics(np.ones(len(rises)), np.zeros(len(rises)), rises, metropolis),
            sites=self.sites,
            site_rate=model.alpha,
            attempt_work=with_cache_misses(work, self.sites * (1 + degree)),
            offset=lowest / self.sites,
            unit=2 * J / self.sites,
            spins=self._equilibrium.draw_words,
            negative=model.draw_negative_words,
            rough_change=self._change_without_loops,
        )


class Coupled(BondEnergy):
    @cached_property
    def equilibrium_part(self) -> BondEquilibrium:
        return BondEquilibrium(self)

    @cached_property
    def kernel_part(self) -> BondKernels:
        return BondKernels(self, self.equilibrium_part)
