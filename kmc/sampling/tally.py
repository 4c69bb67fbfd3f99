"""Mergeable sums of samples."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.kernels.sums import GROUPS

# An error bar needs this many independent terms, in at least this many samples.
MIN_TERMS, MIN_SAMPLES = 100, 8
_MIN_CARRIERS = 15
_ROUNDED_SPREAD = 1e-11  # of the sum of squares: what rounding may leave of equal samples


def scatter_of(counts: Indices, sums: Array) -> Array:
    """A matrix S such that SᵀS estimates the covariance of the means, from the sums[group, mark] of
    groups of samples."""
    sizes = counts[counts > 0, None].astype(float)
    mean = sums.sum(axis=0) / sizes.sum()
    residuals = sums[counts > 0] - sizes * mean
    residuals[:, np.abs(residuals / sizes).max(axis=0) <= 1e-11 * np.abs(mean)] = 0  # rounding
    return np.asarray(residuals / np.sqrt(sizes * sizes.sum() * max(len(sizes) - 1, 1)))


def independent_terms(scatter: Array, count: int, event_size: float, samples: int = 0) -> Array:
    """How many independent terms each mean consists of, at least. If no event changes a sample by
    more than `event_size`, one that scatters by k times that is a sum of k² terms or more. Unless
    told, it takes each group for one independent sample while some groups are empty."""
    samples = samples or (len(scatter) if len(scatter) < GROUPS else count)
    return np.asarray(np.maximum((scatter**2).sum(axis=0) * (count / event_size) ** 2, samples))


def trustworthy(
    scatter: Array, count: int, event_size: float, samples: int = 0
) -> NDArray[np.bool_]:
    """Which error bars rest on enough terms, and not on a few rare ones."""
    shares = (scatter / np.maximum(np.abs(scatter).max(axis=0), 1e-300)) ** 2
    # (Σx²)²/Σx⁴ counts the groups that carry the variance: a third of them if it is Gaussian.
    carriers = min(_MIN_CARRIERS, len(scatter) / 7)
    spread = shares.sum(axis=0) ** 2 > carriers * (shares**2).sum(axis=0)
    return np.asarray(
        spread
        & (independent_terms(scatter, count, event_size, samples) >= MIN_TERMS)
        & (len(scatter) >= MIN_SAMPLES)
    )


@dataclass(frozen=True, eq=False)
class Tally:
    group_counts: Indices  # [group]
    group_sums: Array  # [group, mark], of the first quantity
    sums: Array  # [quantity, mark]
    squares: Array  # [quantity, mark]; for bundles, of their means, and NaN for the first quantity
    events: int
    auxiliary: "Tally | None" = None  # of a second job that runs beside this one
    bundles: int = 0  # counted only where there are several quantities

    @classmethod
    def empty(cls, quantities: int, points: int) -> Self:
        sums, squares = np.zeros((2, quantities, points))
        return cls(np.zeros(GROUPS, np.int64), np.zeros((GROUPS, points)), sums, squares, 0)

    def __add__(self, other: "Tally") -> "Tally":
        ours, theirs = self.auxiliary, other.auxiliary
        return Tally(
            self.group_counts + other.group_counts,
            self.group_sums + other.group_sums,
            self.sums + other.sums,
            self.squares + other.squares,
            self.events + other.events,
            ours + theirs if ours and theirs else ours or theirs,
            self.bundles + other.bundles,
        )

    def at(self, marks: list[int] | slice) -> "Tally":
        """The same samples at some of their marks."""
        parts = (self.group_sums, self.sums, self.squares)
        group_sums, sums, squares = (part[:, marks] for part in parts)
        return Tally(
            self.group_counts, group_sums, sums, squares, self.events, bundles=self.bundles
        )

    @property
    def count(self) -> int:
        return int(self.group_counts.sum())

    @property
    def bundled(self) -> bool:
        return bool(np.isnan(self.squares[0]).any())

    @property
    def independent(self) -> int:
        """How many values the errors come from."""
        return int(np.count_nonzero(self.group_counts)) if self.bundled else self.count

    @property
    def mean(self) -> Array:
        return self.sums / self.count

    @cached_property
    def error(self) -> Array:
        """The standard error of the mean; NaN for a single sample."""
        if self.independent < 2:
            return np.full_like(self.sums, np.nan)
        spread = self.squares - self.sums * self.mean
        spread[spread < _ROUNDED_SPREAD * self.squares] = 0
        if not self.bundled:
            return np.asarray(np.sqrt(spread / (self.count - 1.0) / self.count))
        others = np.sqrt(spread[1:] / max(self.bundles - 1, 1) / self.count)
        return np.vstack([np.linalg.norm(self.scatter, axis=0), others])

    @property
    def hidden_error(self) -> Array:
        """The largest `error` that would be taken for rounding, and given as 0."""
        return np.asarray(np.sqrt(_ROUNDED_SPREAD * self.squares / self.independent / self.count))

    @cached_property
    def scatter(self) -> Array:
        """The scatter of the mean energy, as [group, mark]."""
        return scatter_of(self.group_counts, self.group_sums)

    def trusted(self, event_size: float = np.inf) -> Indices:
        """The marks whose error bars are."""
        return np.flatnonzero(
            trustworthy(self.scatter, self.count, event_size) & (self.error[0] > 0)
        )
