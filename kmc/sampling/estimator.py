"""What all estimators share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.conditions import Condition, Family
from kmc.core.history import INITIAL, Marks, values_at
from kmc.core.inside import InsideRows
from kmc.core.kernel import Randomness
from kmc.core.model import Model
from kmc.core.protocol import Protocol, Stage
from kmc.core.quantities import Quantities
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, STOPPED, ZERO
from kmc.kernels.sums import GROUPS, Sums

# An error bar is at least as wide as this many rare events. If it consists of them, they then
# number 16 or more; and if it does not, those that it has missed are too few to matter.
RARE_EVENTS = 4
COMMON_EVENTS = 2 * RARE_EVENTS**2  # where so many are expected, they are rare no more


class RareEvents(NamedTuple):
    """The rare events of one independent sample: a trajectory, or a bundle of them however full."""

    steps: Array  # [quantity, mark]: how much one may change its value
    rates: Array  # [mark]: how many it has at least, of the events that the mean is made of
    stray_rates: Array  # [kind, mark]: how many it has of some that only disturb the mean
    bundle: int = 1  # the most trajectories that it holds

    def effects(self, samples: Array | float) -> Array:
        """[quantity, mark]: of one on the mean of so many samples; 0 where they are common.

        The number of strays is known, and so is their scatter: they count only as much as that.
        """
        strays = self.stray_rates * samples
        scatter = np.sqrt(np.where(strays < COMMON_EVENTS, strays, 0).sum(axis=0))
        share = np.maximum(
            self.rates * samples < COMMON_EVENTS, np.minimum(scatter / RARE_EVENTS, 1)
        )
        return np.asarray(self.steps * share / samples)

    @classmethod
    def at_unknown_rates(cls, steps: Array) -> Self:
        return cls(steps, np.zeros(steps.shape[1]), np.zeros((1, steps.shape[1])))

    def samples_in(self, trajectories: int, groups: int) -> float:
        """The independent ones, from the groups that are in use."""
        return max(trajectories / self.bundle, groups)


LEAST_BUNDLES = 16  # for an error bar that is worth having


class Stopped(Exception):
    """A kernel was told to stop, or used up its limit of events."""


class Resolution(NamedTuple):
    """How closely the coarse-grained kernel follows a chain."""

    tolerance: float = 0.01  # the longest lifetime that is removed, over the time since a jump
    exits: int = 8  # of a removed state: at least so many are joined all to all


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
    # Later times than the second stage's marks, to which only the last fork goes on, in the samples
    # that reach its last mark.
    tail: tuple[float, ...] = ()
    # Where no formula gives the equilibrium at T0: the time spent there before the first stage.
    burn_in: float = 0.0
    reference: float | None = None  # the origin of the followed quantity, in place of the model's
    first: NDArray[Any] | None = None  # a configuration, in place of the protocol's beginning
    # For each mark of the last stage: the samples of only so many groups go on to it. It never
    # rises. By default they all do.
    mark_groups: Indices | None = None
    # What to record, if not the energy and the model's observables.
    chosen: Quantities | None = None
    inside: InsideRows | None = None  # further rows, which are functions of those
    resolution: Resolution = Resolution()  # noqa: RUF009 (it is immutable)

    @classmethod
    def of_one_jump(
        cls, start: Condition, held: Condition, zero: Condition, times: Array, **others: Any
    ) -> Self:
        """From `start` to `held`, and measured from the equilibrium in `zero`."""
        return cls(Protocol.of(start, (held, times[-1]), (zero, 0)), (times, np.empty(0)), **others)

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
    def groups_at_last_marks(self) -> Indices:
        return (
            np.full(len(self.marks[-1]), GROUPS) if self.mark_groups is None else self.mark_groups
        )

    @property
    def groups_at_points(self) -> Indices:
        earlier, tail = sum(map(len, self.marks[:-1])), len(self.tail)
        groups = np.tile(self.groups_at_last_marks, self.copies)
        return np.concatenate([np.full(earlier, GROUPS), groups, groups[-1:].repeat(tail)])

    @property
    def later_points(self) -> list[int]:
        """The later half of the last curve that every sample reaches: where precision counts."""
        curve = np.count_nonzero(self.groups_at_last_marks == GROUPS)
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
        """The followed one, then each other, then the moments of the energy."""
        return len(self.recorded.rows) + (self.inside.inside.moments if self.inside else 0)

    @property
    def bins(self) -> int:
        return self.inside.inside.bins if self.inside else 0

    @property
    def rows(self) -> int:
        """The quantities, and the bins' populations and contributions."""
        return self.quantities + 2 * self.bins

    def with_moments(self, values: Array) -> Array:
        """[quantity, ...], from the values of those that are recorded."""
        return np.concatenate([values, self.inside.moments(values)]) if self.inside else values

    @cached_property
    def origin(self) -> Array:
        """[quantity]: samples are deviations from these values."""
        if self.inside:
            return self.inside.origin[: self.quantities]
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
        equilibrium = start.model.equilibrium_part
        if protocol.named or not (self.burn_in or equilibrium.has_own_start):
            return protocol
        if equilibrium.has_own_start:
            if not self.burn_in and equilibrium.can_draw(start.T):
                return protocol
            return Protocol(start, (Stage.hold(start, self.burn_in), *protocol.stages), INITIAL)
        is_ordered = equilibrium.orders_at(start.T)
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
        are those that go on through a subsampled tail."""
        if (mark_groups := self.task.mark_groups) is None or samples >= GROUPS:
            return 1.0
        intervals = np.diff(self.task.marks[-1], prepend=0)
        return float(
            intervals @ np.minimum(mark_groups / samples, 1) / (intervals @ mark_groups / GROUPS)
        )

    @abstractmethod
    def add(self, sizes: Indices, randomness: Randomness, sums: Sums) -> int:
        """Add independent samples to the sums, each of so many trajectories, and return the number
        of real jumps behind them. Unless they are bundles, every size is 1."""

    @property
    def rows_of_a_sample(self) -> int:
        """The others are those of bins, which `add_to_bins` fills."""
        return self.task.quantities

    def add_to_bins(
        self, sums: Sums, first_group: int, count: int, found: Array, known: Array
    ) -> None:
        """For so many samples that each are known[row, mark] and a random part. That has the sums
        and the squares that were found[2, row, mark]."""
        groups = np.bincount((first_group + np.arange(count)) % GROUPS, minlength=GROUPS)
        counts = groups.cumsum()[self.task.groups_at_points - 1]
        own = np.s_[self.task.quantities :, : self.task.points]
        sums.sums[own] += found[0] + counts * known
        sums.squares[own] += np.maximum(found[1] + known * (2 * found[0] + counts * known), 0)

    def rare_events(self) -> RareEvents:
        """By default, none are known."""
        return RareEvents.at_unknown_rates(np.zeros((self.task.rows, self.task.points)))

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
