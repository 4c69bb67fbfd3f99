"""What all estimators share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.conditions import Family
from kmc.errors import InputError
from kmc.estimators.rare import RareEvents
from kmc.history import INITIAL, Marks, values_at
from kmc.kernels.call import STOPPED
from kmc.kernels.schedule import INFINITE, ZERO
from kmc.kernels.sums import GROUPS, Sums
from kmc.models.base import Model
from kmc.models.parts.kernels import Randomness
from kmc.protocol import Protocol, Stage
from kmc.recording.quantities import Quantities

LEAST_BUNDLES = 16  # for an error bar that is worth having


class Stopped(Exception):
    """A kernel was told to stop, or used up its allowance of events."""


class Resolution(NamedTuple):
    """How closely the coarse-grained kernel follows a chain."""

    tolerance: float = 0.01  # the longest lifetime that is folded, over the time since a jump
    exits: int = 8  # of a folded state: at least so many are joined all to all


@dataclass(frozen=True, eq=False)
class Task:
    """What to simulate and when to look."""

    protocol: Protocol
    marks: Marks
    # Whether the mean energy at the start of the last stage is known to be that stage's
    # equilibrium value, or will be made so by interpolating between forks. An estimator may use
    # this to cancel noise.
    kovacs_condition: bool = False
    # Marks of the first of two stages, the last at its end. A copy of each trajectory sets out from
    # each of them through the second stage, whose marks are then recorded once for every fork.
    forks: tuple[float, ...] = ()
    # Later times than the second stage's marks, to which only the last fork goes on.
    tail: tuple[float, ...] = ()
    # Where no formula gives the equilibrium at T0: the time spent there before the first stage.
    burn_in: float = 0.0
    reference: float | None = None  # the origin of the followed quantity, in place of the model's
    first: NDArray[Any] | None = None  # a configuration, in place of the protocol's beginning
    # For each mark of the last stage: the samples of only so many groups go on to it. It never
    # rises. By default they all do.
    reach: Indices | None = None
    # What to record, if not the energy and the model's observables.
    chosen: Quantities | None = None
    resolution: Resolution = Resolution()  # noqa: RUF009 (it is immutable)

    @property
    def family(self) -> Family:
        return self.protocol.family

    @property
    def model(self) -> Model:
        return self.family.model

    @cached_property
    def recorded(self) -> Quantities:
        return self.chosen or Quantities.of(self.family)

    @property
    def last_reach(self) -> Indices:
        return np.full(len(self.marks[-1]), GROUPS) if self.reach is None else self.reach

    @property
    def reach_of_points(self) -> Indices:
        earlier, tail = sum(map(len, self.marks[:-1])), len(self.tail)
        return np.pad(
            np.tile(self.last_reach, self.copies), (earlier, tail), constant_values=GROUPS
        )

    @property
    def later_points(self) -> list[int]:
        """The later half of the last curve that every sample reaches: where precision counts."""
        curve = np.count_nonzero(self.last_reach == GROUPS)
        before = sum(map(len, self.marks[:-1]))
        first, last = (before, before + curve) if curve else (0, before)
        return list(range((first + last) // 2, last))

    @property
    def copies(self) -> int:
        return max(len(self.forks), 1)

    @property
    def points(self) -> int:
        return sum(map(len, self.marks)) + (self.copies - 1) * len(self.marks[-1]) + len(self.tail)

    @property
    def quantities(self) -> int:
        """The followed one, then each other."""
        return len(self.recorded.rows)

    @cached_property
    def origin(self) -> Array:
        """[quantity]: samples are deviations from these values."""
        origin = self.recorded.origin_of(self.protocol)
        return origin if self.reference is None else np.append(self.reference, origin[1:])

    @property
    def settings_at_points(self) -> Array:
        """[mark]: the value of the family's key, for every fork and the tail too."""
        values = values_at((stage.settings for stage in self.protocol.stages), self.marks)
        return np.append(values, np.full(self.points - len(values), self.protocol.last.X))

    @cached_property
    def opening(self) -> Protocol:
        """The protocol with the start that is drawn. Before a burn-in, that is the model's own, or
        else an extreme of temperature."""
        protocol, start = self.protocol, self.protocol.start
        if not self.burn_in:
            return protocol
        if start.model.equilibrium_part.has_own_start:
            return Protocol(start, (Stage.hold(start, self.burn_in), *protocol.stages), INITIAL)
        is_ordered = start.model.equilibrium_part.orders_at(start.T)
        return replace(protocol, start=replace(start, T=ZERO if is_ordered else INFINITE))


class Estimator(ABC):
    """Makes independent samples whose mean is the mean of each quantity, less `task.origin`."""

    name: ClassVar[str]
    kernel: ClassVar[str] = "rejection_free"
    is_exact: ClassVar[bool] = True
    bundle = 1  # trajectories that are independent only together

    def __init__(self, task: Task) -> None:
        self.check(task)
        self.task = task

    @classmethod
    def check(cls, task: Task) -> None:
        if reason := cls.objection(task):
            chosen = (
                f'estimator = "{cls.name}"'
                if cls.kernel == Estimator.kernel
                else f'kernel = "{cls.kernel}"'
            )
            raise InputError(f'ensemble.{chosen} {reason}; use "auto"')

    @classmethod
    def objection(cls, task: Task) -> str | None:
        """Why this estimator does not fit the task, if it does not."""
        return None

    @property
    def lanes(self) -> int:
        """So many trajectories take no longer than one."""
        return max(self.task.model.kernel_part.lanes, self.bundle)

    @property
    def spread(self) -> int:
        """A run that would fill fewer independent samples is spread over so many."""
        return 1

    def crowding(self, samples: float) -> float:
        """So many independent ones cost this many times the average each, since the first groups
        are those that go on through a thinned tail."""
        if (reach := self.task.reach) is None or samples >= GROUPS:
            return 1.0
        intervals = np.diff(self.task.marks[-1], prepend=0)
        return float(intervals @ np.minimum(reach / samples, 1) / (intervals @ reach / GROUPS))

    @abstractmethod
    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        """Add independent samples to the sums, each of so many trajectories, and return the number
        of real jumps behind them. Unless they are bundles, every size is 1."""

    def rare_events(self) -> RareEvents:
        """By default, none are known."""
        return RareEvents.at_unknown_rates(np.zeros((self.task.quantities, self.task.points)))

    @abstractmethod
    def expected_events(self) -> float:
        """A rough number of jumps in one sample."""

    @abstractmethod
    def work(self, events: float) -> float:
        """The cost of a sample with so many jumps, in events of the two-level system."""

    @abstractmethod
    def variance_guess(self) -> float:
        """A rough variance of one sample's energy, for when it cannot be measured."""


def completed(events: int) -> int:
    """Pass on a kernel's count of events, unless it was stopped."""
    if events == STOPPED:
        raise Stopped
    return events
