"""The Kovacs hump, exact and in linear response.

Both are one calculation. Linear response relaxes at T in both stages, and replaces each difference
of equilibria by the control's step times the slope of equilibrium.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from analysis.store.findings import Predicted
from analysis.theory.search import Curve, at, checked_times, peaks, resolved, root, scan_times, turn
from analysis.theory.solvers.base import OutOfReach, Relaxation, Solver, Vector
from kmc.arrays import Array
from kmc.core.conditions import Condition
from kmc.core.equations import SLOPE_STEP
from kmc.core.jumps import EQUILIBRIUM, Baseline, same_in_both
from kmc.core.protocol import Jumps, Protocol
from kmc.core.stationary import one_blas_thread
from kmc.errors import NeverCrosses

# Humps that are measured from a baseline other than equilibrium.
#
# The system may go on aging, so K* can pass through zero and away. The hump is then the highest
# point before that, and not the largest |K*|. Where the traps are endless, a quadrature can hold
# only those that matter up to some time.
_LONGEST_WAIT = 1e12  # attempts
_AFTER_THE_WAIT = 1e6  # times as long


class SinceStart(Relaxation):
    """The change of another one since its time 0."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._whole = relaxation

    @property
    def span(self) -> tuple[float, float]:
        return self._whole.span

    @property
    def onset(self) -> float:
        return self._whole.onset

    def horizons(self) -> Iterator[float]:
        return self._whole.horizons()

    def energy(self, times: Array) -> Array:
        return self._whole.energy_change(times)

    def log_slope(self, times: Array) -> Array:
        return self._whole.log_slope(times)

    def vector(self, time: float) -> Vector:
        return self._whole.vector(time)

    def noise(self, time: float) -> float:
        return self._whole.noise(time) + self._whole.rounding(time, "energy_change")

    def rounding(self, time: float, of: str) -> float:
        return self._whole.rounding(time, of) if of == "log_slope" else 0.0


def longest_protocol(jumps: Jumps, attempt_rate: float) -> Protocol:
    wait = _LONGEST_WAIT / attempt_rate if jumps.waiting_time is None else jumps.waiting_time
    return jumps.protocol(wait, min(_AFTER_THE_WAIT * max(wait, 1 / attempt_rate), 1e300))


def first_lobe(after: Relaxation, sign: float, floor: float, longest: float) -> tuple[Array, int]:
    """Times that go on until sign × the curve is as far below zero as it was above, and how many of
    them come before it passes through zero. Below the `floor` it is rounding."""
    end = next((t for t in after.horizons() if sign * at(after.energy, t) < -floor), None)
    times = scan_times(after.onset / 64, min(end or after.span[1], longest))
    values = sign * after.energy(times)
    highest = np.maximum.accumulate(values)
    lobe, shown = (
        np.append(np.flatnonzero(values < -floor - share * highest), len(times))[0]
        for share in (0, 1)
    )
    return times[: max(shown + 1, 8)], max(int(lobe), 1)


_TINY = 1e-306
_LEAST_FALL = 1e-6  # of its height: a curve that falls by less has risen to a plateau
_BENDING = 2e-3  # what a scan may miss of a curve, as a share of its size


@dataclass(frozen=True)
class Hump:
    """Call it with times s for K*(s). Without a hump, `K_max` is 0 and `s_k` is None.

    `relative_error` estimates the largest numerical error of `t_w`, `s_k` and `K_max`, and
    `curve_error` the absolute error of K*.
    """

    t_w: float
    s_k: float | None
    K_max: float
    relative_errors: tuple[float, float, float]  # of each of those three
    curve_error: float
    method: str
    warnings: tuple[str, ...]
    _approach: Callable[[Array], Array]
    _direct: Callable[[Array], Array]
    _after: Relaxation
    _scale: float  # K* per unit of its energy
    scan: Array = field(compare=False)  # times that cover all that follows the second jump
    unit: float = 1.0  # the change of the quantity from K* = 0 to 1
    drifts: bool = False  # whether it leaves zero even without a hump

    @one_blas_thread()
    def __call__(self, s: ArrayLike) -> Array:
        times = checked_times(s)
        if (self.s_k is None and not self.drifts) or not times.size:
            return np.zeros_like(times)
        return (self._after.energy(times.ravel()) * self._scale).reshape(times.shape) + 0.0

    def __repr__(self) -> str:
        return f"Hump(t_w={self.t_w}, s_k={self.s_k}, K_max={self.K_max}, method={self.method!r})"

    @property
    def relative_error(self) -> float:
        return max(self.relative_errors)

    @property
    def figures(self) -> Predicted:
        return Predicted(
            t_w=self.t_w,
            s_k=self.s_k,
            K_max=self.K_max,
            method=self.method,
            relative_error=self.relative_error,
            curve_error=self.curve_error,
        )

    def approach(self, t: Array) -> Array:
        """The energy on the scale of K* during the wait, where it runs from 1 to 0."""
        return self._approach(t)

    def direct_quench(self, t: ArrayLike) -> Array:
        """The energy on the scale of K*, at times t after a single jump from T0 to T."""
        times = checked_times(t)
        return self._direct(times.ravel()).reshape(times.shape)


class Steps(NamedTuple):
    wait: Condition
    end: Condition
    total: Vector  # p0 − p1
    above: Vector  # p0 − p
    below: Vector  # p1 − p
    error: float  # in the energy of each


class KovacsCondition(NamedTuple):
    """What ends the wait, and where K* is 0."""

    name: str  # of the quantity
    letter: str  # of the control
    waiting_time: float | None
    baseline: Baseline = EQUILIBRIUM
    drop: float | None = None  # from the start to a baseline that is a number
    longest: float = math.inf  # the last s at which the solvers hold


def exact_steps(jumps: Jumps, solver: Solver[Any]) -> Steps:
    start, wait, end = jumps.start, jumps.wait, jumps.end
    shifts = solver.shift(start, wait), solver.shift(start, end), solver.shift(wait, end)
    return Steps(wait, end, *shifts, solver.shift_error(end))


def linear_steps(jumps: Jumps, solver: Solver[Any]) -> Steps:
    (first, second, last), slope = jumps.values, solver.slope(jumps.axis, jumps.final)
    above, below = slope * (first - last), slope * (second - last)
    error = (
        solver.shift_error(jumps.end) * abs(first - last) / (SLOPE_STEP * jumps.axis.scale(last))
    )
    return Steps(jumps.end, jumps.end, above - below, above, below, error)


def _with_dips(
    gap: Curve, slope: Curve, times: Array, noise: float, gap_range: float
) -> tuple[Array, Array, Array]:
    """Times, the gap there, and those of them at which it turns back close to zero: it may dip
    through zero between two times. `gap_range` is how far it can go to the nearer side."""
    times, values = resolved(gap, times, lambda _: max(_BENDING * gap_range, 10 * noise))
    sign = np.sign(values[0])
    left, middle, right = sliding_window_view(sign * values, 3).T
    lowest = (np.minimum(left, right) > middle) & (np.maximum(left, right) > middle + 10 * noise)
    close = 1 + np.flatnonzero(lowest & (np.abs(middle) < 0.1 * gap_range))
    if not len(close):
        return times, values, np.empty(0)
    dips = np.array([turn(times, dip, -sign, slope) for dip in close[:20]])
    times = np.union1d(times, dips)
    return times, gap(times), dips


def _first_crossing(
    gap: Curve, slope: Curve, times: Array, noise: float, gap_range: float, goal: KovacsCondition
) -> tuple[float, tuple[str, ...]]:
    times, values, dips = _with_dips(gap, slope, times, noise, gap_range)
    beyond = np.flatnonzero(np.sign(values) != np.sign(values[0]))
    if not len(beyond):
        raise goal.baseline.never_reached(goal.name, goal.letter)
    if (np.isin(times, dips) & (np.abs(values) < noise))[: beyond[0] + 1].any():
        raise OutOfReach(
            f"the {goal.name} touches its target, and rounding hides whether it crosses"
        )
    crossings = np.count_nonzero(np.diff(np.sign(values[np.abs(values) > 3 * noise])))
    warning = (
        f"The mean {goal.name} crosses its target {crossings} times; t_w is the first crossing."
    )
    return root(gap, times[beyond[0] - 1], times[beyond[0]]), (warning,) if crossings > 1 else ()


class _Wait(NamedTuple):
    t_w: float
    t_w_error: float  # relative
    height: float  # the change of the quantity from K* = 0 to 1
    state: Vector  # at its end, less the equilibrium at T
    noise: float  # that the next stage inherits
    gap: Curve  # above K* = 0
    warnings: tuple[str, ...]


def _wait(solver: Solver[Any], jumps: Steps, goal: KovacsCondition) -> _Wait:
    height, depth = float(solver.energy(jumps.above)), float(solver.energy(jumps.below))
    waiting_time = goal.waiting_time
    if not (goal.baseline.ages or abs(height) > max(3 * jumps.error, 1e-290)):
        raise same_in_both(goal.name, goal.letter)
    waiting = solver.relax(jumps.wait, jumps.total)
    if goal.baseline.ages:
        drop = -at(waiting.energy_change, waiting_time or 0) if goal.drop is None else goal.drop
        height, depth = drop, depth + (drop - height)
        if not abs(height) > max(3 * waiting.noise(waiting_time or 0), 1e-290):
            raise NeverCrosses(
                f"the {goal.name} starts where protocol.baseline is, so K* has no scale; move the "
                "baseline, or lengthen the wait"
            )

    # Measure from whichever end of the relaxation is nearer to the target, so nothing cancels.
    early = abs(height) < abs(depth)

    def gap(times: Array) -> Array:
        return height + waiting.energy_change(times) if early else depth + waiting.energy(times)

    if waiting_time is None:
        first = waiting.onset / 64 * min(1, abs(height / (depth or height)))
        slow = (
            next((t for t in waiting.horizons() if at(gap, t) * height < 0), None)
            or waiting.span[1]
        )
        gap_range = min(abs(height), abs(depth) or np.inf)
        t_w, warnings = _first_crossing(
            gap, waiting.log_slope, scan_times(first, slow), waiting.noise(slow), gap_range, goal
        )
    else:
        t_w, warnings = waiting_time, ()
    inherited = waiting.noise(t_w) + jumps.error
    if goal.baseline.is_end_of_wait:  # the scale of K* is then a change too
        inherited += waiting.rounding(t_w, "energy_change")
    slack = inherited + waiting.rounding(t_w, "energy_change" if early else "energy")
    state = jumps.above + waiting.vector_change(t_w) if early else jumps.below + waiting.vector(t_w)

    t_w_error = 0.0
    if waiting_time is None:
        t_w_error = slack / max(abs(at(waiting.log_slope, t_w)), 1e-300)
    if waiting_time is None and not goal.baseline.ages:
        # The Kovacs condition holds exactly, and what rounding left of it could dwarf the hump.
        state = state - jumps.above / solver.energy(jumps.above) * solver.energy(state)
        slack = inherited
    return _Wait(t_w, t_w_error, height, state, slack, gap, warnings)


def _tops(after: Relaxation, sign: float, goal: KovacsCondition) -> tuple[Array, list[float]]:
    """Times that cover the curve, and those of the tops that may be its hump, highest first."""

    def refined(times: Array) -> tuple[Array, Array]:
        floor = 10 * (after.noise(times[-1]) + after.rounding(0, "energy"))
        return resolved(after.energy, times, lambda K: max(_BENDING * np.abs(K).max(), floor))

    if not goal.baseline.ages:
        # Where K*(0) is not 0, the curve can peak however soon.
        first = after.span[0] / (64 if goal.waiting_time is None else 2**26)
        times, values = refined(scan_times(first, after.span[1]))
        return times, peaks(times, values, after.energy, after.log_slope)
    floor = 10 * after.noise(after.onset)
    scan, count = first_lobe(after, sign, floor, goal.longest)
    times, values = refined(scan[: max(count + 1, 8)])
    heights = np.where(times <= scan[count - 1], np.maximum(sign * values, 0), 0)
    least_fall = max(10 * after.noise(times[-1]), _LEAST_FALL * heights.max())
    if not heights.max() - sign * values[-1] > least_fall or heights.max() < floor:
        return scan, []
    return np.union1d(times, scan), peaks(times, sign * heights, after.energy, after.log_slope)


def solve_hump(solver: Solver[Any], jumps: Steps, goal: KovacsCondition) -> Hump:
    t_w, t_w_error, height, state, inherited, gap, warnings = _wait(solver, jumps, goal)
    # The state is scaled to order 1, since products of its components could underflow.
    unit = max(solver.magnitude(state), _TINY)
    after, scale = solver.relax(jumps.end, state * (1 / unit)), unit / height
    after = SinceStart(after) if goal.baseline.ages else after
    times, tops = _tops(after, math.copysign(1, height), goal)
    s_k, *rivals = tops or [0.0]
    top, noise = at(after.energy, s_k), after.noise(s_k) + 2 * inherited / unit
    error = (
        noise + after.rounding(s_k, "energy") + (t_w_error + jumps.error / abs(height)) * abs(top)
    )

    # Errors gather with time, so the tail of a stiff curve may be far rougher than its top.
    late_error = after.noise(times[-1]) + after.rounding(times[-1], "energy")

    quenched = cache(lambda: solver.relax(jumps.end, jumps.above))

    @one_blas_thread()
    def direct(times: Array) -> Array:
        with solver.arithmetic():
            if goal.baseline.ages:
                return 1 + quenched().energy_change(times) / height
            return quenched().energy(times) / height

    hump = Hump(
        t_w=t_w,
        s_k=None,
        K_max=0.0,
        relative_errors=(t_w_error, 0.0, 0.0),
        curve_error=abs(max(error, late_error) * scale),
        method=solver.name,
        warnings=warnings,
        _approach=lambda t: gap(t) / height,
        _direct=direct,
        _after=after,
        _scale=scale,
        scan=times,
        unit=height,
        drifts=goal.baseline.ages,
    )
    if abs(top) <= 3 * error:
        return hump
    if abs(top * scale) < _TINY:
        return replace(hump, curve_error=_TINY)

    s_k_error = 0.0
    if s_k > 0:
        curvature = abs(np.diff(after.log_slope(s_k * np.array([0.99, 1.01])))[0]) / 0.02
        s_k_error = (noise + after.rounding(s_k, "log_slope")) / max(curvature, 1e-300)
    for rival in rivals:  # another peak that may be as high
        if abs(top) - abs(at(after.energy, rival)) < error:
            s_k_error = max(s_k_error, abs(rival - s_k) / (s_k or rival))
    errors = t_w_error, s_k_error, error / abs(top)
    return replace(hump, s_k=s_k, K_max=top * scale, relative_errors=errors)


def with_spread(hump: Hump, twin: Hump) -> Hump:
    """Count the difference from a solution with perturbed inputs as error."""
    spread = abs(hump.K_max - twin.K_max)
    error, drift = hump.curve_error + spread, abs(twin.t_w - hump.t_w) / (hump.t_w or 1)
    if hump.s_k is None or twin.s_k is None or abs(hump.K_max) <= 3 * error:
        error += abs(hump.K_max)
        return replace(hump, s_k=None, K_max=0.0, curve_error=error, relative_errors=(drift, 0, 0))
    moved = abs(twin.s_k - hump.s_k) / (hump.s_k or 1)
    of_t_w, of_s_k, of_K_max = hump.relative_errors
    errors = max(of_t_w, drift), max(of_s_k, moved), max(of_K_max, spread / abs(hump.K_max))
    return replace(hump, curve_error=error, relative_errors=errors)
