"""What all systems of spins share."""

import inspect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator
from scipy.special import gammaln

from kmc.arrays import Array, Indices
from kmc.core.activity import pulse
from kmc.core.enumeration import Classes, Transitions
from kmc.core.equations import Equations
from kmc.core.equilibrium import Equilibrium, FiniteSize, Levels, Starts
from kmc.core.fields import redefined
from kmc.core.kernel import Dynamics, Kernels, Randomness, in_windows
from kmc.core.lattices import Sites
from kmc.core.measures import OnSites
from kmc.core.model import Model
from kmc.core.observables import Observables
from kmc.core.rounding import MAX_RATE, above_the_lowest, joined
from kmc.core.settings import ANY_CASE, Number, Positive, Settings, Whole
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, KernelCall, Schedule
from kmc.kernels.multispin import Flat
from kmc.kernels.rates import Graph
from kmc.kernels.streams import new_stream

# The models at every value of a control share their lattice, which goes when the last of them does.
_IN_USE: WeakValueDictionary[tuple[int, int], "Geometry"] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Geometry:
    """Each bond joins a tail to a head, and they feel each other."""

    sites: int
    tails: Indices
    heads: Indices
    shape: tuple[int, ...] = ()  # of the lattice, if it is one

    @classmethod
    def lattice(cls, side: int, dimension: int) -> "Geometry":
        """Periodic. Each bond points one step along an axis."""
        if (shared := _IN_USE.get((side, dimension))) is not None:
            return shared
        index = np.arange(side**dimension).reshape((side,) * dimension)
        heads = np.stack([np.roll(index, -1, axis) for axis in range(dimension)], axis=-1)
        made = cls(index.size, np.repeat(index.ravel(), dimension), heads.ravel(), index.shape)
        return _IN_USE.setdefault((side, dimension), made)

    @property
    def bonds(self) -> int:
        return len(self.tails)

    @property
    def links(self) -> tuple[Indices, Indices, Indices]:
        """The source, the target and the bond of every link by which one spin acts on another."""
        return (
            np.append(self.tails, self.heads),
            np.append(self.heads, self.tails),
            np.tile(np.arange(self.bonds), 2),
        )

    @cached_property
    def degrees(self) -> Indices:
        """How many spins each one feels."""
        return np.bincount(self.links[1], minlength=self.sites)

    @cached_property
    def graph(self) -> Graph:
        source, target, bond = self.links
        order, counts = np.argsort(source, kind="stable"), np.bincount(source, minlength=self.sites)
        first = np.append(0, counts.cumsum())
        return Graph(*(part.astype(np.uint32) for part in (first, target[order], bond[order])))

    @cached_property
    def neighbours(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        """[site, k]: the spins that it feels, and their bonds. All degrees must be equal."""
        source, target, bond = self.links
        order = np.argsort(target, kind="stable")
        spins, bonds = (
            part[order].reshape(self.sites, -1).astype(np.uint32) for part in (source, bond)
        )
        return spins, bonds


_ATTEMPTS_IN_A_CALL = 2**21  # a fraction of a second, since compiled code ignores Ctrl-C

Spins = NDArray[Any]  # 0, 1, ... for each site, along the last axis


class SpinKernels(Kernels):
    """Single trajectories are rejection-free, and thinned in a ramp."""

    def __init__(self, sites: int) -> None:
        self.sites = sites

    @abstractmethod
    def attempts_at(self, T: float) -> float:
        """The jumps per unit time that one site does not exceed, at T or below."""

    @abstractmethod
    def thinned(self, schedule: Schedule) -> Dynamics:
        """The kernel at the highest rates in the schedule. It also takes a `log` of its events."""

    def dynamics(self, schedule: Schedule) -> Dynamics:
        if not schedule.ramps:
            return self.thinned(Schedule.held(schedule.end))
        return in_windows(
            schedule, self.attempts_at(max(schedule.start, schedule.end)), self.thinned
        )

    def changes_in(self, logged: Indices) -> Indices | None:
        """Rows of (event, site, its new value), from what the kernel logs for some events. None if
        it logs the site that flips."""
        return None

    def relax(self, states: Spins, T: float, source: np.random.Generator, attempts: float) -> int:
        """Advances the states in place by so many attempts at each site, and returns the jumps."""
        nothing = np.array([np.inf]), np.empty((len(states), 0))
        carry = self.thinned(Schedule.held(T))
        parts = math.ceil(min(attempts, attempts * len(states) * self.sites / _ATTEMPTS_IN_A_CALL))
        duration, events = attempts / parts / (self.attempts_at(T) or 1), 0
        for _ in range(parts):
            pulse()
            events += carry(
                states, KernelCall(duration, *nothing, 0, new_stream(source), np.array([2**62]))
            )
        return events


_QUENCH_ATTEMPTS = 20.0  # of each site, before its activity is measured
_QUENCHED_SITES = 500  # in all the systems of that quench together, at least


class SpinEquilibrium(Equilibrium[Model], ABC):
    def __init__(self, sites: int, finite_size: FiniteSize | None = None) -> None:
        super().__init__(sites, finite_size=finite_size)
        self._activity: dict[float, float] = {}

    @property
    @abstractmethod
    def _kernels(self) -> SpinKernels: ...

    @property
    @abstractmethod
    def _why_unlisted(self) -> str:
        """A refusal, for a system that has no levels."""

    @abstractmethod
    def draw_words(self, T: float, randomness: Randomness) -> Flat:
        """A draw like that of `draw`, for a bundle that holds a replica in each bit."""

    @property
    def required_levels(self) -> Levels:
        if self.levels is None:
            raise InputError(self._why_unlisted)
        return self.levels

    def listed_starts(self, T: float) -> Starts:
        """What draws configurations from the levels."""
        levels = self.required_levels
        return levels.starts_among(levels.equilibrium(T))

    def energy_variance(self, T: float) -> float:
        return self.required_levels.energy_variance(T)

    def quenched_rate(self, T: float) -> float:
        """The jumps per unit time, some time after a quench from infinite temperature."""
        if T not in self._activity:
            source, kernels = np.random.default_rng(0), self._kernels
            states = self.draw(INFINITE, source, math.ceil(_QUENCHED_SITES / self.sites))
            _, later = (kernels.relax(states, T, source, _QUENCH_ATTEMPTS) for _ in range(2))
            self._activity[T] = later / _QUENCH_ATTEMPTS * kernels.attempts_at(T) / len(states)
        return self._activity[T]


MAX_SPINS = 1_000_000
MAX_SOLVABLE_SPINS = 16
FELT_SIZE = 1e-3  # a finite-size term that is large enough to change a hump by some percent
_MAX_SOLVABLE_CONFIGURATIONS = 2**18
_CODED_IN_KERNELS = (
    "flip_rates",
    "energies",
    "allowed",
    "moves",
    "after",
    "energy_of",
    "level_energies",
    "log_weights",
    "observables",
)


def _not_zero(J: float) -> float:
    if J == 0:
        raise InputError("model.J = 0 leaves no energy to relax; give a coupling")
    return J


Coupling = Annotated[Number, Field(ge=-1e90, le=1e90), AfterValidator(_not_zero)]


def ways(size: int) -> Array:
    """ln of the number of ways to excite 0, 1, 2, ... of so many places, but for a constant."""
    counts = np.arange(size + 1)
    return np.asarray(-gammaln(counts + 1) - gammaln(size - counts + 1))


def excite(counts: Indices, size: int, source: np.random.Generator) -> NDArray[np.uint8]:
    """Rows with so many ones each, at random places."""
    rows = np.zeros((len(counts), size), np.uint8)
    if size < 256:
        rows[:] = np.arange(size) < counts[:, None]
        source.permuted(rows, axis=1, out=rows)
    else:  # this draws only as many numbers as there are excitations
        for row, count in zip(rows, counts, strict=True):
            row[source.choice(size, count, replace=False, shuffle=False)] = 1
    return rows


def can_be_listed(sites: int, values: int) -> bool:
    return sites <= MAX_SOLVABLE_SPINS and values**sites <= _MAX_SOLVABLE_CONFIGURATIONS


class SpinSystem(Settings, Model):
    """Energies are per spin. A configuration is the spins, followed by its own couplings if every
    trajectory draws those."""

    size: Whole = Field(default=10, description="the side of the lattice", le=MAX_SPINS)
    dimension: Whole = Field(default=1, description="1 to 3; the lattice is periodic", ge=1, le=3)
    rule: Annotated[Literal["glauber", "metropolis"], ANY_CASE] = Field(
        default="glauber", description="or metropolis"
    )
    alpha: Positive = Field(default=1.0, description="the attempt rate", le=MAX_RATE)

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.size < 3:
            raise InputError(
                f"model.size = {self.size} is not allowed: on a periodic lattice a side below 3 "
                "makes a spin its own neighbour, or the same one twice; use 3 or more"
            )
        if self.size**self.dimension > MAX_SPINS:
            raise InputError(
                f"model.size = {self.size} in {self.dimension} dimensions makes "
                f"{self.size**self.dimension:,} spins, and the limit is {MAX_SPINS:,}; use at most "
                f"{math.floor(MAX_SPINS ** (1 / self.dimension) + 1e-9)}"
            )
        return self

    def validate_at(self, temperatures: list[float]) -> None:
        for name in redefined(self, *_CODED_IN_KERNELS)[:1]:
            raise InputError(
                f"{type(self).__name__} has its own {name}, which the kernels and the solvers of "
                "spins would not follow; write the model as a kmc.Lattice, or a kmc.Chain"
            )
        method = inspect.getattr_static(type(self), "initial", None)
        if not inspect.isfunction(method) or self.equilibrium_part.has_own_start:
            return
        if list(inspect.signature(method).parameters)[1:] != ["at"]:  # a quantity of that name
            raise InputError(
                f"{type(self).__name__}.initial would not be used: only a kmc.Lattice starts from "
                "one, which is written as def initial(self, rng). Mend it, or remove it"
            )

    def defining_numbers(self, temperatures: list[float]) -> list[Any]:
        return [self.size, self.dimension, self.rule, float(self.alpha), self.spin_values]

    @property
    def sites(self) -> int:
        return int(self.size**self.dimension)

    @property
    def value_count(self) -> int:
        """How many values a site can have."""
        return 2

    @property
    def spin_values(self) -> Array | None:
        """The number that each value stands for; None if they are only labels."""
        return np.array([-1.0, 1.0])

    # Its parts.

    @property
    @abstractmethod
    def kernel_part(self) -> SpinKernels: ...

    @property
    @abstractmethod
    def equilibrium_part(self) -> SpinEquilibrium: ...

    @property
    def equations_part(self) -> Equations:
        return Equations(master_equation=lambda: self.classes, starts_stationary=self.is_balanced)

    @cached_property
    def observables_part(self) -> Observables:
        return OnSites(self._sites_to_measure)

    @abstractmethod
    def _sites_to_measure(self) -> Sites: ...

    def equilibrium(self, T: float) -> Array:
        """The probability of each energy level, where they are listed."""
        return self.equilibrium_part.required_levels.equilibrium(T)

    def equilibrium_energy(self, T: float) -> float:
        """The mean energy per spin, where a list or a formula gives it."""
        equilibrium = self.equilibrium_part
        known = equilibrium.known_energy(T)
        return equilibrium.required_levels.equilibrium_energy(T) if known is None else known

    def energy_variance(self, T: float) -> float:
        """The variance of the energy per spin, where a list or a formula gives it."""
        return self.equilibrium_part.energy_variance(T)

    # The definition, for the master equation.

    @abstractmethod
    def _limbs_of_energies(self, configurations: Spins) -> list[Array]:
        """The limbs of the whole system's energy; see `rounding`."""

    @property
    @abstractmethod
    def width_of_a_tie(self) -> float:
        """Energies of the whole system that are closer than this differ by rounding."""

    def energies(self, configurations: Spins) -> Array:
        return joined(self._limbs_of_energies(configurations)) / self.sites

    def heights_of_energies(self, configurations: Spins) -> tuple[float, Array]:
        """The lowest of their energies, and how far each lies above it."""
        limbs = self._limbs_of_energies(configurations)
        lowest, heights = above_the_lowest(limbs, self.width_of_a_tie)
        return lowest / self.sites, heights / self.sites

    @abstractmethod
    def jumps_from(self, configurations: Spins) -> Transitions: ...

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        return np.ones(configurations.shape[:-1], bool)

    def energy_of(self, configuration: Spins) -> float:
        return float(self.energies(configuration))

    @property
    def translations(self) -> Indices:
        """[translation, site]: where each site goes, in those that change nothing."""
        shape = (self.size,) * self.dimension
        index, axes = np.arange(self.sites).reshape(shape), tuple(range(self.dimension))
        return np.array([np.roll(index, step, axes).ravel() for step in np.ndindex(shape)])

    @property
    def flips_freely(self) -> bool:
        """Whether turning every spin over changes nothing."""
        return False

    @property
    def is_balanced(self) -> bool:
        """Whether the rates obey detailed balance with Boltzmann's weights."""
        return True

    @property
    def is_enumerable(self) -> bool:
        return can_be_listed(self.sites, self.value_count)

    @cached_property
    def classes(self) -> Classes | None:
        """The master equation, if there are few enough configurations to list them."""
        return Classes(self) if self.is_enumerable else None

    def logging_kernel(self, schedule: Schedule) -> Dynamics | None:
        """One that also takes a `log`; None for a subclass that it would not follow."""
        return None if redefined(self, *_CODED_IN_KERNELS) else self.kernel_part.thinned(schedule)
