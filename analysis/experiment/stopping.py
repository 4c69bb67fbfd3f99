"""The stopping rule for `target_error`."""

import math

from analysis.records.plan import Plan
from analysis.statistics.estimates import read_hump
from analysis.statistics.reading import RESOLVED_ERRORS, HumpReading
from kmc.ensemble.tally import Tally

# Stopping favours moments when the error happens to look small, unless it is well known.
_MIN_TERMS, _MIN_SAMPLES = 1000, 16
_LOOKS_PER_OCTAVE = 16
_FAIR_TRY = 64  # independent samples
_LOWEST_AGING_HUMP = 0.002  # in K*: a curve that stays below this only falls


class Target:
    """Whether the error that would be reported is small enough. It is measured against the exact
    K_max too, where there is one, so that a lucky fluctuation cannot end the run."""

    def __init__(
        self, plan: Plan, target: float, looks: int = _LOOKS_PER_OCTAVE, patience: float = math.inf
    ) -> None:
        """It `looks` so often while the samples double. Given a `patience`, it gives up on a hump
        that so many samples do not show, or sooner if the curve clearly only falls."""
        self._patience, self.has_given_up = patience, False
        self._plan, self._looks = plan, looks
        # Without an exact height, noise alone would reach three errors at one look or another.
        self._target = min(target, 1 / RESOLVED_ERRORS if plan.exact else 1 / 5)
        self.fraction = 0.0  # of the samples that it will take, as it last seemed
        self.least_needed = 0.0  # samples, were the hump as high as it still might be

    def _is_due(self, count: int) -> bool:
        """By the count alone, so that a resumed run stops where an unbroken one does."""
        sampler = self._plan.sampler
        blocks, rest = divmod(count, sampler.block_size if sampler else count)
        stride = 2 ** max(blocks.bit_length() - self._looks.bit_length(), 0)
        return bool(rest) or blocks % stride == 0

    def _is_in_vain(self, reading: HumpReading) -> bool:
        top = reading.top
        is_seen = top.samples.trusted[0] and top.expected > RESOLVED_ERRORS * top.error
        if is_seen or self._patience == math.inf:
            return False
        is_aging = self._plan.baseline.ages and not self._plan.exact
        if is_aging and top.samples.trusted[0] and reading.upper_bound < _LOWEST_AGING_HUMP:
            return True
        return reading.tally.count >= self._patience and reading.tally.independent >= _FAIR_TRY

    def __call__(self, tally: Tally) -> bool:
        if tally.independent < _MIN_SAMPLES or not self._is_due(tally.count):
            return False
        top = (reading := read_hump(self._plan, tally)).top
        if self._is_in_vain(reading):
            self.has_given_up = True
            return True
        if not top.samples.trusted[0] or top.samples.independent_terms[0] < _MIN_TERMS:
            return False
        wanted, noise = self._target * min(abs(top.value), top.expected), top.samples.error[0]
        self.fraction = (wanted / top.error) ** 2
        highest = top.expected if self._plan.exact else abs(top.value) + 3 * top.error
        self.least_needed = tally.count * (noise / self._target / (highest or math.inf)) ** 2
        if not top.obstacle and top.error <= wanted:
            return True
        # What is still in the way after nine times the samples is no matter of noise.
        return bool(noise <= wanted / 3)
