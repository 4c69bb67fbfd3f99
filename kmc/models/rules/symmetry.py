"""What a rule's table shows about its order, which the `length` of its correlations depends on."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from kmc.arrays import Array
from kmc.models.own.start import OwnStart
from kmc.models.rounding import joined, with_ties
from kmc.models.rules.moves import MoveTable
from kmc.models.rules.tables import Offset, Torus
from kmc.models.spins.kernels import Spins

_TESTED_SITES = 2**16  # in all the random lattices together
_LEAST_LATTICES, _MOST_STARTS = 16, 1024
_CLEAR = 5  # standard errors
_MOST_PERMUTED = 4  # values: of more, only the turns round their list are tried
_EQUAL = 1e-9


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
