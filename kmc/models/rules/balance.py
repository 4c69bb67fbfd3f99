"""What a rule's table shows about its equilibrium: detailed balance, conserved numbers, blocking
and symmetry."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations, permutations, product

import numpy as np
from scipy import linalg

from kmc.arrays import Array
from kmc.core.enumeration import Classes
from kmc.core.own import OwnStart
from kmc.core.rounding import Scales, joined, with_ties
from kmc.core.tables import Offset, Table, Torus, all_offsets
from kmc.kernels.call import INFINITE
from kmc.models.rules.moves import MAX_ENTRIES, MoveTable, NeighbourhoodTooWide, Piece
from kmc.models.rules.questions import Shifts, listed
from kmc.models.spins.family import Spins, SpinSystem

_EQUAL = 1e-9  # rates or barriers that differ by less than this share do so by rounding


def _described(laws: Array, tables: list[Table], values: dict[Offset, int]) -> str:
    found = [laws[law] for table in tables if (law := table.at(values))]
    parts = [
        f"the rate {rate:g} and the barrier {top:g}" if top else f"the rate {rate:g}"
        for rate, top in found
    ]
    return "has " + ", plus ".join(parts) if parts else "is not proposed"


def imbalance(names: tuple[str, ...], pieces: list[Piece], laws: Array, torus: Torus) -> str | None:
    """A move whose reverse has another rate or barrier, in words.

    Several sites may propose one move, so their rates are added. No sum of rates over other
    barriers can make up for one at every temperature, so each barrier must balance by itself.
    """
    count, proposed = len(names), defaultdict[Shifts, list[Table]](list)
    for piece in pieces:
        for view in piece.centred(torus):
            proposed[view.shifts].append(view.laws)
    rates, barriers = laws.T
    barriers = with_ties(barriers, Scales.of_sums(barriers).tie(), _EQUAL)
    for shifts, forth in list(proposed.items()):
        reverse = tuple((site, count - shift) for site, shift in shifts)
        back = [table.after(dict(shifts)) for table in proposed[reverse]]
        offsets = all_offsets([*forth, *back], *dict(shifts))
        if count ** len(offsets) > MAX_ENTRIES:
            raise NeighbourhoodTooWide(offsets)
        nothing = np.zeros((count,) * len(offsets))
        forth_laws, back_laws = ([table.over(offsets) for table in side] for side in (forth, back))
        for barrier in (barriers[law] for law in forth_laws):
            ours, theirs = (
                sum((rates[law] * (barriers[law] == barrier) for law in side), nothing)
                for side in (forth_laws, back_laws)
            )
            for place in np.argwhere(ours > (1 + _EQUAL) * theirs)[:1].tolist():
                values = dict(zip(offsets, place, strict=True))
                changes = {site: (values[site] + shift) % count for site, shift in shifts}
                return (
                    f"where {listed(values, names)}, the move to {listed(changes, names)} "
                    f"{_described(laws, forth, values)}, and its reverse "
                    f"{_described(laws, back, values)}"
                )
    return None


def _conserved_weights(table: MoveTable, signs: tuple[int, ...]) -> Array:
    """[sum, value]: weights whose sum over the lattice no move changes, if the weight of a site is
    also multiplied by those signs for each step along the axes. The first value weighs nothing."""
    gains = np.zeros((len(table.rates), len(table.names)))
    for number, channel in enumerate(table.channels):
        moves = 1 + np.flatnonzero(table.channel_of[1:] == number)
        for column, site in enumerate(channel.changed):
            sign = np.prod(np.power(signs, np.abs(site)))
            gains[moves, table.after[moves, column]] += sign
            gains[moves, table.before[moves, column]] -= sign
    return np.asarray(linalg.null_space(np.unique(gains[:, 1:], axis=0)).T)


def conserved(table: MoveTable, torus: Torus) -> str | None:
    """A number that no move changes, in words."""
    if not table.rises.any():
        return "its energy"
    for signs in product((1, -1) if torus.side % 2 == 0 else (1,), repeat=torus.dimension):
        if len(weights := _conserved_weights(table, signs)):
            counted = np.flatnonzero(np.abs(weights).max(axis=0) > _EQUAL)
            names = " and ".join(table.names[1 + value] for value in counted)
            if -1 in signs:
                return f"a difference between alternate sites, in how many have the value {names}"
            if len(counted) == len(weights):
                return f"how many sites have the value{'s' * (len(counted) > 1)} {names}"
            return f"a weighted count of the values {names}"
    return None


def can_always_flip(pieces: list[Piece], count: int) -> bool:
    """Whether any site can reach any value by itself, so that nothing is blocked or conserved."""
    free = (piece for piece in pieces if len(piece.shifts) == 1 and piece.laws.entries.all())
    return math.gcd(count, *(piece.shifts[0][1] for piece in free)) == 1


MELTED_SITES = 2**16  # in all the lattices of a test together
_REAL_SHARE = 1e-4
_CLEAR = 5  # standard errors, for a difference to count
_FIRST, _PATIENCE, _LONGEST = 4, 128, 4096  # attempts at each site


def cut_off_share(classes: Classes, T: float) -> str | None:
    """A warning with the exact share that is cut off, for a lattice whose configurations are
    listed."""
    if classes.components is None:
        return None
    weights = [np.bincount(classes.components, classes.equilibrium(each)) for each in (T, INFINITE)]
    main = weights[1].argmax()
    if (share := max(1 - each[main] for each in weights)) < _REAL_SHARE:
        return None
    return (
        f"The rule blocks configurations: up to {100 * share:.2g}% of the equilibrium lies in "
        "ones that are cut off from the rest"
    )


def failure_to_melt(
    hurried: SpinSystem, draw: Callable[[np.random.Generator], Spins], target: float
) -> str | None:
    """Lattices in equilibrium are heated to infinite temperature, where a `hurried` rule takes
    every open move at one rate. Their energy must then reach the `target` of random configurations.
    The time doubles for as long as they make progress."""
    source = np.random.default_rng(0)
    states = draw(source)
    time, before = _FIRST / 2, math.inf
    while True:
        hurried.kernel_part.relax(states, INFINITE, source, time)
        time, energies = 2 * time, hurried.energies(states)
        gap = abs(energies.mean() - target)
        error = math.hypot(
            energies.std(ddof=1) / len(states) ** 0.5,
            hurried.kernel_part.event_size() / len(states),
        )
        if gap <= _CLEAR * error:
            return None
        if time >= _LONGEST or (time >= _PATIENCE and before - gap < 2 * error):
            return (
                "The rule blocks configurations, or conserves something: heated from equilibrium "
                f"to infinite temperature, a lattice of side {hurried.size} stays at the energy "
                f"{energies.mean():.4g} ± {error:.1g}, where a random one has {target:.4g}"
            )
        before = gap


_TESTED_SITES = 2**16  # in all the random lattices together
_LEAST_LATTICES, _MOST_STARTS = 16, 1024
_MOST_PERMUTED = 4  # values: of more, only the turns round their list are tried


def _random_lattices(values: int, torus: Torus) -> Spins:
    """Each has odds of its own, so that rare neighbourhoods come up too."""
    source = np.random.default_rng(0)
    count = max(_TESTED_SITES // torus.sites, _LEAST_LATTICES)
    edges = source.dirichlet(np.ones(values), count).cumsum(axis=1)[:, None, :-1]
    return np.asarray((source.random((count, torus.sites, 1)) > edges).sum(axis=-1), np.uint8)


def _signatures(table: MoveTable) -> Array:
    """[move]: numbers that are equal only for the same rate, barrier and rise."""
    source = np.random.default_rng(0)
    laws = [with_ties(each, 0.0, _EQUAL) for each in (table.rates, table.barriers, table.rises)]
    distinct, which = np.unique(np.transpose(laws), axis=0, return_inverse=True)
    return np.asarray(source.uniform(1, 2, len(distinct))[which.ravel()] * (table.rates > 0))


def _renamings(values: int) -> Iterator[tuple[int, ...]]:
    yield (*range(1, values), 0)
    if 2 < values <= _MOST_PERMUTED:
        yield from permutations(range(values))


def treats_values_alike(table: MoveTable, torus: Torus, *, by_moves_alone: bool = False) -> bool:
    """Whether any value can be renamed as any other, with no change of the energy or the moves.
    Then each is as common as the rest at all times. It is tested on random lattices. From a start
    of the rule's own, only its moves matter."""
    values, signatures = len(table.names), _signatures(table)
    lattices = _random_lattices(values, torus)

    def energies(lattices: Spins) -> list[Array]:
        return [limb.everywhere(lattices, torus).sum(axis=1) for limb in table.energy_limbs]

    def moves(lattices: Spins) -> Array:
        each = (signatures[c.moves.everywhere(lattices, torus)].sum(axis=1) for c in table.channels)
        return np.asarray(sum(each))

    own_energies, own_moves, reached = energies(lattices), moves(lattices), {0}
    for renaming in _renamings(values):
        renamed = np.array(renaming, np.uint8)[lattices]
        changes = joined(
            [new - old for new, old in zip(energies(renamed), own_energies, strict=True)]
        )
        if not by_moves_alone and np.abs(changes).max() > table.tie * torus.sites:
            continue
        if np.allclose(moves(renamed), own_moves, rtol=_EQUAL, atol=0):
            for _ in range(values):
                reached |= {renaming[value] for value in reached}
        if len(reached) == values:
            return True
    return False


def has_even_shares(start: OwnStart, values: int) -> bool:
    """Whether each value is as common as the rest in that start, as far as some draws show."""
    count = max(_TESTED_SITES // start.example.size, _LEAST_LATTICES)
    lattices = start(np.random.default_rng(0), min(count, _MOST_STARTS))
    shares = np.array([(lattices == value).mean(axis=1) for value in range(values)])
    errors = shares.std(axis=1) / np.sqrt(len(lattices) - 1)
    return bool((np.abs(shares.mean(axis=1) - 1 / values) <= _CLEAR * errors + _EQUAL).all())


def pair_couplings(table: MoveTable, torus: Torus) -> dict[Offset, float]:
    """For each distance: how much the energy favours equal values on two sites so far apart, if
    all others are random. Distances at which it favours neither are left out."""
    energy, values, found = table.energy, len(table.names), defaultdict[Offset, float](float)
    for first, second in combinations(range(len(energy.offsets)), 2):
        others = tuple(set(range(len(energy.offsets))) - {first, second})
        means = energy.entries.mean(axis=others)
        apart = torus.between(energy.offsets[first], energy.offsets[second])
        found[max(apart, torus.opposite(apart))] += means.mean() - np.trace(means) / values
    return {apart: coupling for apart, coupling in found.items() if abs(coupling) > table.tie}
