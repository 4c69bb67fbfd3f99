"""A model's kernels: how its configurations are advanced, and at what cost."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.equilibrium import Starts
from kmc.core.graph_transformation import Transformations
from kmc.core.history import COLDEST, HOTTEST
from kmc.core.lattices import Batch
from kmc.core.rounding import Scales
from kmc.core.survey import DEGREE, Read, Span, halved, polynomials
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, STOPPED, KernelCall, Schedule
from kmc.kernels.chains import ramp_tables, walk_ramp
from kmc.kernels.rates import Kinetics
from kmc.kernels.streams import Stream

# Carries configurations through one call in place, and returns the number of events.
Dynamics: TypeAlias = Callable[[NDArray[Any], KernelCall], int]
# The same for a bundle's state. Its clock draws from the generator.
BundleDynamics: TypeAlias = Callable[[Any, KernelCall, np.random.Generator], int]
# Where a bundle begins: in equilibrium at a temperature, in one configuration, or as drawn.
Origin: TypeAlias = float | NDArray[Any] | Starts


@dataclass(frozen=True)
class Randomness:
    """The randomness of one block, and the switch that stops its kernels."""

    source: np.random.Generator
    stream: Stream
    limit: Indices


@dataclass(frozen=True)
class Drift:
    """A ramp of one of the model's keys at one temperature, or a part of such a ramp."""

    key: str
    whole: Callable[[float], Any]  # the model, when that share of the whole ramp is done
    unprepared: Callable[[float], Any]  # the same, before any of its tables are made
    T: float
    duration: float
    span: Span
    shared: dict[Any, Any]  # what a kernel has prepared for all the parts

    @property
    def whole_duration(self) -> float:
        return self.duration / (self.span[1] - self.span[0])

    def model_at(self, share: float) -> Any:
        first, last = self.span
        return self.whole(first + (last - first) * share if share < 1 else last)

    @property
    def refusal(self) -> InputError:
        return InputError(
            f"the kernels of this model cannot follow a ramp of model.{self.key}; use stages with "
            "durations, or write it as a kmc.Chain or a kmc.Lattice"
        )


class Bundles(Protocol):
    """A kernel that carries many replicas at once. They share a clock, so only whole bundles are
    independent."""

    @property
    def width(self) -> int: ...

    @property
    def attempt_rate(self) -> float:
        """Steps of the kernel per unit time."""

    @property
    def site_rate(self) -> float:
        """Attempts per unit time at any one move of one site."""

    @property
    def attempt_work(self) -> float:
        """The cost of one step for a whole bundle, in events of the two-level system."""

    @property
    def start_work(self) -> float:
        """The cost of drawing a bundle, in events of the two-level system."""

    def rough_change(self, cold: Array, hot: Array) -> Array:
        """How far the energy has to go between those temperatures; an estimate will do."""

    def start(self, origin: Origin, replicas: int, randomness: Randomness) -> Any:
        """A state that has a `copy`."""

    def second_replica(self, state: Any, origin: float, randomness: Randomness) -> Any:
        """A state like that of `start`, with the couplings of the given one."""

    def batch(self, state: Any) -> Batch:
        """The state's replicas, to be measured."""

    def dynamics(self, schedule: Schedule) -> BundleDynamics:
        """What carries a state through a call, and records the mean energy of its replicas."""


# Annealing begins at so many times the typical field on a spin, and ends at that share of T.
_MELTED, _UNDERCOOLED, _COOLING_STAGES = 1.5, 0.7, 8


class Kernels(ABC):
    """Every model has a kernel for single trajectories. A lattice may have `bundles` too."""

    lanes = 1  # trajectories that the kernel advances at once
    records_levels = False  # whether it records the levels of the equilibrium, and not energies
    records_names = False  # whether it records the quantities that name the fields of the record
    transformations: Transformations | None = (
        None  # for the coarse-grained kernel, if the states are listed
    )

    @property
    def reads_temperature(self) -> bool:
        return True

    @property
    def objection(self) -> str | None:
        """Why they would give wrong results for this model."""
        return None

    @abstractmethod
    def dynamics(self, schedule: Schedule) -> Dynamics:
        """For any call at a constant temperature, or for the one call that is the whole ramp."""

    def drifting(self, drift: Drift) -> Dynamics:
        """For the one call that is the whole ramp. The energies that it records need not be right,
        though its levels are."""
        raise drift.refusal

    def stretches(self, ramp: Schedule | Drift) -> list[Span]:
        """The parts of a ramp within which the rates are smooth."""
        return [(0.0, 1.0)]

    def energy_apart_from(self, other: Self) -> float:
        """For the same model with another value of a key: how much the terms of the energy that one
        move touches can differ. It is 0 only if no term differs."""
        return 0.0

    @property
    @abstractmethod
    def event_cost(self) -> float:
        """The work of one event, in events of the two-level system."""

    def mark_cost(self, names: Sequence[str]) -> float:
        """The work of recording those quantities once."""
        return len(names)

    def event_size(self, T: float = INFINITE) -> float:
        """The most that one event at T or below can change the energy as it is reported. An
        equilibrium can be simulated only if that is finite, since it bounds an unseen event."""
        return np.inf

    @property
    def most_changed(self) -> int:
        """The most sites that one event changes."""
        return 1

    @property
    def energy_unit(self) -> float:
        """The temperature above which nothing is slow."""
        return 1.0

    def annealing(self, T: float) -> list[float]:
        """Temperatures that melt it, and then cool it slowly to below T."""
        ladder = np.geomspace(max(_MELTED * self.energy_unit, T), _UNDERCOOLED * T, _COOLING_STAGES)
        return list(map(float, ladder.clip(COLDEST, HOTTEST)))

    @property
    def scales_of_terms(self) -> Scales:
        """The sizes of the terms that the kernel adds up to the energy."""
        return Scales(1.0, 1.0)

    @property
    def bundles(self) -> Bundles | str:
        """The multispin kernel, or why there is none, as a clause whose subject is that kernel."""
        return "needs a lattice or a graph of spins"

    def bundles_of_width(self, width: int) -> Bundles | str:
        """Those of that width, if it has them, and else the usual ones. The models at each value
        of a control hand their bundles on to one another, and so need one width."""
        return self.bundles

    def bundles_drifting(self, drift: Drift, width: int) -> BundleDynamics | str:
        """What `drifting` is for single trajectories, or why there is none."""
        return f"cannot follow a ramp of model.{drift.key} in this model"


class Walkers(Kernels):
    """A model's only kernel, given as a function of the schedule."""

    def __init__(
        self,
        dynamics: Callable[[Schedule], Dynamics],
        event_cost: float,
        *,
        event_size: float = np.inf,
        lanes: int = 1,
        records_levels: bool = False,
        drifting: Callable[[Drift], Dynamics] | None = None,
    ) -> None:
        self._drifting = drifting
        self._dynamics, self._event_cost, self._event_size = dynamics, event_cost, event_size
        self.lanes, self.records_levels = lanes, records_levels

    def dynamics(self, schedule: Schedule) -> Dynamics:
        return self._dynamics(schedule)

    def drifting(self, drift: Drift) -> Dynamics:
        return self._drifting(drift) if self._drifting else super().drifting(drift)

    @property
    def event_cost(self) -> float:
        return self._event_cost

    def event_size(self, T: float = INFINITE) -> float:
        return self._event_size


_MOST_CUTS = 32
_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly([0] * n + [1]), (0, DEGREE - n)) for n in range(DEGREE + 1)]
)
_MOST_CHANNELS = 20_000_000


@dataclass(frozen=True)
class Windows:
    """The dynamics of a whole ramp."""

    ends: list[float]
    parts: list[Callable[..., int]]  # for single trajectories, or for bundles

    def __call__(self, states: Any, call: KernelCall, *clock: Any) -> int:
        events, begun, done = 0, 0.0, 0
        for end, carry in zip(self.ends, self.parts, strict=True):
            due = int(call.marks.searchsorted(end, "right"))
            due = len(call.marks) - 1 if end == self.ends[-1] else due
            marks = np.append(np.minimum(call.marks[done:due], end) - begun, np.inf)
            part = call._replace(duration=end - begun, marks=marks, column=call.column + done)
            if (made := carry(states, part, *clock)) == STOPPED:
                return STOPPED
            events, begun, done = events + made, end, due
        return events


@dataclass(frozen=True)
class Retimed:
    """A ramp that multiplies every rate by one factor, which is only another clock."""

    held: Callable[..., int]
    first: float  # the factor, which changes linearly in time
    last: float

    def __call__(self, states: Any, call: KernelCall, *clock: Any) -> int:
        times = np.append(call.marks[:-1], call.duration)
        times = times * (self.first + (self.last - self.first) / 2 * (times / call.duration))
        marks = np.append(np.minimum(np.maximum.accumulate(times[:-1]), times[-1]), np.inf)
        return self.held(states, call._replace(duration=float(times[-1]), marks=marks), *clock)


def drifting_kinetics(series: Array, metropolis: bool) -> Kinetics:
    """From series[move, 2, term], Chebyshev's for each move's rate and its rise."""
    spread = np.abs(series[..., 1:]).sum(axis=-1)
    highest, lowest = series[:, 0, 0] + spread[:, 0], series[:, 1, 0] - spread[:, 1]
    terms = series.shape[-1]
    drift = np.ascontiguousarray(series @ _POWERS[:terms, :terms])
    return Kinetics(highest, np.zeros(len(series)), lowest, metropolis, drift)


def with_linear_rises(rate: float, first: Array, last: Array, metropolis: bool) -> Kinetics:
    """For moves whose rises go steadily from the first to the last."""
    series = np.zeros((len(first), 2, 2))
    series[:, 0, 0], series[:, 1, 0], series[:, 1, 1] = rate, (first + last) / 2, (last - first) / 2
    return drifting_kinetics(series, metropolis)


def cuts(schedule: Schedule, rate: float) -> list[tuple[float, float]]:
    """The start and end of each window, for sites that jump at up to this rate. A window costs
    about as much as a few events at each, and the loose bounds waste as many proposals as the
    fastest window holds."""
    count = math.ceil(min(math.sqrt(rate * schedule.duration / 8), _MOST_CUTS))
    return list(pairwise(np.linspace(0, schedule.duration, max(count, 1) + 1).tolist()))


def in_windows(schedule: Schedule, rate: float, thinned: Callable[[Schedule], Dynamics]) -> Windows:
    """A ramp's windows, for kernels that know their rates' formula."""
    spans = cuts(schedule, rate)
    return Windows([last for _, last in spans], [thinned(schedule.part(*span)) for span in spans])


def fitted_windows(read: Read, states: int, duration: float, spans: list[Span]) -> Windows:
    """For a chain. The key of a rate is its source times the number of states, plus its target."""
    ends, parts, channels = list[float](), list[Callable[..., int]](), 0
    for (_, last), (keys, series, _) in halved(
        partial(polynomials, read, duration=duration), spans
    ):
        bounds = np.abs(series).sum(axis=1)
        real = bounds > 1e-300
        if (channels := channels + int(real.sum())) > _MOST_CHANNELS:
            raise InputError(
                "this model has too many rates to simulate through such a ramp; use a smaller "
                "model or a narrower ramp"
            )
        pairs = np.divmod(keys[real], states)
        tables = ramp_tables(states, pairs, bounds[real], series[real] @ _POWERS)
        ends.append(last * duration)
        parts.append(partial(walk_ramp, tables))
    return Windows(ends, parts)
