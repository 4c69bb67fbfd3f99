"""An equilibrium energy from two windows of time, whose difference shows any drift."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from analysis.statistics.samples import Samples, widening
from kmc.arrays import Array
from kmc.ensemble.tally import Tally

_MARKS = 16  # in each window
# The weights of the marks in the late window's mean, and in the early one's less that.
LATE, DRIFT = np.repeat([[0.0, 1], [1, -1]], _MARKS, axis=1) / _MARKS
_CLEAR = 3  # bounds on the error


def windows(end: float) -> Array:
    """Times in the second quarter of the way to `end`, and as many in its second half."""
    late = end * np.linspace(0.5, 1, _MARKS + 1)[1:]
    return np.append(late / 2, late)


def late_and_drift(samples: Samples) -> Samples:
    """The late window's mean and the early one's less that, from samples at `windows`."""
    return samples @ np.transpose([LATE, DRIFT])


def changes_in_the_others(tally: Tally, weights: Array, grains: Array) -> tuple[Array, Array]:
    """[quantity after the first]: a weighted sum over its marks, and a bound on the error.
    Their correlations are not kept, so their errors are added up. An event of the size of the
    quantity's grain may have been missed."""
    errors = np.nan_to_num(tally.error[1:]) @ np.abs(weights) * widening(tally.independent)
    return tally.mean[1:] @ weights, errors + grains[1:] / tally.count


def first_to_change(names: Sequence[str], changes: Array, errors: Array) -> str | None:
    """The first of the quantities after the followed one whose change is no matter of noise."""
    return next(compress(names[1:], np.abs(changes) > _CLEAR * errors), None)
