"""Random models with a key to move, each made twice: for the product, and for the oracle.

To add one, write a function from a random generator to a `Tunable`, and decorate it with `tunable`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

import kmc
from tests import plain_rules
from tests.combinations import kinds
from tests.combinations.kinds import BOTH_KERNELS, WITH_TWINS, decades
from tests.combinations.lattices import Spins
from tests.combinations.oracle import System, factor, glauber
from tests.oracles import lattice_bonds

TUNABLES = {}


@dataclass(frozen=True)
class Tunable:
    model: Any
    key: str
    system_at: Callable[[float], System]  # whose `observables` can be asked for
    value: Callable[[], float]  # draws one
    unit: float = 1.0  # of energy: temperatures are drawn around it
    has_humps: bool = True  # whether the key moves the stationary state
    keeps_energies: bool = False
    keeps_its_sign: bool = False  # in a ramp
    extremes: tuple[float, ...] = (0.0, np.inf)  # of temperature, at which the oracle holds
    names: tuple[str, ...] = ()
    estimators: tuple[str, ...] = ("direct", "reweighted")
    kernels: tuple[str, ...] = ("rejection_free",)
    solvable: bool = True
    spins: Spins | None = None
    features: set = field(default_factory=set)


def tunable(weight):
    def register(draw):
        TUNABLES[draw.__name__] = draw, weight
        return draw

    return register


def signed(source, unit):
    """Of either sign, and now and then 0 or a round number."""
    return lambda: float(unit * source.choice([0, source.integers(-2, 3), *source.normal(size=4)]))


def positive(source, unit, low=-0.6, high=0.4, zero=0.0):
    return lambda: float(unit * decades(source, low, high) * (source.random() >= zero))


class Driven(System):
    """Its equilibrium is its stationary state, found by taking out one state after another."""

    def equilibrium(self, T, real=None):
        rates = np.array(self.rates(T), np.longdouble)
        for last in range(len(rates) - 1, 0, -1):
            rates[:last, last] /= rates[last, :last].sum()
            rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
        weights = np.ones(len(rates), np.longdouble)
        for state in range(1, len(rates)):
            weights[state] = weights[:state] @ rates[:state, state]
        return np.array([weights / weights.sum()], real or self.real)


def two_level_systems(source, key, model_keys, barriers_at, **more):
    unit, alpha = more["unit"], kinds.attempt_rate(source)
    keys = {"epsilon": unit * source.uniform(0.2, 2), "alpha": alpha}
    keys["gamma"] = kinds.switching_rate(source, alpha)

    def system_at(X):
        own = keys | model_keys | {key: X}
        barriers, chances = barriers_at(own)
        system = kinds.two_levels(
            barriers, chances, [own["epsilon"]], [1], own["gamma"], own["alpha"]
        )
        system.observables = {"excited": np.tile([0.0, 1.0], len(barriers))}
        system.accuracy = 1e-8 * max(unit, 1) * (len(barriers) > 5)
        return system

    value = {
        "epsilon": positive(source, unit),
        "gamma": positive(source, alpha, -3, 0, zero=0.25),
        "alpha": positive(source, alpha),
        "v_minus": positive(source, unit, zero=0.25),
    }[key]
    estimators = WITH_TWINS if key == "epsilon" else ("direct", "reweighted")
    model = kmc.TLS(**keys, **model_keys)
    return Tunable(
        model, key, system_at, value, has_humps=key == "epsilon", estimators=estimators, **more
    )


@tunable(4)
def tls(source):
    unit, key = (
        kinds.energy_unit(source),
        source.choice(["epsilon"] * 4 + ["gamma", "alpha", "v_minus"]),
    )
    if key == "v_minus" or source.random() < 0.6:
        keys = dict(zip(("v_minus", "v_plus"), unit * source.uniform(0, 4, 2), strict=True))
        names = ("ground-", "excited-", "ground+", "excited+")

        def barriers_at(own):
            return np.array([own["v_minus"], own["v_plus"]]), [1, 1]

        return two_level_systems(source, str(key), keys, barriers_at, unit=unit, names=names)
    barriers, weights = unit * source.uniform(0, 4, 3), decades(source, -1, 0, 3)
    keys = {"barriers": barriers.tolist(), "weights": weights.tolist()}
    return two_level_systems(source, str(key), keys, lambda own: (barriers, weights), unit=unit)


@tunable(2)
def tls_with_a_density(source):
    unit, key = kinds.energy_unit(source), source.choice(["epsilon"] * 3 + ["gamma", "alpha"])
    table, *nodes = kinds.density(source, unit)
    return two_level_systems(
        source, str(key), {"barriers": table}, lambda own: nodes, unit=unit, extremes=()
    )


@tunable(0.5)
def defects(source):
    unit, (barriers, gaps) = kinds.energy_unit(source), source.uniform(0.1, 2, (2, 3))

    def system_at(alpha):
        def rates(T):
            matrix = np.zeros((3, 2, 2), type(T))
            matrix[:, 1, 0] = alpha * factor(unit * barriers, T)
            matrix[:, 0, 1] = alpha * factor(unit * (barriers + gaps), T)
            return matrix

        excited = np.tile([0.0, 1.0], (3, 1))
        energies = unit * gaps[:, None] * excited
        return System(energies, rates, shares=np.ones(3), observables={"excited": excited})

    model = kmc.TLS(defects={"barrier": unit * barriers, "gap": unit * gaps})
    return Tunable(model, "alpha", system_at, positive(source, 1), unit, has_humps=False)


@tunable(1)
def traps(source):
    unit, size = kinds.energy_unit(source), int(source.integers(2, 9))
    if source.random() < 0.4:
        nodes, weights = kinds.gauss(-9, 7, 12)
        weights *= np.exp(-(nodes**2) / 2)

        def endless_at(alpha):
            system = kinds.traps(unit * nodes, weights / weights.sum(), alpha)
            system.accuracy = 5e-6 * unit
            return system

        model, value = kmc.Trap(size="inf", width=unit), positive(source, 1)
        return Tunable(model, "alpha", endless_at, value, 2 * unit, has_humps=False, extremes=())
    model = kmc.Trap(size=size, density="exponential", seed=int(source.integers(99)))

    def system_at(width):
        return kinds.traps(width * model.level_energies, np.ones(size) / size, 1)

    value, names = positive(source, unit), kinds.numbered(size)
    return Tunable(model, "width", system_at, value, unit, has_humps=False, names=names)


class Molecule(kmc.Settings, kmc.Chain):
    """A force tilts its states. With `stiffness` it does so less and less."""

    kind: ClassVar[str] = "molecule"
    energies: tuple[float, ...]
    lengths: tuple[float, ...]
    prefactors: tuple[float, ...]
    stiffness: float | None
    balanced: bool  # whether it says that it obeys detailed balance
    force: float

    @property
    def level_energies(self):
        felt = (
            self.stiffness * np.tanh(self.force / self.stiffness) if self.stiffness else self.force
        )
        return np.array(self.energies) - felt * np.array(self.lengths)

    @property
    def log_weights(self):
        return np.zeros(len(self.energies)) if self.balanced else None

    @property
    def observables(self):
        return {"length": np.array(self.lengths), "work": self.force * np.array(self.lengths)}

    def transitions(self, T):
        rises, attempts = np.diff(self.level_energies), np.array(self.prefactors)
        return np.diag(attempts * glauber(rises, T), 1) + np.diag(attempts * glauber(-rises, T), -1)


@tunable(3)
def molecule(source):
    unit, size = kinds.energy_unit(source), int(source.integers(2, 7))
    model = Molecule(
        energies=(unit * source.uniform(0, 2, size)).tolist(),
        lengths=source.uniform(-1, 1, size).tolist(),
        prefactors=(kinds.attempt_rate(source) * decades(source, -1, 0, size - 1)).tolist(),
        stiffness=source.choice([None, unit]),
        balanced=source.random() < 0.7,
        force=0,
    )

    def system_at(force):
        own = Molecule(**dict(model) | {"force": force})
        return System(own.level_energies, own.transitions, observables=own.observables)

    extremes = (0.0, np.inf) if model.balanced else (np.inf,)
    value, names = signed(source, unit), kinds.numbered(size)
    return Tunable(model, "force", system_at, value, unit, extremes=extremes, names=names)


class Motor(kmc.Settings, kmc.Chain):
    """A cycle that is driven either way, and whose energies stay as they are."""

    kind: ClassVar[str] = "motor"
    energies: tuple[float, ...]
    prefactors: tuple[float, ...]
    drive: float = 0.0

    @property
    def level_energies(self):
        return np.array(self.energies)

    def transitions(self, T):
        here = np.arange(len(self.energies))
        rates, ahead = np.zeros((len(here), len(here))), np.roll(here, -1)
        rises = self.level_energies[ahead] - self.level_energies
        rates[here, ahead] = self.prefactors * glauber(rises, T) * np.exp(self.drive)
        rates[ahead, here] = self.prefactors * glauber(-rises, T)
        return rates


@tunable(2)
def motor(source):
    unit, size = kinds.energy_unit(source), int(source.integers(3, 7))
    energies, prefactors = unit * source.uniform(0, 2, size), decades(source, -1, 0.5, size)
    model = Motor(energies=energies.tolist(), prefactors=prefactors.tolist())

    def system_at(drive):
        return Driven(energies, Motor(**dict(model) | {"drive": drive}).transitions)

    value, names = signed(source, 1), kinds.numbered(size)
    return Tunable(
        model, "drive", system_at, value, unit, keeps_energies=True, extremes=(np.inf,), names=names
    )


def of_spins(system, spins):
    """The system, with what can be measured in each of its states."""
    size = spins.values.shape[1]
    system.observables = {
        name: values for name, values in spins.of_each_state().items() if "magnetisation" in name
    }
    if spins.ring and size % 2 == 0 and not spins.disordered:
        system.observables["staggered_magnetisation"] = (
            abs(spins.values @ (-1) ** np.arange(size)) / size
        )
    system.observables |= spins.own
    return system


ON_A_LATTICE = {"estimators": ("direct",), "kernels": BOTH_KERNELS}


@tunable(4)
def ising(source):
    size, unit, how = int(source.integers(3, 6)), kinds.energy_unit(source), kinds.dynamics(source)
    key = str(source.choice(["field"] * 4 + ["J", "J", "alpha"]))
    keys = how | {"J": unit * source.choice([-1, 1]), "field": signed(source, unit)()}
    pairs = [*lattice_bonds(size, 1), *((site, site) for site in range(size))]
    spins = Spins(kinds.signs(size), sign=None)

    def system_at(X):
        own = keys | {key: X}
        terms = np.repeat([own["J"], own["field"]], size)
        return of_spins(kinds.ising_spins(pairs, [terms], [1], own["rule"], own["alpha"]), spins)

    def coupling():
        return positive(source, unit)() * source.choice([-1, 1])

    value = {"field": signed(source, unit), "J": coupling, "alpha": positive(source, how["alpha"])}
    return Tunable(
        kmc.Ising(size=size, **keys),
        key,
        system_at,
        value[key],
        1.5 * unit,
        has_humps=key == "field" or (key == "J" and bool(keys["field"])),
        keeps_its_sign=key == "J",
        spins=spins,
        **ON_A_LATTICE,
    )


@tunable(2)
def graph(source):
    """Its couplings are real, and its spins have fields of their own."""
    size, unit, how = int(source.integers(2, 6)), kinds.energy_unit(source), kinds.dynamics(source)
    key = str(source.choice(["field"] * 4 + ["alpha"]))
    pairs = [*itertools.pairwise(range(size)), *((site, site) for site in range(size))]
    terms, spins = unit * source.normal(size=len(pairs)), Spins(kinds.signs(size), ring=False)

    def system_at(X):
        own = how | {"field": 0.0, key: X}
        shifted = terms + own["field"] * (np.arange(len(pairs)) >= size - 1)
        return of_spins(kinds.ising_spins(pairs, [shifted], [1], own["rule"], own["alpha"]), spins)

    value = signed(source, unit) if key == "field" else positive(source, how["alpha"])
    model = kmc.SpinGlass.from_bonds(pairs, terms, **how)
    return Tunable(
        model, key, system_at, value, 1.5 * unit, key == "field", spins=spins, **ON_A_LATTICE
    )


@tunable(1)
def average_over_disorder(source):
    """No formula is known to the product, so it simulates the equilibria too."""
    how, bonds = kinds.dynamics(source), np.array(list(itertools.product((-1, 1), repeat=3)))
    pairs, spins = [*lattice_bonds(3, 1), (0, 0), (1, 1), (2, 2)], Spins(kinds.signs(3), ring=False)

    def system_at(field):
        samples = np.hstack([bonds, np.full(bonds.shape, field)])
        return of_spins(kinds.ising_spins(pairs, samples, np.ones(len(bonds)), **how), spins)

    return Tunable(
        kmc.SpinGlass(size=3, dimension=1, **how),
        "field",
        system_at,
        signed(source, 1),
        2.5,
        extremes=(np.inf,),
        solvable=False,
        **ON_A_LATTICE,
    )


SHAPES = {"linear": lambda x: x, "curved": lambda x: x + np.sin(2 * x) / 3, "kinked": abs}


class Gas(kmc.Lattice):
    """Its key enters the energy, a rate and a barrier, each through one of the `SHAPES`."""

    attraction: float
    shape: str
    hindered: bool
    potential: float = 0.0

    def energy(self, at):
        return -at[0] * (self.attraction * at[1] + SHAPES[self.shape](self.potential))

    def proposals(self, at):
        felt = SHAPES[self.shape](self.potential) * self.hindered
        yield kmc.Move({0: 1 - at[0]}, rate=0.5 + at[1] * felt**2)
        if at[0] != at[1]:
            yield kmc.Move({0: at[1], 1: at[0]}, barrier=abs(felt) / 2)

    def pairs(self, at):
        return at[0] * at[1]


@tunable(3)
def rule(source):
    size, shape = int(source.integers(3, 5)), str(source.choice(list(SHAPES), p=[0.5, 0.35, 0.15]))
    keys = {"attraction": source.normal(), "shape": shape, "hindered": source.random() < 0.5}
    model = Gas(size=size, **keys, **kinds.dynamics(source))
    listed = plain_rules.Listed(model)
    values = np.array([list(lattice.values()) for lattice in listed.lattices])
    spins = Spins(values, sign=None, own={"pairs": listed.means_of(model.pairs)})

    def system_at(potential):
        own = plain_rules.Listed(Gas(**dict(model) | {"potential": potential}))
        return of_spins(System(own.energies * size, own.dense_rates, sites=size), spins)

    value, has_humps = signed(source, 1), shape != "kinked"
    return Tunable(
        model,
        "potential",
        system_at,
        value,
        1.0,
        has_humps,
        spins=spins,
        features={shape},
        **ON_A_LATTICE,
    )
