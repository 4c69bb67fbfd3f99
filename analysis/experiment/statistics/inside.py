"""The energy's variance and the bins, from the further rows of a tally."""

from dataclasses import replace

import numpy as np

from analysis.store.plan import Plan
from analysis.store.results import Bins, Curves
from kmc.arrays import Array
from kmc.core.observables import VARIANCE
from kmc.sampling.estimator import RARE_EVENTS
from kmc.sampling.tally import Tally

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
