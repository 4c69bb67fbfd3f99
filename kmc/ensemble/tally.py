"""Mergeable sums of samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kmc.arrays import Array, Indices

# Samples are dealt round this many groups. The scatter of the groups' sums gives the correlations
# between marks, at a cost that grows with the number of marks and not with its square.
GROUPS = 256

# Fewer than these give no error bar worth the name.
_MIN_SAMPLES = 100
_MIN_CONTRIBUTING_GROUPS = 15


@dataclass(frozen=True, eq=False)
class Tally:
    group_counts: Indices  # [group]
    group_sums: Array  # [group, mark], of the energy
    sums: Array  # [quantity, mark]
    squares: Array  # [quantity, mark]
    events: int

    @classmethod
    def empty(cls, quantities: int, points: int) -> Self:
        sums, squares = np.zeros((2, quantities, points))
        return cls(np.zeros(GROUPS, np.int64), np.zeros((GROUPS, points)), sums, squares, 0)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.group_counts + other.group_counts,
            self.group_sums + other.group_sums,
            self.sums + other.sums,
            self.squares + other.squares,
            self.events + other.events,
        )

    def at(self, marks: list[int] | slice) -> "Tally":
        """The same samples at some of their marks."""
        parts = (self.group_sums, self.sums, self.squares)
        group_sums, sums, squares = (part[:, marks] for part in parts)
        return Tally(self.group_counts, group_sums, sums, squares, self.events)

    @property
    def count(self) -> int:
        return int(self.group_counts.sum())

    @property
    def mean(self) -> Array:
        return self.sums / self.count

    @cached_property
    def error(self) -> Array:
        """The standard error of the mean; NaN for a single sample."""
        if self.count < 2:
            return np.full_like(self.sums, np.nan)
        spread = self.squares - self.sums * self.mean
        spread[spread < 1e-11 * self.squares] = 0  # equal samples leave only rounding
        return np.asarray(np.sqrt(spread / (self.count - 1.0) / self.count))

    @cached_property
    def scatter(self) -> Array:
        """A matrix S, [group, mark], such that SᵀS estimates the covariance of the mean energy."""
        used = self.group_counts > 0
        counts = self.group_counts[used, None].astype(float)
        residuals = self.group_sums[used] - counts * self.mean[0]
        return np.asarray(residuals / np.sqrt(counts * self.count * max(used.sum() - 1, 1)))

    @cached_property
    def trusted(self) -> Indices:
        """The marks whose error bar rests on enough samples, and not on a few rare ones."""
        if self.count < _MIN_SAMPLES:
            return np.arange(0)
        varied = np.flatnonzero(self.error[0] > 0)
        shares = (self.scatter[:, varied] / self.error[0, varied]) ** 2
        # (Σx²)²/Σx⁴ counts the groups that carry the variance: a third of them if it is Gaussian.
        enough = shares.sum(axis=0) ** 2 > _MIN_CONTRIBUTING_GROUPS * (shares**2).sum(axis=0)
        return np.asarray(varied[enough])
