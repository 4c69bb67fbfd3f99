"""Kinds of model at the edge of float64: terms up to 15 decades apart, weak fields on ordered
lattices, and large cold landscapes. Their oracles add up energies as exact fractions."""

from fractions import Fraction
from typing import ClassVar

import numpy as np

import kmc
from tests.combinations.kinds import (
    BOTH_KERNELS,
    RULES,
    Drawn,
    configurations,
    connected_pairs,
    decades,
    dynamics,
    energy_unit,
    kind,
    numbered,
    over_saddles,
    saddle_parts,
    signs,
)
from tests.combinations.lattices import Spins
from tests.combinations.oracle import System
from tests.helpers import landscape_of
from tests.oracles import lattice_bonds

FORBIDDEN = 1e3  # times the unit of energy: states so high do not count in a system's span
COPIES_FROM = 510  # states, from which the product tries its sparse solver first


def flipping(terms, size, unit, rule, alpha):
    """Sites that flip, whose energy in each state is the exact sum of its terms."""
    totals = np.array([sum(map(Fraction, row)) for row in np.asarray(terms, float).tolist()])
    _, flipped = configurations(size)
    rises, heights = (totals[flipped] - totals[:, None]).astype(float), totals - totals.min()

    def rates(T):
        matrix = np.zeros((len(totals),) * 2, type(T))
        matrix[np.arange(len(totals))[:, None], flipped] = alpha * RULES[rule](rises, T)
        return matrix

    system = System(heights.astype(float), rates, sites=size)
    system.totals, system.ground = totals.astype(float)[None], float(totals.min() / size)
    system.span = max(float(heights[heights < FORBIDDEN * unit].max() / size), unit / size)
    return system


class HardCore(kmc.Lattice):
    core: float
    potential: float
    further: float

    def energy(self, at):
        return self.core * at[0] * at[1] - self.potential * at[0] + self.further * at[0] * at[2]

    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]})


@kind(1.2)
def hard_core(source):
    """A ring whose neighbours repel, or attract, far more strongly than anything else."""
    size, unit, how = source.integers(3, 7), energy_unit(source), dynamics(source)
    core = unit * source.choice([decades(source, 3, 15), decades(source, 11, 15), 1e30])
    model = HardCore(
        size=size,
        core=core * (-1 if core < 1e29 and source.random() < 0.15 else 1),
        potential=unit * source.choice([1, source.uniform(-1, 2)]),
        further=unit * source.choice([0, source.uniform(-1, 1)]),
        **how,
    )
    bits, _ = configurations(size)
    shares = [[model.energy(np.roll(row, -site)) for site in range(size)] for row in bits]
    system = flipping(shares, size, unit, **how)
    return Drawn(model, system, unit, kernels=BOTH_KERNELS, spins=Spins(bits, sign=None))


def terms_of(pairs, values, size):
    """[state, pair]. That of a pair (i, i) is a field."""
    spins, (i, j) = signs(size), np.transpose(pairs)
    return -np.asarray(values) * spins[:, i] * np.where(i == j, 1, spins[:, j])


@kind(1.2)
def pinned(source):
    """A graph of spins with one bond or field that is far stronger than the rest, or weaker."""
    size, unit, how = source.integers(3, 6), energy_unit(source), dynamics(source)
    bonds = np.unique(np.sort(connected_pairs(source, size)), axis=0)
    pairs = [*bonds[bonds[:, 0] != bonds[:, 1]].tolist(), [0, 0], [size - 1, size - 1]]
    values = unit * source.choice([np.ones(len(pairs)), source.uniform(0.3, 1, len(pairs))])
    values *= source.choice([-1, 1], len(pairs))
    values[source.integers(len(pairs))] *= decades(source, 3, 15) ** source.choice([1, 1, -1])
    system = flipping(terms_of(pairs, values, size), size, unit, **how)
    model, spins = kmc.SpinGlass.from_bonds(pairs, values, **how), Spins(signs(size), ring=False)
    return Drawn(model, system, 1.5 * unit, kernels=BOTH_KERNELS, spins=spins)


class Unlisted(kmc.Ising):
    """The product must simulate its equilibria, as it does those of any larger lattice."""

    is_enumerable: ClassVar[bool] = False


@kind(0.4)
def weak_field(source):
    """A 3 × 3 ferromagnet, whose two phases both have weight."""
    how, field = dynamics(source), source.choice([-1, 1]) * decades(source, -2.5, -0.5)
    pairs = [*lattice_bonds(3, 2), *((site, site) for site in range(9))]
    system = flipping(terms_of(pairs, np.repeat([1, field], [18, 9]), 9), 9, 1.0, **how)
    return Drawn(
        Unlisted(size=3, dimension=2, field=field, **how),
        system,
        unit=2.0,
        estimators=("direct",),
        kernels=BOTH_KERNELS,
        solvable=False,
        spins=Spins(signs(9), ring=False),
        takes_ramps=False,
    )


@kind(0.25)
def cold_landscape(source):
    """Many copies of a small landscape, crossed over at every saddle, have its mean energy. One
    further saddle leads from each copy of the first minimum to the next, which joins them all."""
    unit, energies, pairs, tops = saddle_parts(source)
    size, copies = len(energies), -(-COPIES_FROM // len(energies))
    each = np.arange(copies)
    ends = [np.c_[each * size + a, source.permutation(copies) * size + b] for a, b in pairs]
    ends.append(np.c_[each, np.roll(each, 1)] * size)
    saddles = np.repeat([*tops, energies[0] + unit], copies)
    minima, passes = (np.c_[E, 0 * E, 1 + 0 * E] for E in (np.tile(energies, copies), saddles))
    system = over_saddles(energies, pairs, tops, np.full(len(tops), 0.5 / np.pi), np.ones(size))
    model = landscape_of(minima, passes, np.vstack(ends))
    return Drawn(model, system, unit / 8, names=numbered(size, 1), takes_ramps=False)
