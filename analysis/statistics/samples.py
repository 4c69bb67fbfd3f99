"""Noisy curves that can be combined linearly without losing their correlations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from kmc.arrays import Array, Indices
from kmc.ensemble.tally import Tally, independent_terms, scatter_of, trustworthy
from kmc.estimators.rare import RARE_EVENTS


class Obstacle(NamedTuple):
    """What keeps a value from being trusted."""

    cause: str
    remedy: str = ""  # if more samples are not the one
    is_systematic: bool = False  # whether the value may be off by more than its error


def widening(samples: int) -> float:
    """The factor by which Student's 95% interval is wider than the normal one."""
    return float(stdtrit(samples - 1, 0.975) / ndtri(0.975)) if samples > 1 else np.nan


@dataclass(frozen=True, eq=False)
class Samples:
    """The sums of independent groups of samples, at several points."""

    counts: Indices  # [group], none empty
    sums: Array  # [group, point]
    event_size: float  # the most that one event changes a sample
    rare_steps: Array | float = 0.0  # [point]: how much one rare event may change the whole sum
    rounding: float = 0.0  # of one sample, which float64 holds no closer

    @classmethod
    def of(
        cls, tally: Tally, scale: float, event_size: float, rare_steps: Array | float = 0.0
    ) -> Self:
        """`event_size` is in units of `scale`, and `rare_steps` in those of the tally."""
        used = tally.group_counts > 0
        sums = tally.group_sums[used] / scale
        return cls(tally.group_counts[used], sums, event_size, rare_steps / abs(scale))

    @classmethod
    def like(cls, mean: Array, scatter: Array) -> Self:
        """Groups that have this mean and scatter, for a sum of independent ensembles."""
        groups = len(scatter)
        spread = (scatter - scatter.mean(axis=0)) * np.sqrt(groups * (groups - 1))
        return cls(np.ones(groups, np.int64), mean + spread / widening(groups), np.inf)

    def __getitem__(self, points: Any) -> Self:
        steps = np.broadcast_to(self.rare_steps, self.sums.shape[1])
        return self.holding(self.sums[:, points], steps[points])

    def __matmul__(self, matrix: Array) -> Self:
        return self.holding(self.sums @ matrix)

    def holding(self, sums: Array, rare_steps: Array | float | None = None) -> Self:
        """Other values of the same samples. Unless told, each inherits the worst rare step."""
        steps = float(np.max(self.rare_steps, initial=0)) if rare_steps is None else rare_steps
        return replace(self, sums=sums.reshape(len(self.counts), -1), rare_steps=steps)

    def over_the_first(self) -> Self:
        """Divided by their value at the first point, with its noise in them."""
        height = self.mean[0]
        excess = (self.sums[:, :1] - self.counts[:, None] * height) * self.mean / height
        return self.holding((self.sums - excess) / height, self.rare_steps / abs(height))

    def half(self, which: int) -> Self:
        return replace(self, counts=self.counts[which::2], sums=self.sums[which::2])

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.sums.sum(axis=0) / self.count)

    @cached_property
    def scatter(self) -> Array:
        """SᵀS is the covariance of the means, widened so that ±1.96 errors hold 95%."""
        return scatter_of(self.counts, self.sums) * widening(len(self.counts))

    @cached_property
    def observed_error(self) -> Array:
        return np.asarray(np.linalg.norm(self.scatter, axis=0))

    @property
    def _rare_event(self) -> Array:
        """What one, such as a tick of a shared clock, may do to the mean."""
        return np.broadcast_to(self.rare_steps / self.count, self.sums.shape[1])

    @cached_property
    def error(self) -> Array:
        """With room for the rare events that the samples may have missed."""
        unseen = np.maximum(RARE_EVENTS * self._rare_event, self.rounding)
        return np.asarray(np.maximum(self.observed_error, unseen))

    @cached_property
    def trusted(self) -> NDArray[np.bool_]:
        is_scatter = self.observed_error * np.sqrt(self.count) > self.rounding
        scatter = scatter_of(self.counts, self.sums)
        return np.asarray(is_scatter & trustworthy(scatter, self.count, self.event_size))

    @property
    def shows_rare_events(self) -> NDArray[np.bool_]:
        """Where the error comes from the samples, more than from what they may have missed."""
        return np.asarray(self.observed_error >= RARE_EVENTS / 2 * self._rare_event)

    @property
    def independent_terms(self) -> Array:
        return independent_terms(scatter_of(self.counts, self.sums), self.count, self.event_size)

    def growth(self) -> tuple[Array, Array, Array]:
        """Count, mean and error of the first point, from ever more of the groups."""
        groups = len(self.counts)
        sizes = np.unique(np.geomspace(min(8, groups), groups, 11).round().astype(int))
        parts = [replace(self, counts=self.counts[:size], sums=self.sums[:size]) for size in sizes]
        count, mean, error = np.transpose([(p.count, p.mean[0], p.error[0]) for p in parts])
        return count, mean, error
