"""The largest jumps at which linear response stays within the tolerance, from exact solutions.

A *ray* holds the pairs of jumps with one ratio. It is named by log₁₀(a/b), and a pair on it by the
larger of its two jumps.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from analysis.studies.validity.plane import Plane
from analysis.studies.validity.result import LARGEST_JUMP, LARGEST_RATIO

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
