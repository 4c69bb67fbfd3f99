"""The master equation through a ramp, by Radau's implicit method."""

from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import scipy
from scipy import sparse
from scipy.integrate import Radau
from scipy.interpolate import CubicHermiteSpline
from scipy.sparse.linalg import bicgstab

from analysis.theory.solvers.base import OutOfReach, Solver
from kmc.arrays import Array, Sparse
from kmc.core.conditions import Condition, hottest
from kmc.core.equations import Mixing
from kmc.core.protocol import Stage

_MAX_STEPS = 10_000
_MAX_WORK = 2e8  # steps × coordinates
_USUAL_STEPS = 400
_LONGEST_STEP = 1 / 16  # of the ramp
_STEPS_IN_A_STRETCH = 4  # at least
_MAX_DENSE = 150
_OVER = 1e-14  # a share of a ramp that is only the rounding of its steps' sum
_LAST_SLOPE = np.array([-1, 4.5, -9, 5.5])  # of a cubic on [0, 1], from evenly spaced values


class Follows(Enum):
    """What the vector is."""

    STATE = auto()
    DEVIATION = auto()  # from the equilibrium of the moment
    REMAINDER = auto()  # the state less the equilibrium at the ramp's end


class Passage(NamedTuple):
    """Its time is the share of the ramp that is done."""

    values: Array  # [quantity, time]
    energy: CubicHermiteSpline  # the first quantity, through the ends of the steps
    vector: Array  # at the end


def _iterated(matrix: Sparse, right: Array) -> Array:
    """Newton's iteration in each step mends what this leaves."""
    scaling, size = sparse.diags_array(1 / matrix.diagonal()), np.abs(right).max() or 1
    return np.asarray(size * bicgstab(matrix, right / size, rtol=1e-5, maxiter=2000, M=scaling)[0])


def _algebra(
    solver: Solver[Any], stage: Stage, size: int
) -> tuple[Callable[[Condition], Any], dict[str, Any]]:
    """The generator in its cheapest form, and the attributes with which Radau solves with that."""
    if solver.has_mixing:
        return solver.mixing, {"I": 1.0, "lu": lambda shifted: shifted, "solve_lu": Mixing.solve}
    # Building the ends also checks the rates there.
    entries = max(solver.generator(end).nnz for end in (stage.first, stage.last))
    if size <= _MAX_DENSE or entries > size**2 / 4:
        return solver.dense_generator, {}
    if solver.factorises(hottest((stage.first, stage.last))):
        return solver.generator, {}
    return solver.generator, {"lu": sparse.csr_array, "solve_lu": _iterated}


def _replace_algebra(stepper: Radau, parts: dict[str, Any]) -> None:
    """SciPy offers no other way to solve Radau's linear systems, and does not promise this one."""
    if missing := sorted(parts.keys() - vars(stepper).keys()):
        raise OutOfReach(
            f"Radau's method in SciPy {scipy.__version__} has no {missing[0]!r}, which ramps of "
            "this model need; install the SciPy of constraints.txt"
        )
    vars(stepper).update(parts)


def _fastest(generator: Any) -> float:
    return float(np.abs(generator.diagonal()).max())


def through_ramp(
    solver: Solver[Any],
    stage: Stage,
    vector: Array,
    quantities: Callable[[float], Array],
    shares: Array,
    *,
    follows: Follows,
    tolerance: tuple[float, float],
    progress: Callable[[float], None],
    watch: Callable[[float, Array], None] | None = None,
) -> Passage:
    """`quantities` has the rows to read off the vector at each of the `shares` of the ramp. Those
    ascend. No step passes over one of its `stretches`, and `tolerance` is the relative and the
    absolute one. `watch` is shown each of the shares, with the vector there."""
    if len(vector) * _USUAL_STEPS > _MAX_WORK:
        raise OutOfReach("it is too large to follow through a ramp")
    unit = stage.schedule._replace(duration=1.0)
    generator, algebra = _algebra(solver, stage, len(vector))

    @lru_cache(maxsize=8)
    def terms(share: float) -> tuple[Any, Any]:
        """The generator and the drive, in a time that runs from 0 to 1."""
        held = stage.at_share(share)
        scaled = generator(held) * stage.duration
        if follows is Follows.REMAINDER:
            return scaled, scaled @ solver.shift(held, stage.last)
        if follows is Follows.STATE:
            return scaled, 0.0
        return scaled, (unit.end - unit.start) * solver.slope(stage.axis, float(unit.at(share)))

    def jacobian(share: float, *_: Any) -> Any:
        return terms(share)[0]

    def velocity(share: float, y: Array) -> Array:
        return np.asarray(terms(share)[0] @ y - terms(share)[1])

    stepper = Radau(
        velocity,
        0.0,
        vector,
        1.0,
        max_step=_LONGEST_STEP,
        rtol=tolerance[0],
        atol=tolerance[1],
        jac=sparse.eye_array(len(vector)) if solver.has_mixing else jacobian,  # it wants a matrix
    )
    _replace_algebra(
        stepper, algebra | ({"jac": jacobian, "J": jacobian(0.0)} if solver.has_mixing else {})
    )

    energy, values, done = quantities(1.0)[0], np.empty((len(quantities(1.0)), len(shares))), 0
    firsts, lasts = np.transpose(stage.stretches())
    knots = [(0.0, energy @ vector, energy @ velocity(0.0, vector))]
    for _ in range(min(_MAX_STEPS, int(_MAX_WORK / len(vector)))):
        progress(stepper.t)
        allowed = np.maximum(firsts - stepper.t, 0) + (lasts - firsts) / _STEPS_IN_A_STRETCH
        stepper.max_step = allowed[lasts >= stepper.t].min(initial=_LONGEST_STEP)
        try:
            with np.errstate(all="ignore"), catch_warnings(action="ignore"):
                stepper.step()
        except (ValueError, RuntimeError):  # singular in float64
            break
        if stepper.status == "failed":
            break
        interpolant, now = stepper.dense_output(), stepper.t
        due = len(shares) if 1 - now < _OVER else int(shares.searchsorted(now, "right"))
        for mark, share in enumerate(shares[done:due], done):
            values[:, mark] = quantities(share) @ (there := interpolant(min(share, now)))
            if watch:
                watch(share, there)
        # The method's cubic meets the equation at the end of a step. In a stiff step its slope
        # keeps the digits that the product with the generator would lose.
        if stepper.step_size * _fastest(jacobian(now)) > 1:
            nodes = np.linspace(stepper.t_old, now, len(_LAST_SLOPE))
            slope = energy @ interpolant(nodes) @ _LAST_SLOPE / stepper.step_size
        else:
            slope = energy @ velocity(now, stepper.y)
        knots.append((now, energy @ stepper.y, slope))
        done = due
        if 1 - now < _OVER:
            return Passage(values, CubicHermiteSpline(*np.transpose(knots)), stepper.y)
    raise OutOfReach("it is too stiff or too large to follow through a ramp")
