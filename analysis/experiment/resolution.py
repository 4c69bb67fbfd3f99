"""The test of the coarse-grained kernel: one task is simulated at two resolutions.

The bias falls in proportion to the tolerance. So the finer of the two, which a run then takes, has
a known share of their difference left.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from analysis.experiment.pilots import PilotRunner, Progress
from kmc.arrays import Array
from kmc.sampling.coarse_grained import CoarseGrained
from kmc.sampling.estimator import Resolution
from kmc.sampling.tally import Tally
from kmc.sampling.trial import Trial, try_out

_AIM = "testing the resolution"
_FALSE_ALARM = 0.01  # the chance that noise alone shows a clear difference among some marks

# The means of a tally and their errors, both as [quantity, mark].
Read = Callable[[Tally], tuple[Array, Array]]


class _Twin(NamedTuple):
    """How the coarser resolution differs, and what its difference says of the finer one."""

    tolerance: float  # times that of the finer one
    exits: float  # likewise
    left: float  # of the difference: the systematic error for the bias of the finer one
    samples: float  # on each side, over the run's; about what makes the two together cheapest


# First order leaves 1/15 of the difference, and the systematic error is about twice that.
_OF_FULL_FILL = _Twin(16, 1, 1 / 8, 1 / 3)
# A capped fill is drawn at random, and half the exits need not double its error.
_OF_CAPPED_FILL = _Twin(4, 1 / 2, 1 / 2, 2)


class Bias(NamedTuple):
    """Arrays are [quantity, mark], in each quantity's own unit."""

    apart: Array  # the share of the difference that is allowed for
    noise: Array  # its error
    tally: Tally  # of the finer resolution

    @property
    def systematic_error(self) -> Array:
        """As a standard error."""
        return np.asarray(np.maximum(self.apart, self.noise))

    def clear(self, marks: list[int] | slice = slice(None)) -> float:
        """The followed quantity's largest systematic error at those marks that is no matter of
        noise, or 0. The more marks, the further a difference must stand out."""
        apart, noise = self.apart[0, marks], self.noise[0, marks]
        errors = -ndtri(_FALSE_ALARM / 2 / len(apart))
        return float(apart[apart > errors * noise].max(initial=0))


def _twin_of(trial: Trial) -> _Twin:
    assert isinstance(trial.estimator, CoarseGrained)
    return _OF_CAPPED_FILL if trial.estimator.is_capped else _OF_FULL_FILL


def share_for_the_test(trial: Trial) -> float:
    """The samples that each side of the test needs, over those of the run."""
    return _twin_of(trial).samples


def finer(resolution: Resolution, factor: float) -> Resolution:
    """One whose bias should be smaller by that factor. That of a capped fill goes as 1 / exits².
    The exits change by powers of two, since the chain must then be transformed again."""
    tolerance = resolution.tolerance / factor
    doublings = math.floor(math.log(Resolution().tolerance / tolerance, 4) + 1e-9)
    return Resolution(tolerance, Resolution().exits * 2 ** max(doublings, 0))


def against_a_coarser(trial: Trial, tally: Tally, read: Read, runner: PilotRunner) -> Bias:
    """The bias of a tally, from as many samples at a coarser resolution."""
    task, twin = trial.estimator.task, _twin_of(trial)
    tolerance, exits = task.resolution
    coarser = Resolution(tolerance * twin.tolerance, round(exits * twin.exits))
    other = try_out(type(trial.estimator)(replace(task, resolution=coarser)), [0])
    twins = runner.sample(_AIM, other, lambda so_far, _: so_far.count / tally.count)
    (ours, our_error), (theirs, their_error) = read(tally), read(twins)
    apart, noise = np.abs(ours - theirs), np.hypot(our_error, their_error)
    return Bias(twin.left * apart, twin.left * noise, tally)


def measure_bias(trial: Trial, progress: Progress, read: Read, runner: PilotRunner) -> Bias:
    return against_a_coarser(trial, runner.sample(_AIM, trial, progress), read, runner)
