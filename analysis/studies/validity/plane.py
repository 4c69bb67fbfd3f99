"""How far linear response misses the exact solution, at any pair of jumps."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from analysis.solvers.base import OutOfReach
from analysis.theory.hump import Theory
from analysis.theory.search import largest
from analysis.theory.solution import Hump
from kmc.errors import InputError
from kmc.protocol import Jumps

_MARGIN = 100  # a miss is shown if it is so many times the solver's error, or far within tolerance
_FLAT = 0.3  # decades of a/b for a decade of t_w; for an exponential it is 1 or more


def linear_error(exact: Hump, linear: Hump) -> float:
    """max |K*_linear − K*_exact| / max |K*_exact|; NaN without an exact hump."""
    if not exact.K_max:
        return math.nan
    return largest(lambda s: linear(s) - exact(s), exact.scan) / abs(exact.K_max)


class Miss(NamedTuple):
    """The ratios are linear over exact. What cannot be solved reliably is NaN."""

    error: float = math.nan
    K_max_ratio: float = math.nan
    t_w_ratio: float = math.nan

    @property
    def t_w_error(self) -> float:
        return abs(self.t_w_ratio - 1)


class Plane:
    """Call it with a and b for the miss where T0 lies a above T and T1 lies b below it, as shares
    of the control's scale, or the other way round if `heating_first`. The wait is that of the
    Kovacs condition."""

    def __init__(
        self,
        theory: Theory,
        jumps: Jumps,
        tolerance: float,
        before_each: Callable[[], None],
        *,
        heating_first: bool,
        ratios_kept: int,
    ) -> None:
        """The linear hump depends only on a/b. A large model's takes much memory, so only those of
        the latest `ratios_kept` are kept."""
        self._theory, self._jumps, self._tolerance = theory, jumps, tolerance
        self._before_each, self._sign = before_each, -1 if heating_first else 1
        self._misses: dict[tuple[float, float], Miss] = {}
        self._linear_at = lru_cache(ratios_kept)(lambda ratio: list[Hump]())

    def __call__(self, a: float, b: float) -> Miss:
        if (a, b) not in self._misses:
            self._before_each()
            try:
                self._misses[a, b] = self._compared(*self._humps(a, b))
            except (OutOfReach, InputError):
                self._misses[a, b] = Miss()
        return self._misses[a, b]

    def _humps(self, a: float, b: float) -> tuple[Hump, Hump]:
        jumps = self._jumps.of_shares(self._sign * a, -self._sign * b)
        theory = self._theory.near(jumps)
        # A dearer solver would add no digit that is shown.
        theory.good_enough = min(self._tolerance, max(a, b)) / 1e3
        if not (kept := self._linear_at(f"{a / b:.10e}")):
            kept.append(theory.linear(jumps))
        return theory.exact(jumps), kept[0]

    @cached_property
    def _at_equal_jumps(self) -> Hump | None:
        """In linear response, where their size does not matter."""
        try:
            return self._theory.linear(self._jumps.of_shares(0.01, -0.01))
        except (OutOfReach, InputError):
            return None

    @property
    def has_humps(self) -> bool:
        """False if φ has a single rate, so that the Kovacs condition never gives a linear hump."""
        return self._at_equal_jumps is None or bool(self._at_equal_jumps.K_max)

    def plateaus(self) -> list[float]:
        """log₁₀(a/b) for which the wait ends where φ lingers, flattest first. There t_w leaps with
        the ratio of the jumps, and the error can peak between ratios that are close."""
        if (linear := self._at_equal_jumps) is None:
            return []
        times = linear.scan[1:]
        phi = (1 + linear.approach(times)) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            rays = np.log10((1 - phi) / phi)  # since φ(t_w) = b/(a + b)
            slopes = np.abs(np.gradient(rays, np.log10(times)))
        lows = 1 + np.flatnonzero(slopes[1:-1] <= np.minimum(slopes[:-2], slopes[2:]))
        flat = sorted(lows[slopes[lows] < _FLAT], key=slopes.__getitem__)
        return list(dict.fromkeys(np.round(rays[flat], 2).tolist()))

    def _is_clear(self, error: float, doubt: float) -> bool:
        return doubt < max(error, self._tolerance / _MARGIN) / _MARGIN

    def _compared(self, exact: Hump, linear: Hump) -> Miss:
        miss, ratio = Miss(), linear.t_w / exact.t_w
        if self._is_clear(abs(ratio - 1), exact.relative_errors[0] + linear.relative_errors[0]):
            miss = miss._replace(t_w_ratio=ratio)
        error = linear_error(exact, linear)
        if self._is_clear(error, exact.relative_errors[2] + linear.relative_errors[2]):
            miss = miss._replace(error=error, K_max_ratio=linear.K_max / exact.K_max)
        return miss
