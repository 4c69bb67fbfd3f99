"""Thinned tails: late marks to which only the samples of the first groups went on."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from analysis.statistics.samples import widening
from kmc.arrays import Array, Indices
from kmc.ensemble.tally import Tally, trustworthy

ENOUGH_GROUPS = 64  # to show whether a few samples carry an error, and how marks are correlated


def _late(tally: Tally, reach: int) -> Tally:
    """The samples that went on. It means something only at the marks of that reach."""
    return replace(
        tally,
        group_counts=np.where(np.arange(len(tally.group_counts)) < reach, tally.group_counts, 0),
    )


def shares_going_on(tally: Tally, reach: Indices) -> Array:
    """[mark]"""
    return np.asarray(tally.group_counts.cumsum()[reach - 1] / tally.count)


def filled(tally: Tally, reach: Indices) -> Tally:
    """Sums that give each mark the mean and the errors of the samples that went on to it, though
    they seem to come from them all. Curves can then be combined as if nothing were thinned."""
    group_sums, sums, squares = (a.copy() for a in (tally.group_sums, tally.sums, tally.squares))
    counts, groups = tally.group_counts[:, None], int(np.count_nonzero(tally.group_counts))
    for each in np.unique(reach):
        late, marks = _late(tally, each), reach == each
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


def trusted_marks(tally: Tally, reach: Indices, event_size: float) -> NDArray[np.bool_]:
    """Each by the samples that went on to it. `event_size` is an energy."""
    trusted = np.zeros(len(reach), bool)
    for each in np.unique(reach):
        late = _late(tally, each)
        trusted |= (reach == each) & trustworthy(
            late.scatter, late.count, event_size, late.independent
        )
    return trusted
