"""What all estimators share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.leg import STOPPED
from kmc.kernels.streams import Stream
from kmc.kernels.sums import Sums
from kmc.models.base import Model
from kmc.protocol import History, Marks


class Stopped(Exception):
    """A kernel was told to stop, or used up its allowance of events."""


@dataclass(frozen=True, eq=False)
class Task:
    """What to simulate and when to look."""

    model: Model
    history: History
    marks: Marks
    # Whether the mean energy at the start of the last stage is known to be that stage's
    # equilibrium value. An estimator may use this to cancel noise.
    kovacs_condition: bool = False
    # [mark]: subtract this multiple of each sample's energy at the first stage's last mark.
    control: Array | None = None

    @property
    def points(self) -> int:
        return sum(map(len, self.marks))

    @cached_property
    def quantities(self) -> Array:
        """The energy, then each observable: [quantity, level]."""
        return np.array([self.model.level_energies, *self.model.observables.values()])

    @cached_property
    def beginning(self) -> Array:
        """The probability of each level at time 0."""
        if self.history.T0 is not None:
            return self.model.equilibrium(self.history.T0)
        levels = np.arange(len(self.model.level_energies))
        return np.asarray(levels == self.model.level_named(str(self.history.start)), float)

    @cached_property
    def origin(self) -> Array:
        """Samples are deviations from these values, so that a tiny signal keeps its digits: the
        equilibrium of the last stage, or the named start."""
        if self.history.T0 is None:
            return self.quantities @ self.beginning
        return self.quantities @ self.model.equilibrium(self.history.stages[-1].T)

    def expected_events(self) -> Array:
        """A rough number of jumps in each stage of one trajectory, found without simulating."""
        settled = self.model.log_weights is not None
        activity = {
            T: self.model.exit_rates(T) @ (self.model.equilibrium(T) if settled else self.beginning)
            for T in {stage.T for stage in self.history.stages}
        }
        return np.array([float(activity[s.T]) * s.duration for s in self.history.stages])


@dataclass(frozen=True)
class Chance:
    """The randomness of one block, and the switch that stops its kernels."""

    source: np.random.Generator
    stream: Stream
    limit: Indices


class Picker:
    """Draws indices in proportion to weights."""

    def __init__(self, weights: Array) -> None:
        self._indices: Indices = np.flatnonzero(weights > 0)
        self._cumulative = np.cumsum(weights[self._indices])

    def __call__(self, source: np.random.Generator, count: int) -> Indices:
        points = source.random(count) * self._cumulative[-1]
        return np.asarray(self._indices[np.searchsorted(self._cumulative[:-1], points, "right")])


class Estimator(ABC):
    """Makes independent samples whose mean is the mean of each quantity, less `task.origin`."""

    name: ClassVar[str]

    def __init__(self, task: Task) -> None:
        self.check(task)
        self.task = task

    @classmethod
    def check(cls, task: Task) -> None:
        if reason := cls.objection(task):
            raise InputError(f'ensemble.estimator = "{cls.name}" {reason}; use "auto"')

    @classmethod
    def objection(cls, task: Task) -> str | None:
        """Why this estimator does not fit the task, if it does not."""
        return None

    @abstractmethod
    def add(self, count: int, chance: Chance, sums: Sums) -> int:
        """Add samples to the sums, and return the number of real jumps behind them."""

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
