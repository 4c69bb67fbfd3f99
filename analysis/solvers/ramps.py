"""The master equation through a ramp, by Radau's implicit method."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
from scipy import sparse
from scipy.integrate import Radau
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import bicgstab

from analysis.solvers.base import OutOfReach, Solver
from kmc.arrays import Array, Sparse
from kmc.models.continuous.mixing import Mixing
from kmc.protocol import Course

_MAX_STEPS = 10_000
_MAX_WORK = 2e8  # steps × coordinates
_MAX_DENSE = 150


class Passage(NamedTuple):
    values: Array  # [quantity, time]
    slopes: Array  # [time]: of the first quantity, against T
    vector: Array  # at the end


def _iterated(matrix: Sparse, right: Array) -> Array:
    """Newton's iteration in each step mends what this leaves."""
    scaling, size = sparse.diags_array(1 / matrix.diagonal()), np.abs(right).max() or 1
    return np.asarray(size * bicgstab(matrix, right / size, rtol=1e-5, maxiter=2000, M=scaling)[0])


def _algebra(
    solver: Solver[Any], course: Course, size: int
) -> tuple[Callable[[float], Any], dict[str, Any]]:
    """The generator in its cheapest form, and the attributes with which Radau solves with that."""
    if solver.mixing:
        return solver.mixing, {"I": 1.0, "lu": lambda shifted: shifted, "solve_lu": Mixing.solve}
    # Building the ends also checks the rates there.
    entries = max(solver.generator(T).nnz for T in (course.start, course.end))
    if size <= _MAX_DENSE or entries > size**2 / 4:
        return solver.dense_generator, {}
    if solver.factorises(max(course.start, course.end)):
        return solver.generator, {}
    return solver.generator, {"lu": sparse.csr_array, "solve_lu": _iterated}


def through_ramp(
    solver: Solver[Any],
    course: Course,
    vector: Array,
    quantities: Array,
    times: Array,
    *,
    deviation: bool,
    tolerance: tuple[float, float],
    progress: Callable[[float], None],
) -> Passage:
    """`vector` is the state, or its `deviation` from the equilibrium of the moment. `times` ascend,
    and `tolerance` is the relative and the absolute one."""
    change, unit = course.end - course.start, course._replace(duration=1.0)
    generator, algebra = _algebra(solver, course, len(vector))

    @lru_cache(maxsize=8)
    def terms(share: float) -> tuple[Any, Any]:
        """In a time that runs from 0 to 1."""
        T = float(unit.T(share))
        drive = change * solver.slope(T) if deviation else 0.0
        return generator(T) * course.duration, drive

    def jacobian(share: float, *_: Any) -> Any:
        return terms(share)[0]

    stepper = Radau(
        lambda share, y: terms(share)[0] @ y - terms(share)[1],
        0.0,
        vector,
        1.0,
        max_step=1 / 16,
        rtol=tolerance[0],
        atol=tolerance[1],
        jac=sparse.eye_array(len(vector)) if solver.mixing else jacobian,  # it wants a matrix
    )
    vars(stepper).update(algebra | ({"jac": jacobian, "J": jacobian(0.0)} if solver.mixing else {}))

    shares, done = np.minimum(times / course.duration, 1), 0
    values, slopes = np.empty((len(quantities), len(times))), np.empty(len(times))
    for _ in range(min(_MAX_STEPS, int(_MAX_WORK / len(vector)))):
        progress(stepper.t)
        try:
            with np.errstate(all="ignore"), catch_warnings(action="ignore"):
                stepper.step()
        except (ValueError, RuntimeError):  # singular in float64
            break
        if stepper.status == "failed":
            break
        if (due := int(shares.searchsorted(stepper.t, "right"))) > done:
            # The method's own interpolant is a cubic, which four of its values fix.
            nodes = np.linspace(stepper.t_old, stepper.t, 4)
            cubic = CubicSpline(nodes, quantities @ stepper.dense_output()(nodes), axis=1)
            values[:, done:due] = cubic(shares[done:due])
            slopes[done:due], done = cubic(shares[done:due], 1)[0] / change, due
        if stepper.status == "finished":
            return Passage(values, slopes, stepper.y)
    raise OutOfReach("it is too stiff or too large to follow through a ramp")
