"""What only a run of format 1 that was simulated alone needs, to be merged with its like.

Its pilots fixed t_w and the place of the peak beforehand. Each sample was then corrected for their
miss in t_w, by a control variate: its own K*(0).
"""

import math
from functools import cached_property

import numpy as np

from analysis.records.findings import Measured
from analysis.records.plan import Located, Plan
from analysis.statistics.reading import LocatedReading, Top
from analysis.statistics.samples import Obstacle
from kmc.arrays import Array


def is_piloted(plan: Plan) -> bool:
    return isinstance(plan.hump, Located) and plan.hump.piloted


def control_of(plan: Plan) -> Array:
    """[mark]: the multiple of its K*(0) that is taken from each sample. Empty for other plans."""
    correction = plan.hump.correction if isinstance(plan.hump, Located) else None
    return correction.control if correction else np.empty(0)


class PilotedReading(LocatedReading):
    @property
    def error(self) -> Array:
        """The error, with what the pilot's own noise leaves of the miss in t_w."""
        if (correction := self.hump.correction) is None:
            return super().error
        left = correction.control_error * self.mean[self._at_t_w]
        return np.asarray(np.hypot(super().error, left))

    @cached_property
    def top(self) -> Top:
        """The pilots may have missed the peak, and the curve then shows it."""
        if (top := super().top).obstacle:
            return top
        later, there = self.samples[self._at_t_w + 1 :], top.samples
        excess = later.holding(later.sums * np.sign(later.mean) - there.sums * np.sign(there.mean))
        shortfall = max((excess.mean - 4 * excess.error).max(), 0)
        missed = Obstacle(
            "the curve is higher elsewhere than where an earlier release chose to read it",
            "run it afresh, without --resume",
        )
        obstacle = missed if shortfall > 3 * top.error else None
        return top._replace(error=math.hypot(top.error, shortfall), obstacle=obstacle)

    def measured(self) -> Measured:
        """With t_w moved to where the samples have K* = 0."""
        if (correction := self.hump.correction) is None:
            return super().measured()
        t_w = self.hump.t_w * math.exp(-self.mean[self._at_t_w] / correction.slope)
        t_w_error = t_w * self.error[self._at_t_w] / abs(correction.slope)
        return super().measured().model_copy(update={"t_w": t_w, "t_w_error": t_w_error})
