"""The Kovacs hump, exact and in linear response.

Both are one calculation. Linear response relaxes at T in both stages, and replaces each difference
of equilibria by the temperature step times dp/dT.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from analysis.log import warn
from analysis.records.findings import Predicted
from analysis.solvers.base import OutOfReach, Relaxation, Solver, Vector
from analysis.solvers.ladder import ladder
from analysis.theory.search import Curve, at, checked_times, peaks, resolved, root, scan_times, turn
from kmc.arrays import Array
from kmc.errors import InputError, NeverCrosses
from kmc.models.base import Model
from kmc.models.levels import SAME_ENERGY, Levelled
from kmc.protocol import Jumps
from kmc.serial import one_blas_thread
from kmc.settings import INFINITE

GOOD_ENOUGH = 1e-7  # relative error at which no better solver is tried
NO_LINEAR = "linear response needs finite jumps, and a temperature is infinite"
_DOUBTFUL = 1e-6
_TINY = 1e-306
_BENDING = 2e-3  # what a scan may miss of a curve, as a share of its size
_NO_HUMP = 1e-9  # an error in K* below which "nothing above the error" means no hump


@dataclass(frozen=True)
class Hump:
    """Call it with times s for K*(s). Without a hump, `K_max` is 0 and `s_k` is None.

    `relative_error` estimates the largest numerical error of `t_w`, `s_k` and `K_max`, and
    `curve_error` the absolute error of K*.
    """

    t_w: float
    s_k: float | None
    K_max: float
    relative_error: float
    curve_error: float
    method: str
    warnings: tuple[str, ...]
    _approach: Callable[[Array], Array]
    _direct: Callable[[Array], Array]
    _after: Relaxation
    _scale: float  # K* per unit of its energy
    scan: Array = field(compare=False)  # times that cover all that follows the second jump

    @one_blas_thread()
    def __call__(self, s: ArrayLike) -> Array:
        times = checked_times(s)
        if self.s_k is None or not times.size:
            return np.zeros_like(times)
        return (self._after.energy(times.ravel()) * self._scale).reshape(times.shape) + 0.0

    def __repr__(self) -> str:
        return f"Hump(t_w={self.t_w}, s_k={self.s_k}, K_max={self.K_max}, method={self.method!r})"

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


class _Steps(NamedTuple):
    T_wait: float
    T: float
    total: Vector  # p0 − p1
    above: Vector  # p0 − p
    below: Vector  # p1 − p
    error: float  # in the energy of each


def _exact_steps(solver: Solver[Any], T0: float, T1: float, T: float) -> _Steps:
    shifts = solver.shift(T0, T1), solver.shift(T0, T), solver.shift(T1, T)
    return _Steps(T1, T, *shifts, solver.shift_error(T))


def _linear_steps(solver: Solver[Any], T0: float, T1: float, T: float) -> _Steps:
    above, below = (solver.slope(T) * step for step in (T0 - T, T1 - T))
    error = solver.shift_error(T) * abs(T0 - T) / (1e-4 * T)  # dp/dT is a finite difference
    return _Steps(T, T, above - below, above, below, error)


def _with_dips(
    gap: Curve, slope: Curve, times: Array, noise: float, room: float
) -> tuple[Array, Array, Array]:
    """Times, the gap there, and those of them at which it turns back close to zero: it may dip
    through zero between two times. `room` is how far it can go to the nearer side."""
    times, values = resolved(gap, times, lambda _: max(_BENDING * room, 10 * noise))
    sign = np.sign(values[0])
    left, middle, right = sliding_window_view(sign * values, 3).T
    lowest = (np.minimum(left, right) > middle) & (np.maximum(left, right) > middle + 10 * noise)
    close = 1 + np.flatnonzero(lowest & (np.abs(middle) < 0.1 * room))
    if not len(close):
        return times, values, np.empty(0)
    dips = np.array([turn(times, dip, -sign, slope) for dip in close[:20]])
    times = np.union1d(times, dips)
    return times, gap(times), dips


def _first_crossing(
    gap: Curve, slope: Curve, times: Array, noise: float, room: float
) -> tuple[float, tuple[str, ...]]:
    times, values, dips = _with_dips(gap, slope, times, noise, room)
    beyond = np.flatnonzero(np.sign(values) != np.sign(values[0]))
    if not len(beyond):
        raise NeverCrosses(
            "at protocol.T1 the mean energy never reaches its equilibrium value at protocol.T, or "
            "not within a time that float64 can hold; change T1, or give protocol.waiting_time"
        )
    if (np.isin(times, dips) & (np.abs(values) < noise))[: beyond[0] + 1].any():
        raise OutOfReach("the energy touches its target, and rounding hides whether it crosses")
    crossings = np.count_nonzero(np.diff(np.sign(values[np.abs(values) > 3 * noise])))
    warning = f"The mean energy crosses its target {crossings} times; t_w is the first crossing."
    return root(gap, times[beyond[0] - 1], times[beyond[0]]), (warning,) if crossings > 1 else ()


def _solve(solver: Solver[Any], jumps: _Steps, waiting_time: float | None) -> Hump:
    height, depth = float(solver.energy(jumps.above)), float(solver.energy(jumps.below))
    if not abs(height) > max(3 * jumps.error, 1e-290):
        raise NeverCrosses(SAME_ENERGY)
    waiting = solver.relax(jumps.T_wait, jumps.total)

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
        room = min(abs(height), abs(depth) or np.inf)
        t_w, warnings = _first_crossing(
            gap, waiting.log_slope, scan_times(first, slow), waiting.noise(slow), room
        )
    else:
        t_w, warnings = waiting_time, ()
    inherited = waiting.noise(t_w) + jumps.error
    slack = inherited + waiting.rounding(t_w, "energy_change" if early else "energy")
    state = jumps.above + waiting.vector_change(t_w) if early else jumps.below + waiting.vector(t_w)

    t_w_error = 0.0
    if waiting_time is None:
        t_w_error = slack / max(abs(at(waiting.log_slope, t_w)), 1e-300)
        # The Kovacs condition holds exactly, and what rounding left of it could dwarf the hump.
        state = state - jumps.above / solver.energy(jumps.above) * solver.energy(state)
    else:
        inherited = slack

    # The state is scaled to order 1, since products of its components could underflow.
    unit = max(solver.magnitude(state), _TINY)
    after, scale = solver.relax(jumps.T, state * (1 / unit)), unit / height
    # Where K*(0) is not 0, the curve can peak however soon.
    times = scan_times(after.span[0] / (64 if waiting_time is None else 2**26), after.span[1])
    floor = 10 * (after.noise(times[-1]) + after.rounding(0, "energy"))
    times, values = resolved(after.energy, times, lambda K: max(_BENDING * np.abs(K).max(), floor))
    s_k, *rivals = peaks(times, values, after.energy, after.log_slope)
    top, noise = at(after.energy, s_k), after.noise(s_k) + 2 * inherited / unit
    error = (
        noise + after.rounding(s_k, "energy") + (t_w_error + jumps.error / abs(height)) * abs(top)
    )

    quenched = cache(lambda: solver.relax(jumps.T, jumps.above))

    @one_blas_thread()
    def direct(times: Array) -> Array:
        with solver.arithmetic():
            return quenched().energy(times) / height

    hump = Hump(
        t_w=t_w,
        s_k=None,
        K_max=0.0,
        relative_error=t_w_error,
        curve_error=abs(error * scale),
        method=solver.name,
        warnings=warnings,
        _approach=lambda t: gap(t) / height,
        _direct=direct,
        _after=after,
        _scale=scale,
        scan=times,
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
    relative_error = max(t_w_error, s_k_error, error / abs(top))
    return replace(hump, s_k=s_k, K_max=top * scale, relative_error=relative_error)


def _with_spread(hump: Hump, twin: Hump) -> Hump:
    """Count the difference from a solution with perturbed inputs as error."""
    spread = abs(hump.K_max - twin.K_max)
    error, drift = hump.curve_error + spread, abs(twin.t_w - hump.t_w) / (hump.t_w or 1)
    if hump.s_k is None or twin.s_k is None or abs(hump.K_max) <= 3 * error:
        error += abs(hump.K_max)
        return replace(hump, s_k=None, K_max=0.0, curve_error=error, relative_error=drift)
    moved = abs(twin.s_k - hump.s_k) / (hump.s_k or 1)
    worst = max(hump.relative_error, drift, moved, spread / abs(hump.K_max))
    return replace(hump, curve_error=error, relative_error=worst)


def _judged(hump: Hump, name: str) -> Hump:
    if hump.relative_error > 0.1 or (hump.s_k is None and hump.curve_error > _NO_HUMP):
        raise OutOfReach("it is too stiff: rounding errors are as large as the result")
    warnings = [
        f"{name.capitalize()}: {warning[0].lower()}{warning[1:]}" for warning in hump.warnings
    ]
    if hump.s_k is None:
        bound = f"|K*| stays below {4 * hump.curve_error:.0e}" if hump.curve_error else "K* is 0"
        warnings.append(
            f"There is no {name} hump: {bound}, as when the energy relaxes at a single rate."
        )
    if hump.relative_error > _DOUBTFUL:
        warnings.append(
            f"The {name} t_w, s_k and K_max are unreliable beyond a relative error of "
            f"{hump.relative_error:.0e}, because the problem is too stiff for its solver "
            f"({hump.method})."
        )
    return replace(hump, warnings=tuple(warnings))


class Theory:
    """Solves one model near the given temperatures, and reuses what it can between protocols."""

    def __init__(self, model: Model, temperatures: list[float]) -> None:
        self._model, self._solvers = model, ladder(model, temperatures)
        self.good_enough = GOOD_ENOUGH

    def _require_scale(self, T0: float, T: float) -> None:
        """Extended precision would take the rounding of a stationary state for a signal."""
        if isinstance(self._model, Levelled) and self._model.log_weights is None:
            self._model.kovacs_scale(T0, T)

    def exact(self, T0: float, T1: float, T: float, waiting_time: float | None = None) -> Hump:
        if T1 == INFINITE and not getattr(self._model, "is_balanced", True):
            raise OutOfReach("the rule breaks detailed balance, and T1 is infinite")
        self._require_scale(T0, T)
        return _judged(self._best(lambda s: _exact_steps(s, T0, T1, T), waiting_time), "exact")

    def linear(self, T0: float, T1: float, T: float, waiting_time: float | None = None) -> Hump:
        if INFINITE in (T0, T1):
            raise InputError(NO_LINEAR)
        self._require_scale(1.01 * T, T)
        return _judged(self._best(lambda s: _linear_steps(s, T0, T1, T), waiting_time), "linear")

    @one_blas_thread()
    def _best(self, jumps: Callable[[Solver[Any]], _Steps], waiting_time: float | None) -> Hump:
        found: list[Hump] = []
        failures: list[Exception] = []
        for solver in self._solvers:
            try:
                with solver.arithmetic():
                    hump = _solve(solver, jumps(solver), waiting_time)
                    if twin := solver.perturbed():
                        hump = _with_spread(hump, _solve(twin, jumps(twin), waiting_time))
            except (OutOfReach, NeverCrosses) as failure:
                failures.append(failure)
                continue
            if hump.s_k is not None and hump.relative_error <= self.good_enough:
                return hump
            found.append(hump)
        if not found:
            raise max(reversed(failures), key=lambda failure: isinstance(failure, NeverCrosses))
        return min(found, key=lambda hump: hump.curve_error)


def _hump(solve: Callable[..., Hump], model: Model, jumps: Jumps) -> Hump:
    temperatures = [jumps.T0, jumps.T1, jumps.T]
    try:
        hump = solve(Theory(model, temperatures), *temperatures, jumps.waiting_time)
    except OutOfReach as reason:
        raise InputError(f"this model cannot be solved, since {reason}; simulate it") from None
    warn(hump.warnings)
    return hump


def exact_hump(
    model: Model, *, T0: float, T1: float, T: float, waiting_time: float | None = None
) -> Hump:
    """The master equation's own hump, at any jump size."""
    return _hump(Theory.exact, model, Jumps(T0=T0, T1=T1, T=T, waiting_time=waiting_time))


def linear_hump(
    model: Model, *, T0: float, T1: float, T: float, waiting_time: float | None = None
) -> Hump:
    """K* = (φ(s + t_w) − x φ(s))/(1 − x), with φ(t_w) = x unless a waiting time is given."""
    return _hump(Theory.linear, model, Jumps(T0=T0, T1=T1, T=T, waiting_time=waiting_time))
