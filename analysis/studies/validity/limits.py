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
_MOST_ROUNDS = 30  # in which the square of jumps shrinks

Error = Callable[[float], float]  # as a share of the tolerance; NaN where the solver fails


class Limit(NamedTuple):
    """The jump is only a lower bound, unless the tolerance ended the search."""

    jump: float | None = None
    ended_by: Literal["tolerance", "range", "solver"] = "solver"


class Grid(NamedTuple):
    """Where a search looks. Strides are factors between one jump and the next."""

    stride: float  # along equal jumps
    rays: tuple[int, ...]  # that are followed inwards; the others are tried at the limit alone
    ray_stride: float
    ray_points: int  # at the least
    rays_per_decade: int
    top_precision: float  # of the place of a top, as a share of the way between two points
    precision: float  # of a limit, relative


FINE = Grid(10 ** (1 / 12), (3, -3, 2, -2, 1, -1), 10**0.2, 6, 4, 0.005, 1e-8)
COARSE = Grid(10**0.5, (3, -3), 2.0, 2, 1, 0.015, 1e-4)  # for a model that is slow to solve


def _with_tops(error_at: Error, points: list[float], grid: Grid) -> list[float]:
    """The ascending points, and any tops between them at which the error may pass the tolerance."""
    errors, tops = np.array([error_at(point) for point in points]), []
    for index in np.flatnonzero((errors > _RIVAL) & (errors < _SLIGHT)).tolist():
        here, around = points[index], slice(max(index - 1, 0), index + 2)
        if not errors[index] >= errors[around].max():
            continue
        for other in (other for other in points[around] if other != here):
            if error_at(here + _PROBE * (other - here)) > errors[index] * (1 + _SLACK):
                top = minimize_scalar(
                    lambda point: -np.nan_to_num(error_at(float(point))),
                    bounds=sorted((here, other)),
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
        jumps.append(jumps[-1] / (grid.ray_stride if error_at(jumps[-1]) < _FAR_OUTSIDE else 4))
    return _first_excess(error_at, jumps[::-1], grid) or limit


def for_any_jumps(plane: Plane, tolerance: float, equal: Limit, grid: Grid) -> Limit:
    """The largest j such that every pair of jumps up to j, in any ratio up to `LARGEST_RATIO`, is
    within the tolerance. That square of jumps begins at the limit for `equal` ones, and shrinks to
    the limit of the ray that is worst on its edge, until none there passes the tolerance."""

    def error_at(ray: float, jump: float) -> float:
        return plane(jump * min(10**ray, 1), jump * min(10**-ray, 1)).error / tolerance

    grid = grid._replace(precision=max(grid.precision, _SLACK))
    decades, limit = round(math.log10(LARGEST_RATIO)), equal
    rays = np.linspace(-decades, decades, 2 * decades * grid.rays_per_decade + 1).tolist()
    for ray in grid.rays:
        limit = _along_a_ray(partial(error_at, float(ray)), limit, grid)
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
