"""Noisy curves that can be combined linearly without losing their correlations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from kmc.arrays import Array, Indices
from kmc.ensemble.tally import Tally, pieces, scatter_of, trustworthy


class Obstacle(NamedTuple):
    """What keeps a value from being trusted."""

    cause: str
    remedy: str = ""  # if more samples are not the one


def widening(samples: int) -> float:
    """The factor by which Student's 95% interval is wider than the normal one."""
    return float(stdtrit(samples - 1, 0.975) / ndtri(0.975)) if samples > 1 else np.nan


@dataclass(frozen=True, eq=False)
class Samples:
    """The sums of independent groups of samples, at several points."""

    counts: Indices  # [group], none empty
    sums: Array  # [group, point]
    grain: float  # the most that one event changes a sample

    @classmethod
    def of(cls, tally: Tally, scale: float, grain: float) -> Self:
        """`grain` is in units of `scale`."""
        used = tally.group_counts > 0
        return cls(tally.group_counts[used], tally.group_sums[used] / scale, grain)

    @classmethod
    def like(cls, mean: Array, scatter: Array) -> Self:
        """Groups that have this mean and scatter, for a sum of independent ensembles."""
        groups = len(scatter)
        spread = (scatter - scatter.mean(axis=0)) * np.sqrt(groups * (groups - 1))
        return cls(np.ones(groups, np.int64), mean + spread / widening(groups), np.inf)

    def __getitem__(self, points: Any) -> Self:
        return self.holding(self.sums[:, points])

    def __matmul__(self, matrix: Array) -> Self:
        return self.holding(self.sums @ matrix)

    def holding(self, sums: Array) -> Self:
        """Other values of the same samples."""
        return replace(self, sums=sums.reshape(len(self.counts), -1))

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
    def error(self) -> Array:
        return np.asarray(np.linalg.norm(self.scatter, axis=0))

    @cached_property
    def trusted(self) -> NDArray[np.bool_]:
        return trustworthy(scatter_of(self.counts, self.sums), self.count, self.grain)

    @property
    def pieces(self) -> Array:
        return pieces(scatter_of(self.counts, self.sums), self.count, self.grain)

    def growth(self) -> tuple[Array, Array, Array]:
        """Count, mean and error of the first point, from ever more of the groups."""
        groups = len(self.counts)
        sizes = np.unique(np.geomspace(min(8, groups), groups, 11).round().astype(int))
        parts = [replace(self, counts=self.counts[:size], sums=self.sums[:size]) for size in sizes]
        count, mean, error = np.transpose([(p.count, p.mean[0], p.error[0]) for p in parts])
        return count, mean, error
