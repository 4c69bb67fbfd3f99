"""A model's kernels: how its configurations are advanced, and at what cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.call import KernelCall
from kmc.kernels.schedule import INFINITE, Schedule
from kmc.kernels.streams import Stream
from kmc.models.folding.part import Foldings
from kmc.models.parts.levels import Starts
from kmc.models.rounding import Scales
from kmc.models.survey import Span
from kmc.recording.batches import Batch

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

    def sibling(self, state: Any, origin: float, randomness: Randomness) -> Any:
        """A state like that of `start`, with the couplings of the given one."""

    def batch(self, state: Any) -> Batch:
        """The state's replicas, to be measured."""

    def dynamics(self, schedule: Schedule) -> BundleDynamics:
        """What carries a state through a call, and records the mean energy of its replicas."""


class Kernels(ABC):
    """Every model has a kernel for single trajectories. A lattice may have `bundles` too."""

    lanes = 1  # trajectories that the kernel advances at once
    records_levels = False  # whether it records the levels of the equilibrium, and not energies
    records_names = False  # whether it records the quantities that name the fields of the record
    foldings: Foldings | None = None  # for the coarse-grained kernel, if the states are listed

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
