"""Noisy curves that can be combined linearly without losing their correlations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from analysis.store.plan import Plan
from analysis.store.results import Bins, Curves
from kmc.arrays import Array, Indices
from kmc.core.observables import VARIANCE
from kmc.sampling.estimator import RARE_EVENTS
from kmc.sampling.tally import Tally, independent_terms, scatter_of, trustworthy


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


_MARKS = 16  # in each window
# The weights of the marks in the late window's mean, and in the early one's less that.
LATE, DRIFT = np.repeat([[0.0, 1], [1, -1]], _MARKS, axis=1) / _MARKS
DIFFERENT = 3  # errors, by which a change must stand out


def windows(end: float) -> Array:
    """Times in the second quarter of the way to `end`, and as many in its second half."""
    late = end * np.linspace(0.5, 1, _MARKS + 1)[1:]
    return np.append(late / 2, late)


def changes_in_the_others(tally: Tally, weights: Array, grains: Array) -> tuple[Array, Array]:
    """[quantity after the first]: a weighted sum over its marks, and a bound on the error.
    Their correlations are not kept, so their errors are added up. An event of the size of the
    quantity's grain may have been missed."""
    errors = np.nan_to_num(tally.error[1:]) @ np.abs(weights) * widening(tally.independent)
    return tally.mean[1:] @ weights, errors + grains[1:] / tally.count


def first_to_change(names: Sequence[str], changes: Array, errors: Array) -> str | None:
    """The first of the quantities after the followed one whose change is no matter of noise."""
    return next(compress(names[1:], np.abs(changes) > DIFFERENT * errors), None)


ENOUGH_GROUPS = 64  # to show whether a few samples carry an error, and how marks are correlated


def _late(tally: Tally, groups: int) -> Tally:
    """The samples that went on. It means something only at the marks that so many groups reach."""
    return replace(
        tally,
        group_counts=np.where(np.arange(len(tally.group_counts)) < groups, tally.group_counts, 0),
    )


def shares_going_on(tally: Tally, mark_groups: Indices) -> Array:
    """[mark]"""
    return np.asarray(tally.group_counts.cumsum()[mark_groups - 1] / tally.count)


def filled(tally: Tally, mark_groups: Indices) -> Tally:
    """Sums that give each mark the mean and the errors of the samples that went on to it, though
    they seem to come from them all. Curves can then be combined as if nothing were subsampled."""
    group_sums, sums, squares = (a.copy() for a in (tally.group_sums, tally.sums, tally.squares))
    counts, groups = tally.group_counts[:, None], int(np.count_nonzero(tally.group_counts))
    for each in np.unique(mark_groups):
        late, marks = _late(tally, each), mark_groups == each
        if late.count == tally.count:
            continue
        mean, late_groups = late.mean[:, marks], int(np.count_nonzero(late.group_counts))
        residuals = group_sums[:, marks] - late.group_counts[:, None] * mean[0]
        stretch = np.sqrt(tally.count * (groups - 1) / (late.count * (late_groups - 1)))
        stretch *= widening(late_groups) / widening(groups)
        group_sums[:, marks] = counts * mean[0] + stretch * residuals
        sums[:, marks] = tally.count * mean
        if not tally.bundled:
            error = late.error[:, marks] * widening(late.count) / widening(tally.count)
            squares[:, marks] = tally.count * (mean**2 + (tally.count - 1) * error**2)
    return replace(tally, group_sums=group_sums, sums=sums, squares=squares)


def trusted_marks(tally: Tally, mark_groups: Indices, event_size: float) -> NDArray[np.bool_]:
    """Each by the samples that went on to it. `event_size` is an energy."""
    trusted = np.zeros(len(mark_groups), bool)
    for each in np.unique(mark_groups):
        late = _late(tally, each)
        trusted |= (mark_groups == each) & trustworthy(
            late.scatter, late.count, event_size, late.independent
        )
    return trusted


# The energy's variance and the bins, from the further rows of a tally.
_EMPTY = 1e-12  # a population or a contribution that is only rounding


def with_variance(plan: Plan, tally: Tally) -> Tally:
    """The row of (E − c)² becomes that of the variance, ⟨(E − c)²⟩ − ⟨E − c⟩². To first order that
    scatters as (E − c)² − 2⟨E − c⟩(E − c) does."""
    if not ((inside := plan.inside) and VARIANCE in inside.names):
        return tally
    both = 1 + len(plan.observables)
    row = both - len(inside.names) + inside.names.index(VARIANCE)
    of_energy, of_square, of_both = tally.error[[inside.energy_row, row, both]] ** 2
    covariance = (of_both - of_square - inside.unit**2 * of_energy) / (2 * inside.unit)
    shift, count = tally.mean[inside.energy_row], tally.count
    mean = tally.mean[row] - shift**2 + np.nan_to_num(of_energy)  # which ⟨E − c⟩² has in excess
    noise = np.fmax(of_square + 4 * shift * (shift * of_energy - covariance), 0) + 2 * of_energy**2
    sums, squares = tally.sums.copy(), tally.squares.copy()
    sums[row], squares[row] = count * mean, count * (mean**2 + (count - 1) * noise)
    return replace(tally, sums=sums, squares=squares)


def _with_rare_members(population: Curves, contribution: Curves, count: int) -> list[Curves]:
    """A bin that few samples have met may hold a few more. Each may add as much as a member of
    any bin was seen to."""
    squares = contribution.kmc**2 + count * contribution.kmc_error**2
    is_met = population.kmc * count > RARE_EVENTS
    largest = np.sqrt(np.nanmax(squares[is_met] / population.kmc[is_met], initial=0))
    return [
        each._replace(kmc_error=np.maximum(each.kmc_error, RARE_EVENTS * size / count))
        for each, size in ((population, 1 / 2), (contribution, largest))
    ]


def bins_of(plan: Plan, deviations: Curves, count: int) -> Bins | None:
    """From those of all the rows. The bins beyond the edges are left out if they are empty."""
    if not ((inside := plan.inside) and inside.bins):
        return None

    def curves(rows: slice, zero: Array | float, unit: float) -> Curves:
        kmc, error, exact = (each[rows] for each in deviations)
        kmc, exact = (kmc + zero) / unit, (exact + zero) / unit
        return Curves(kmc, np.hypot(error / unit, inside.blur * np.abs(kmc).sum(axis=0)), exact)

    first, second = slice(-2 * inside.bins, -inside.bins), slice(-inside.bins, None)
    population = curves(first, plan.origin[first, None], 1.0)
    if inside.from_equilibrium:
        contribution = curves(second, 0.0, plan.scale)
    else:
        contribution = curves(second, plan.origin[second, None], 1.0)
    if count and plan.sampler and plan.sampler.estimator == "conditional":  # it has no walkers
        population, contribution = _with_rare_members(population, contribution, count)
    means = [curve for each in (population, contribution) for curve in (each.kmc, each.exact)]
    is_held = np.count_nonzero(np.abs(np.hstack(means)) > _EMPTY, axis=1)
    low, high = int(not is_held[0]), inside.bins - int(not is_held[-1])
    edges = np.array([-np.inf, *inside.edges, np.inf])[low : high + 1]
    kept = (Curves(*(each[low:high] for each in both)) for both in (population, contribution))
    return Bins(edges, *kept)
