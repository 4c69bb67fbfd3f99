"""The slow, plain twin of the engine for rules, and random rules to try both on.

It calls `energy` and `proposals` at every site of every configuration, and has no table.
"""

import itertools
import math
import random

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import kmc
from tests.combinations.oracle import factor, glauber, metropolis


class View:
    """The `at` of one site of a lattice, which maps coordinates to values."""

    def __init__(self, lattice, size, site):
        self.lattice, self.size, self.site = lattice, size, site

    def place(self, offset):
        steps = offset if isinstance(offset, tuple) else (offset,)
        return tuple((x + step) % self.size for x, step in zip(self.site, steps, strict=True))

    def __getitem__(self, offset):
        return self.lattice[self.place(offset)]


def sites_of(model):
    return list(itertools.product(range(model.size), repeat=model.dimension))


def energy_of(model, lattice):
    return math.fsum(model.energy(View(lattice, model.size, site)) for site in lattice)


def moves_of(model, lattice):
    """Each with the lattice that it leads to."""
    for site in lattice:
        view = View(lattice, model.size, site)
        for move in model.proposals(view):
            after = lattice | {view.place(key): value for key, value in move.changes.items()}
            if after != lattice:
                yield move, after


def rates_of(model, rates, barriers, rises, T):
    chance = metropolis if model.rule == "metropolis" else glauber
    return model.alpha * np.asarray(rates) * factor(barriers, T) * chance(np.asarray(rises), T)


def gillespie(model, T, duration, source):
    """The last energy per site of one trajectory from a random start."""
    lattice = {site: model.values[source.integers(len(model.values))] for site in sites_of(model)}
    energy, time = energy_of(model, lattice), 0.0
    while options := list(moves_of(model, lattice)):
        # Proposals are thinned, so that only the one that is taken needs its energy.
        bounds = np.array([model.alpha * move.rate for move, _ in options])
        if not bounds.any() or (time := time + source.exponential(1 / bounds.sum())) > duration:
            break
        move, after = options[source.choice(len(options), p=bounds / bounds.sum())]
        rise = energy_of(model, after) - energy
        if source.random() * model.alpha < rates_of(model, 1, move.barrier, rise, T):
            lattice, energy = after, energy + rise
    return energy / len(lattice)


class Listed:
    """Every configuration of a small lattice, and every move between them."""

    def __init__(self, model):
        self.model, sites = model, sites_of(model)
        every = list(itertools.product(model.values, repeat=len(sites)))
        number = {values: index for index, values in enumerate(every)}
        self.lattices = [dict(zip(sites, values, strict=True)) for values in every]
        totals = np.array([energy_of(model, lattice) for lattice in self.lattices])
        step = 2.0 ** (math.frexp(np.abs(totals).max())[1] - 42)  # so that equal ones are equal
        self.totals, self.energies = np.rint(totals / step) * step, totals / len(sites)
        rows = [
            (index, number[tuple(after.values())], move.rate, move.barrier)
            for index, lattice in enumerate(self.lattices)
            for move, after in moves_of(model, lattice)
        ]
        source, target, self._rates, self._barriers = np.transpose(rows)
        self._ends = source.astype(int), target.astype(int)

    def means_of(self, quantity):
        """[configuration]"""
        size = self.model.size
        return np.array(
            [np.mean([quantity(View(each, size, s)) for s in each]) for each in self.lattices]
        )

    def _flows(self, T):
        rises = self.totals[self._ends[1]] - self.totals[self._ends[0]]
        return rates_of(self.model, self._rates, self._barriers, rises, T)

    def dense_rates(self, T):
        matrix = np.zeros((len(self.totals),) * 2, type(T))
        np.add.at(matrix, self._ends, self._flows(T))
        return matrix

    def generator(self, T):
        rates = sparse.csr_array((self._flows(T), self._ends), (len(self.totals),) * 2)
        return (rates.T - sparse.diags_array(rates.sum(axis=1))).tocsc()

    def boltzmann(self, T):
        weights = factor(self.totals - self.totals.min(), T)
        return weights / weights.sum()

    def is_balanced(self, T):
        flux = self.generator(T) * self.boltzmann(T)
        return not (abs(flux - flux.T) > 1e-8 * abs(flux + flux.T)).nnz

    def stationary(self, T):
        generator = self.generator(T)
        rest = spsolve(generator[1:, 1:], -generator[1:, [0]].toarray().ravel())
        return np.append(1, rest) / (1 + rest.sum())

    def follow(self, p, stages):
        """The distribution at the end of each stage, which is (T, duration)."""
        for T, duration in stages:
            yield (p := expm_multiply(self.generator(T) * duration, p))


class RandomRule(kmc.Lattice):
    """Its energy and its rates are random functions of the sites that they read."""

    seed: int
    count: int  # of values
    unit: float
    felt: tuple  # the offsets that the energy reads
    templates: tuple  # of moves: the offsets that each changes, and those that constrain it
    smooth: bool  # whether its numbers are all different, and not a few round ones
    balanced: bool
    free: bool  # whether its first template is always open

    @property
    def values(self):
        return tuple("hgfedcba"[: self.count]) if self.seed % 2 else tuple(range(self.count))

    def _luck(self, *key):
        return random.Random(repr((self.seed, key)))

    def energy(self, at):
        luck = self._luck(*(at[site] for site in self.felt))
        return self.unit * (luck.uniform(-1, 1) if self.smooth else luck.choice([0, 0.1, 0.2, 1]))

    def lumps(self, at):
        """A quantity of its own."""
        return self._luck("lumps", *(at[site] for site in self.felt[::-1])).choice([-1, 0, 2.5])

    def proposals(self, at):
        for number, (changed, watched) in enumerate(self.templates):
            old = tuple(at[site] for site in changed)
            if len(changed) == 1:
                others = [(value,) for value in self.values]
            else:
                others = {old[::-1], tuple(self.values[~self.values.index(v)] for v in old)}
            for new in sorted(others):
                pair = sorted([old, new]) if self.balanced else [old, new]
                always = self.free and not number
                if always or self._luck(number, pair).random() < 0.8:
                    luck = self._luck(number, pair, [at[site] for site in watched])
                    rate = luck.uniform(0.1, 2) if self.smooth else luck.choice([1, 1, 0.5, 1 / 3])
                    barrier = self.unit * luck.choice([0, 0, 0.5]) * (self.seed % 3 == 0)
                    if always or luck.random() < 0.6:
                        yield kmc.Move(dict(zip(changed, new, strict=True)), rate, barrier)


def random_rule(source, count, size, dimension, *, unit=1.0, balanced=True, free=True):
    """Its stencils lie in a box that does not reach round the lattice."""
    first = -source.integers(2)
    box = list(itertools.product(range(first, first + min(size, 4)), repeat=dimension))
    most = min(max(int(7 / math.log2(count)), 2), len(box))

    def some(offsets, least, most):
        chosen = source.permutation(len(offsets))[: source.integers(least, most + 1)]
        return tuple(offsets[index] for index in chosen)

    while True:
        read, templates = some(box, 2, most), []
        for number in range(source.integers(1, 4)):
            changed = some(read, 1, 1 if free and not number else 3)
            templates.append((changed, some([o for o in read if o not in changed], 0, 3)))
        model = RandomRule(
            size=size,
            dimension=dimension,
            rule=str(source.choice(["glauber", "metropolis"])),
            seed=int(source.integers(10**6)),
            count=count,
            unit=unit,
            felt=some(box, 1, min(most, 2 if dimension > 2 else 3)),
            templates=tuple(templates),
            smooth=source.random() < 0.4,
            balanced=balanced,
            free=free,
        )
        tries = [
            {site: model.values[source.integers(count)] for site in sites_of(model)}
            for _ in range(20)
        ]
        moves = any(next(moves_of(model, lattice), None) for lattice in tries)
        if moves and np.ptp([energy_of(model, lattice) for lattice in tries]) > 1e-3 * unit:
            return model
