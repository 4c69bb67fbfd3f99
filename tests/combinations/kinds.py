"""Random models, each made twice: for the product, and from its definition for the oracle.

To add a kind, write a function from a random generator to a `Drawn`, and decorate it with `kind`.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import mpmath as mp
import numpy as np

import kmc
from tests import plain_rules
from tests.combinations.lattices import Spins
from tests.combinations.oracle import System, factor, glauber, metropolis
from tests.helpers import landscape_of
from tests.oracles import lattice_bonds

KINDS = {}
RULES = {"glauber": glauber, "metropolis": metropolis}


@dataclass(frozen=True)
class Drawn:
    model: Any
    system: System
    unit: float = 1.0  # of energy: temperatures are drawn around it
    coldest: float = 0.0  # of those above 0, where the oracle is a quadrature
    names: tuple[str, ...] = ()  # of the states, if a history may start in one
    estimators: tuple[str, ...] = ("direct", "reweighted")
    kernels: tuple[str, ...] = ("rejection_free",)
    solvable: bool = True
    spins: Spins | None = None
    takes_ramps: bool = True  # in a second or so
    start: Any = (
        None  # [part, state]: the chances in its own start, which is the one that has a name
    )


def kind(weight):
    """Registers a kind, which is drawn in proportion to its weight."""

    def register(draw):
        KINDS[draw.__name__] = draw, weight
        return draw

    return register


def decades(source, low, high, size=None):
    return 10 ** source.uniform(low, high, size)


def attempt_rate(source):
    return float(source.choice([1.0, 1.0, decades(source, -3, 3), 1e12]))


def energy_unit(source):
    return float(source.choice([1.0, 1.0, decades(source, -2, 2)]))


def gauss(low, high, panels, order=8):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = (high - low) / panels / 2
    centres = low + half * (1 + 2 * np.arange(panels))
    return np.add.outer(centres, half * nodes).ravel(), np.tile(weights, panels) * half


# Two-level systems

WITH_TWINS = ("direct", "reweighted", "conditional", "conditional")


def two_levels(barriers, chances, gaps, shares, gamma, alpha):
    """State 2b + level lies under barrier b, which may be a part's own. Each gap is a part."""
    chances, gaps = np.array(chances) / np.sum(chances), np.array(gaps)[:, None]
    lower, upper = 2 * np.arange(len(chances)), 2 * np.arange(len(chances)) + 1
    switches = np.kron(np.tile(2 * gamma * chances, (len(chances), 1)), np.eye(2))

    def rates(T):
        matrix = np.tile(switches, (len(gaps), 1, 1)).astype(type(T))
        matrix[:, upper, lower] = alpha * factor(barriers + np.maximum(-gaps, 0), T)
        matrix[:, lower, upper] = alpha * factor(barriers + np.maximum(gaps, 0), T)
        return matrix

    energies = gaps * np.tile([0, 1], len(chances))
    system = System(energies, rates, np.repeat(chances, 2), shares)
    system.labels = {"barrier": np.repeat(barriers, 2, axis=-1), "epsilon": gaps}
    return system


def switching_rate(source, alpha):
    return alpha * decades(source, -4, 0.5) * (source.random() < 0.8)


@kind(4)
def tls(source):
    unit, alpha, count = energy_unit(source), attempt_rate(source), source.choice([1, 2, 2, 3, 5])
    barriers = unit * source.uniform(0, 6, count) * (source.random(count) < 0.9)
    weights = source.choice([np.ones(count), decades(source, -2, 0, count)])
    gap, gamma = unit * source.uniform(0.2, 2), switching_rate(source, alpha)
    model = kmc.TLS(
        barriers=barriers.tolist(), weights=weights.tolist(), epsilon=gap, gamma=gamma, alpha=alpha
    )
    names = tuple(f"{level} {b + 1}" for b in range(count) for level in ("ground", "excited"))
    system = two_levels(barriers, weights, [gap], [1], gamma, alpha)
    return Drawn(model, system, unit, names=names, estimators=WITH_TWINS)


def density(source, unit, signed=False):
    """Its table, and nodes and weights that hold down to T = unit/2."""
    if source.random() < 0.6:
        low = unit * source.choice([0, source.uniform(0, 2)])
        high = low + unit * source.uniform(0.2, 2)
        return {"density": "uniform", "low": low, "high": high}, *gauss(low, high, 1, 14)
    width = unit * source.uniform(0.05, 0.2)
    mean = width * source.uniform(3, 10)
    nodes, weights = gauss(max(mean - 7 * width, 0), mean + 7 * width, 1, 30)
    if signed and mean < 7 * width:  # the rates have a kink at 0
        nodes, weights = np.hstack([gauss(mean - 7 * width, 0, 1, 12), (nodes, weights)])
    table = {"density": "gaussian", "mean": mean, "width": width}
    return table, nodes, weights * np.exp(-(((nodes - mean) / width) ** 2) / 2)


@kind(1.5)
def tls_with_a_density(source):
    unit, alpha = energy_unit(source), attempt_rate(source)
    gamma, spread = switching_rate(source, alpha), source.choice(3, p=[0.45, 0.45, 0.1])
    values, gap = unit * source.uniform(0, 4, 2), unit * source.uniform(0.2, 2)
    barriers = density(source, unit) if spread != 0 else (values.tolist(), values, [1, 1])
    gaps = density(source, unit, signed=True) if spread != 1 else (gap, [gap], [1])
    model = kmc.TLS(barriers=barriers[0], epsilon=gaps[0], gamma=gamma, alpha=alpha)
    system = two_levels(*barriers[1:], *gaps[1:], gamma, alpha)
    system.accuracy = 1e-8 * unit
    return Drawn(model, system, unit, unit / 2, estimators=WITH_TWINS)


@kind(1.5)
def defects(source):
    """Their barriers go with their gaps, and some have no gap or no weight."""
    unit, alpha, count = energy_unit(source), attempt_rate(source), source.choice([1, 2, 5, 12])
    gaps = unit * source.uniform(0.1, 2, count) * np.append(1, source.random(count - 1) < 0.9)
    barriers = (source.uniform(-1, 2) * gaps + unit * source.uniform(0, 4, count)).clip(0)
    columns = {"barrier": barriers, "gap": gaps}
    if source.random() < 0.5:
        columns["prefactor"] = decades(source, -2, 1, count)
    if source.random() < 0.5:
        columns["weight"] = decades(source, -2, 0, count) * np.append(
            1, source.random(count - 1) < 0.9
        )
    if source.random() < 0.5:
        columns["volume"] = source.normal(size=count)

    def rates(T):
        matrix, attempts = np.zeros((count, 2, 2), type(T)), alpha * columns.get("prefactor", 1)
        matrix[:, 1, 0] = attempts * factor(barriers, T)
        matrix[:, 0, 1] = attempts * factor(barriers + gaps, T)
        return matrix

    upper = {name: np.outer(values, [0, 1]) for name, values in columns.items()}
    observables = {name: upper[name] for name in upper.keys() & {"volume"}}
    system = System(
        upper["gap"], rates, shares=columns.get("weight", np.ones(count)), observables=observables
    )
    return Drawn(kmc.TLS(defects=columns, alpha=alpha), system, unit, estimators=WITH_TWINS)


# Networks


def connected_pairs(source, size):
    tree = [(i, source.integers(i)) for i in range(1, size)]
    return np.array(tree + source.integers(size, size=(source.integers(3), 2)).tolist())


def levels(source, size, unit):
    """Some are equal, and some far above the others."""
    energies = source.choice(
        [source.uniform(0, 3, size), source.integers(3, size=size), decades(source, -2, 1, size)]
    )
    return unit * (energies + source.choice([0, 0, source.normal(0, 100)]))


def arrhenius(size, ends, activations, prefactors):
    def rates(T):
        matrix = np.zeros((size, size), type(T))
        np.add.at(matrix, tuple(ends.T), prefactors * factor(activations, T))
        return matrix

    rates.steps = ends, activations, prefactors
    return rates


def over_saddles(energies, pairs, saddles, prefactors, degeneracies, **more):
    ends = np.vstack([pairs, pairs[:, ::-1]])
    heights = np.tile(saddles, 2) - energies[ends[:, 0]]
    attempts = np.tile(prefactors, 2) / degeneracies[ends[:, 0]]
    return System(energies, arrhenius(len(energies), ends, heights, attempts), degeneracies, **more)


def saddle_parts(source):
    unit, size = energy_unit(source), source.integers(2, 9)
    energies, pairs = levels(source, size, unit), connected_pairs(source, size)
    barriers = unit * source.uniform(0, 3, len(pairs)) * (source.random(len(pairs)) < 0.8)
    return unit, energies, pairs, energies[pairs].max(axis=1) + barriers


def numbered(size, first=0):
    return tuple(str(first + state) for state in range(size))


@kind(3)
def saddles(source):
    unit, energies, pairs, tops = saddle_parts(source)
    prefactors = attempt_rate(source) * decades(source, -1, 1, len(pairs))
    degeneracies = source.choice([np.ones(len(energies)), decades(source, 0, 2, len(energies))])
    observables = {"volume": source.normal(size=len(energies))} if source.random() < 0.5 else {}
    model = kmc.Network.from_saddles(
        energies,
        pairs,
        tops,
        prefactors=prefactors,
        degeneracies=degeneracies,
        observables=observables,
    )
    system = over_saddles(energies, pairs, tops, prefactors, degeneracies, observables=observables)
    return Drawn(model, system, unit, names=numbered(len(energies)))


@kind(1)
def landscape(source):
    unit, energies, pairs, tops = saddle_parts(source)
    minima, passes = (
        np.c_[E, source.normal(size=len(E)), source.integers(1, 4, len(E))]
        for E in (energies, tops)
    )
    weights, attempts = (np.exp(-rows[:, 1] / 2) / rows[:, 2] for rows in (minima, passes))
    system = over_saddles(energies, pairs, tops, attempts / (2 * np.pi), weights)
    return Drawn(
        landscape_of(minima, passes, pairs), system, unit, names=numbered(len(energies), 1)
    )


class Driven(System):
    """Without detailed balance. Activations are whole tenths, so that T = 1e-4 is as cold as 0."""

    def __init__(self, energies, ends, activations, prefactors):
        super().__init__(energies, arrhenius(len(energies), ends, activations, prefactors))
        self._steps = list(zip(ends.tolist(), activations, prefactors, strict=True))
        self.equilibrium = cache(lambda T, real=None: self._rounded(self._stationary(T or 1e-4)))

    def _rounded(self, values):
        high = np.array([values], float)
        return high.astype(self.real) + np.array(values - high[0], float)

    @mp.workdps(50)
    def _stationary(self, T):
        """By taking out one state after another, which never subtracts."""
        size = self.totals.shape[1]
        rates = np.full((size, size), mp.mpf(0))
        for (start, end), activation, prefactor in self._steps:
            rates[start, end] += prefactor * mp.exp(-mp.mpf(activation) / T)
        for last in range(size - 1, 0, -1):
            rates[:last, last] /= rates[last, :last].sum()
            rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
        weights = np.full(size, mp.mpf(1))
        for state in range(1, size):
            weights[state] = weights[:state] @ rates[:state, state]
        return weights / weights.sum()

    @mp.workdps(50)
    def slope(self, T):
        step = mp.mpf(T) / 10**15
        slope = (self._stationary(T + step) - self._stationary(T - step)) / (2 * step)
        slope[self.equilibrium(T).argmax()] -= slope.sum()
        return self._rounded(slope)


@kind(2)
def one_way(source):
    size = source.integers(2, 7)
    cycle = [(i, (i + 1) % size) for i in range(size)]
    ends = np.array(cycle + source.integers(size, size=(source.integers(4), 2)).tolist())
    energies, activations = source.uniform(0, 3, size), source.integers(25, size=len(ends)) / 10
    prefactors = attempt_rate(source) * decades(source, -1, 1, len(ends))
    model = kmc.Network.from_activations(energies, ends, activations, prefactors=prefactors)
    return Drawn(model, Driven(energies, ends, activations, prefactors), names=numbered(size))


class Staircase(kmc.Settings, kmc.Chain):
    """A user's own chain, with Glauber's rates between steps."""

    kind: ClassVar[str] = "staircase"
    steps: tuple[float, ...]
    balanced: bool  # whether it says that it obeys detailed balance

    @property
    def level_energies(self):
        return np.array(self.steps)

    @property
    def log_weights(self):
        return np.zeros(len(self.steps)) if self.balanced else None

    @property
    def observables(self):
        return {"step": np.arange(len(self.steps), dtype=float)}

    def transitions(self, T):
        rises = np.diff(self.steps)
        return np.diag(glauber(rises, T), 1) + np.diag(glauber(-rises, T), -1)


@kind(1)
def own_chain(source):
    unit = energy_unit(source)
    steps = unit * source.uniform(0, 3, source.integers(2, 7))
    model = Staircase(steps=steps.tolist(), balanced=source.random() < 0.5)
    system = System(steps, model.transitions, observables=model.observables)
    return Drawn(model, system, unit, names=numbered(len(steps)))


# Traps


def traps(energies, chances, alpha):
    def rates(T):
        # At T = 0 a trap above 0 has no finite rate, and the product refuses it.
        return alpha * np.outer(factor(-np.minimum(energies, 300 * T.real), T), chances)

    return System(energies, rates, chances)


@kind(2)
def trap(source):
    unit, alpha, size = energy_unit(source), attempt_rate(source), source.integers(2, 13)
    energies = unit * (source.choice([-1, -1, 1]) - source.exponential(size=size))
    system = traps(energies, np.ones(size) / size, alpha)
    return Drawn(kmc.Trap(energies=energies.tolist(), alpha=alpha), system, unit, 0, numbered(size))


@kind(0.5)
def endless_traps(source):
    width, alpha = energy_unit(source), attempt_rate(source)
    name = source.choice(["gaussian", "exponential"])
    nodes, weights = gauss(-9, 7, 12) if name == "gaussian" else gauss(-90, 0, 18)
    weights *= np.exp(-(nodes**2) / 2 if name == "gaussian" else nodes)
    system = traps(width * nodes, weights / weights.sum(), alpha)
    system.accuracy = 5e-6 * width  # by comparison with panels half as wide
    model = kmc.Trap(size="inf", density=name, width=width, alpha=alpha)
    unit = width if name == "gaussian" else 3 * width
    return Drawn(model, system, unit, unit / 2)


# Spins


def configurations(size):
    """[state, site], and [state, site]: the state that a flip leads to."""
    states = np.arange(2**size)[:, None]
    return states >> np.arange(size) & 1, states ^ 1 << np.arange(size)


def signs(size):
    return 2 * configurations(size)[0] - 1


def ising_spins(pairs, samples, shares, rule, alpha):
    """`samples` holds the couplings of each part. That of a pair (i, i) is a field."""
    bits, flipped = configurations(np.max(pairs) + 1)
    spins, (i, j) = 2 * bits - 1, np.transpose(pairs)
    products = spins[:, i] * np.where(i == j, 1, spins[:, j])
    energies = np.array([[-math.fsum(J * row) for row in products] for J in samples])
    rises = energies[:, flipped] - energies[..., None]

    def rates(T):
        matrix = np.zeros((len(samples), len(bits), len(bits)), type(T))
        matrix[:, np.arange(len(bits))[:, None], flipped] = alpha * RULES[rule](rises, T)
        return matrix

    return System(energies, rates, shares=shares, sites=bits.shape[1])


BOTH_KERNELS = ("rejection_free", "multispin")


def dynamics(source):
    return {"rule": str(source.choice(list(RULES))), "alpha": attempt_rate(source)}


@kind(2)
def ising(source):
    size, J, how = (
        source.integers(3, 7),
        energy_unit(source) * source.choice([-1, 1]),
        dynamics(source),
    )
    system = ising_spins(lattice_bonds(size, 1), [np.full(size, J)], [1], **how)
    model, spins = kmc.Ising(size=size, J=J, **how), Spins(signs(size), sign=np.sign(J))
    return Drawn(model, system, 1.5 * abs(J), kernels=BOTH_KERNELS, spins=spins)


@kind(2)
def bonds(source):
    size, unit, how = source.integers(2, 6), energy_unit(source), dynamics(source)
    pairs = np.unique(np.sort(connected_pairs(source, size)), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    sizes = source.choice([np.ones(len(pairs)), decades(source, -1, 0.3, len(pairs))])
    J = unit * sizes * source.choice([-1, 1], len(pairs))
    model = kmc.SpinGlass.from_bonds(pairs, J, **how)
    system, spins = ising_spins(pairs, [J], [1], **how), Spins(signs(size), ring=False)
    return Drawn(model, system, 1.5 * unit, kernels=BOTH_KERNELS, spins=spins)


@kind(2)
def in_a_field(source):
    """A ring in a uniform field, which may tie with its bonds; or a graph whose spins have fields
    of their own, and whose last spin has no bond."""
    size, unit, how = source.integers(3, 6), energy_unit(source), dynamics(source)
    field = unit * source.choice([-1, 1]) * source.choice([2, 1, decades(source, -1.5, 0.5)])
    selves = [(site, site) for site in range(size)]
    if source.random() < 0.5:
        J = unit * source.choice([-1, 1])
        model, spins = kmc.Ising(size=size, J=J, field=field, **how), Spins(signs(size), sign=None)
        pairs, values = [*lattice_bonds(size, 1), *selves], np.repeat([J, field], size)
    else:
        pairs = [*((site, site + 1) for site in range(size - 2)), *selves]
        values = unit * source.normal(size=len(pairs))
        model = kmc.SpinGlass.from_bonds(pairs, values, field=field, **how)
        values[-size:] += field
        spins = Spins(signs(size), ring=False)
    system = ising_spins(pairs, [values], [1], **how)
    return Drawn(model, system, 1.5 * unit, kernels=BOTH_KERNELS, spins=spins)


@kind(0.5)
def average_over_disorder(source):
    """A ring of ±1 is frustrated or not, and nothing else matters. No formula is known to the
    product, so it simulates the equilibria too."""
    size, negative, how = source.integers(3, 6), source.choice([0.5, 0.1]), dynamics(source)
    frustrated = (1 - (1 - 2 * negative) ** size) / 2
    samples = [np.ones(size), np.append(-1, np.ones(size - 1))]
    system = ising_spins(lattice_bonds(size, 1), samples, [1 - frustrated, frustrated], **how)
    model = kmc.SpinGlass(size=size, dimension=1, negative_fraction=negative, **how)
    drawn = Drawn(model, system, 1.5, estimators=("direct",), kernels=BOTH_KERNELS, solvable=False)
    return replace(drawn, spins=Spins(signs(size), disordered=True))


@kind(2)
def constrained(source):
    size, east = source.integers(3, 7), source.random() < 0.5
    bits, flipped = configurations(size)
    before, after = np.roll(bits, 1, axis=1), np.roll(bits, -1, axis=1)
    helped = before if east else (before + after) / 2

    def rates(T):
        matrix = np.zeros((len(bits), len(bits)), type(T))
        matrix[np.arange(len(bits))[:, None], flipped] = helped * glauber(1 - 2 * bits, T)
        return matrix[1:, 1:]

    system = System(bits.sum(axis=1)[1:], rates, sites=size)
    model = (kmc.East if east else kmc.FredricksonAndersen)(size=size)
    return Drawn(model, system, kernels=BOTH_KERNELS, spins=Spins(bits[1:], sign=None))


@kind(4)
def rule(source):
    """With detailed balance, on a ring. Some block configurations, or conserve a number."""
    count, size = ((2, 3), (2, 4), (2, 5), (2, 6), (3, 3), (3, 4), (4, 3))[source.integers(7)]
    model = plain_rules.random_rule(
        source, count, size, 1, unit=energy_unit(source), free=source.random() < 0.8
    )
    model = type(model)(**dict(model) | dynamics(source))
    listed = plain_rules.Listed(model)
    system = System(listed.totals, listed.dense_rates, sites=size)
    values = np.array([list(lattice.values()) for lattice in listed.lattices])
    spins = Spins(values, sign=None, own={"lumps": listed.means_of(model.lumps)})
    return Drawn(model, system, 1.5 * model.unit, kernels=BOTH_KERNELS, spins=spins)
