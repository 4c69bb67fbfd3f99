"""The largest jumps at which linear response stays within the tolerance, from exact solutions.

A *ray* holds the pairs of jumps with one ratio. It is named by log₁₀(a/b), and a pair on it by the
larger of its two jumps.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq, minimize_scalar

from analysis.experiment.machine import Show
from analysis.inputs.study import Study
from analysis.studies.validity.result import LARGEST_JUMP, LARGEST_RATIO, own_jumps, reported_scale
from analysis.theory.hump import Theory, linear_error
from analysis.theory.solution import Hump
from analysis.theory.solvers.base import OutOfReach
from kmc.core.protocol import Jumps
from kmc.errors import InputError

_MARGIN = 100  # a miss is shown if it is so many times the solver's error, or far within tolerance
_FLAT = 0.3  # decades of a/b for a decade of t_w; for an exponential it is 1 or more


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
        theory.good_enough = self._theory.good_enough = min(self._tolerance, max(a, b)) / 1e3
        if not (kept := self._linear_at(f"{a / b:.10e}")):
            kept.append(self._theory.linear(jumps))  # it needs only T, so they share one solver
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


_FIRST_JUMP, _LEAST_JUMP = 1e-3, 1e-13
_PROPORTIONAL = 0.01  # a jump up to which a small error is taken to grow in proportion to it
# An error is given as a share of the tolerance.
_FAR_INSIDE, _CLOSE, _FAR_OUTSIDE = 0.1, 0.3, 10
_RIVAL = 0.7  # between two points of a grid, a lower top is not taken to reach the tolerance
_CLOSE_STRIDE = 10**0.1  # for equal jumps whose error is close to the tolerance
_PROBE = 0.05  # of the way to the next point: where the error's slope is looked at
_SLACK = 1e-4  # a relative difference between two errors that may be the solver's
_SLIGHT = 1.1  # after an excess up to this, the square shrinks too little to change its worst rays
_FAR_FROM_LINEAR = 0.15  # a limit beyond which the error need not grow with the jumps on any ray
_MOST_PLATEAUS, _BESIDE_A_PLATEAU = 3, 0.1  # the latter in decades of a/b
_MOST_ROUNDS = 30  # in which the square of jumps shrinks

Error = Callable[[float], float]  # as a share of the tolerance; NaN where the solver fails


class Limit(NamedTuple):
    """The jump is only a lower bound, unless the tolerance ended the search."""

    jump: float | None = None
    ended_by: Literal["tolerance", "range", "solver"] = "solver"


class Grid(NamedTuple):
    """The jumps at which a search looks. Strides are factors between one jump and the next."""

    stride: float  # along equal jumps
    rays: tuple[float, ...]  # that are followed inwards from the limit
    ray_stride: float
    ray_points: int  # at the least
    edge: tuple[float, ...]  # the rays, with their mirror images, that are tried at the limit
    top_precision: float  # of the place of a top, as a share of the way between two points
    precision: float  # of a limit, relative


_LAST_RAY = math.log10(LARGEST_RATIO)
FINE = Grid(
    stride=10 ** (1 / 12),
    rays=(_LAST_RAY, -_LAST_RAY, 2, -2, 1, -1),
    ray_stride=10**0.2,
    ray_points=6,
    edge=tuple(np.linspace(0, _LAST_RAY, 13).tolist()),
    top_precision=0.005,
    precision=1e-8,
)
# For a model that is slow to solve. The error changes fastest with the ratio where that is near 1.
COARSE = Grid(
    stride=10**0.5,
    rays=(_LAST_RAY, -_LAST_RAY),
    ray_stride=2.0,
    ray_points=2,
    edge=(0, 0.25, 0.6, 1.3, _LAST_RAY),
    top_precision=0.03,
    precision=1e-4,
)


def _hides_a_top(error_at: Error, highest: float, other: float) -> tuple[float, float] | None:
    """Where the error may be higher still, between a point that is a maximum and its neighbour."""

    def rise(start: float, end: float) -> float:
        """What the error's slope at the start would make of it by the end."""
        return (error_at(start + _PROBE * (end - start)) - error_at(start)) / _PROBE

    if rise(highest, other) * _PROBE > _SLACK * error_at(highest):
        return highest, other
    if error_at(other) > _RIVAL and error_at(other) + rise(other, highest) > _SLIGHT * error_at(
        highest
    ):
        return (highest + other) / 2, other
    return None


def _with_tops(error_at: Error, points: list[float], grid: Grid) -> list[float]:
    """The ascending points, and any tops between them at which the error may pass the tolerance."""
    errors, tops = np.array([error_at(point) for point in points]), []
    for index in np.flatnonzero((errors > _RIVAL) & (errors < _SLIGHT)).tolist():
        here, around = points[index], slice(max(index - 1, 0), index + 2)
        if not errors[index] >= errors[around].max():
            continue
        for other in points[around]:
            if other != here and (ends := _hides_a_top(error_at, here, other)):
                top = minimize_scalar(
                    lambda point: -np.nan_to_num(error_at(float(point))),
                    bounds=sorted(ends),
                    options={"xatol": abs(other - here) * grid.top_precision},
                )
                tops.append(float(top.x))
    return sorted(points + tops)


def _crossing(error_at: Error, safe: float, unsafe: float, precision: float) -> float:
    """The last safe jump between those two."""
    ends, found_safe = {math.log(safe): safe, math.log(unsafe): unsafe}, [safe]

    def excess(log_jump: float) -> float:
        error = error_at(jump := ends.get(log_jump) or math.exp(log_jump))
        if error <= 1:
            found_safe.append(jump)
        return math.log(max(error, 1e-300)) if math.isfinite(error) else 1.0

    brentq(excess, *ends, xtol=precision)
    return max(found_safe)


def _first_excess(error_at: Error, jumps: list[float], grid: Grid) -> Limit | None:
    """Among ascending jumps, of which the first is safe. None if they all are."""
    for safe, jump in pairwise(_with_tops(error_at, jumps, grid)):
        if math.isnan(error_at(jump)):
            return Limit(safe, "solver")
        if error_at(jump) > 1:
            return Limit(_crossing(error_at, safe, jump, grid.precision), "tolerance")
    return None


def along_equal_jumps(error_at: Error, grid: Grid) -> Limit:
    """The largest jump up to which all are within the tolerance. `error_at` should be cached."""
    first = _FIRST_JUMP
    while not error_at(first) < _FAR_INSIDE:
        if (first := first / 10) < _LEAST_JUMP:
            return Limit()
    jumps = [first]
    while (last := jumps[-1]) < LARGEST_JUMP and (error := error_at(last)) <= 1:
        stride = max(grid.stride, min(_FAR_INSIDE / max(error, 1e-300), _PROPORTIONAL / last))
        if error > _CLOSE:
            stride = min(stride, _CLOSE_STRIDE)
        jumps.append(min(last * stride, LARGEST_JUMP))
    return _first_excess(error_at, jumps, grid) or Limit(LARGEST_JUMP, "range")


def _along_a_ray(error_at: Error, limit: Limit, grid: Grid) -> Limit:
    """The limit, or that of the ray if it is lower. The ray is followed inwards from there, until
    its error is small and falls with the jump."""
    if limit.jump is None:
        return limit
    jumps = [limit.jump]

    def is_far_enough() -> bool:
        inner, outer = error_at(jumps[-1]), error_at(jumps[-2])
        return inner < _FAR_INSIDE or (inner < _RIVAL and not inner > outer)

    while len(jumps) < grid.ray_points or not is_far_enough():
        if jumps[-1] < _LEAST_JUMP:
            return Limit()
        inner = jumps[-1] / (grid.ray_stride if error_at(jumps[-1]) < _FAR_OUTSIDE else 4)
        if error_at(jumps[-1]) < _RIVAL and math.isnan(error_at(inner)):
            break  # a hump that is too small to solve is no reason to doubt a larger one
        jumps.append(inner)
    return _first_excess(error_at, jumps[::-1], grid) or limit


def for_any_jumps(plane: Plane, tolerance: float, equal: Limit, grid: Grid) -> Limit:
    """The largest j such that every pair of jumps up to j, in any ratio up to `LARGEST_RATIO`, is
    within the tolerance. That square of jumps begins at the limit for `equal` ones, and shrinks to
    the limit of the ray that is worst on its edge, until none there passes the tolerance."""

    def error_at(ray: float, jump: float) -> float:
        return plane(jump * min(10**ray, 1), jump * min(10**-ray, 1)).error / tolerance

    grid = grid._replace(precision=max(grid.precision, _SLACK))
    limit = equal
    plateaus = [ray for ray in plane.plateaus() if abs(ray) < _LAST_RAY - _BESIDE_A_PLATEAU]
    beside = [
        ray + side * _BESIDE_A_PLATEAU for ray in plateaus[:_MOST_PLATEAUS] for side in (1, -1)
    ]
    rays = sorted({*grid.edge, *(-ray for ray in grid.edge), *beside})
    for ray in (*grid.rays, *beside):
        limit = _along_a_ray(partial(error_at, ray), limit, grid)
    if grid.rays != FINE.rays and (limit.jump or 0) > _FAR_FROM_LINEAR:
        return for_any_jumps(plane, tolerance, limit, FINE)
    suspects: list[float] = []
    for _ in range(_MOST_ROUNDS):
        if limit.jump is None:
            break
        on_edge = partial(error_at, jump=limit.jump)
        tried = suspects or _with_tops(on_edge, rays, grid)
        errors = {ray: np.nan_to_num(on_edge(ray), nan=np.inf) for ray in tried}
        if errors[worst := max(errors, key=errors.__getitem__)] <= 1 + _SLACK:
            return limit
        suspects = [ray for ray in tried if errors[ray] > 1] if errors[worst] < _SLIGHT else []
        limit = _along_a_ray(partial(error_at, worst), limit, grid)
    return Limit()


_USUAL_RANGE = (1e-4, 0.5)
_MARGIN_BELOW, _MARGIN_ABOVE = 3, 1.4  # factors between a mark and the map's edge
_BELOW_A_KEY = 30  # the same, below the marks of a key, which has no usual range


def _range(marks: Sequence[float], *, lowers_T: bool) -> tuple[float, float]:
    """The range of one jump that the map covers. One that lowers the temperature ends at 1, which
    is T = 0."""
    top = _MARGIN_ABOVE * max(marks)
    if lowers_T:
        top = min(top, (1 + max(marks)) / 2)
    return min(_USUAL_RANGE[0], min(marks) / _MARGIN_BELOW), max(_USUAL_RANGE[1], top)


def _range_in_a_key(study: Study, marks: Sequence[float], way: int) -> tuple[float, float]:
    """The same for a jump of a key in that direction, which ends with the key's range."""
    top = _MARGIN_ABOVE * max(marks)
    try:
        study.conditions.family.at(study.jumps.final + way * top)
    except InputError:
        top = max(marks)
    return min(marks) / _BELOW_A_KEY, top


class ErrorMap:
    """It holds the run's own jumps and the limits. Both axes have one logarithmic step, so that the
    points on a diagonal share their linear hump."""

    def __init__(self, study: Study, limits: Sequence[float], points: int) -> None:
        first_way, self._scale = -1 if study.jumps.rises_first else 1, reported_scale(study)
        of_a, of_b = (
            _range_in_a_key(study, [own, *limits], way)
            if study.jumps.axis.key
            else _range([own, *limits], lowers_T=way < 0)
            for own, way in zip(own_jumps(study), (first_way, -first_way), strict=True)
        )
        shares = np.geomspace(min(low / high for low, high in (of_a, of_b)), 1, points)
        self._a, self._b = of_a[1] * shares, of_b[1] * shares
        self._misses = np.full((points, points, len(Miss._fields)), np.nan)

    def fill(self, plane: Plane, show: Show) -> bool:
        """Returns False if it was interrupted. A column shares its T1, and so its rates."""
        points = len(self._a)
        with suppress(KeyboardInterrupt):
            for done, (column, row) in enumerate(np.ndindex(points, points)):
                show("Mapping the error", done / points**2)
                a, b = float(self._a[row]), float(self._b[column])
                self._misses[row, column] = plane(a / self._scale, b / self._scale)
            return True
        return False

    @property
    def arrays(self) -> xr.Dataset:
        maps = {name: (("a", "b"), self._misses[..., i]) for i, name in enumerate(Miss._fields)}
        return xr.Dataset(maps, {"a": self._a, "b": self._b})
