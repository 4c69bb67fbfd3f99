"""An equilibrium energy from two windows of time, whose difference shows any drift."""

import numpy as np

from analysis.statistics.samples import Samples
from kmc.arrays import Array

_MARKS = 16  # in each window


def windows(end: float) -> Array:
    """Times in the second quarter of the way to `end`, and as many in its second half."""
    late = end * np.linspace(0.5, 1, _MARKS + 1)[1:]
    return np.append(late / 2, late)


def late_and_drift(samples: Samples) -> Samples:
    """The late window's mean and the early one's less that, from samples at `windows`."""
    weights: Array = np.repeat([[0.0, 1], [1, -1]], _MARKS, axis=0) / _MARKS
    return samples @ weights
