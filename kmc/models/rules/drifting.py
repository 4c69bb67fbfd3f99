"""A rule through a ramp of one of its keys.

The rule may depend on the key in any way, so it is tabulated at a few points of the ramp. Each
move's rate and rise are then polynomials through those points, which the kernels evaluate at the
moment of a proposal. Where no polynomial follows them to `RATE_ERROR`, the window is halved.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kmc.activity import pulse
from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.kernels.rates import Kinetics
from kmc.models.parts.kernels import Drift
from kmc.models.rules.definition import kinetics_of
from kmc.models.rules.moves import MoveTable
from kmc.models.windows import DEGREE, RATE_ERROR, drifting_kinetics
from kmc.protocol import Schedule

# The points lie just inside a window. At a round value such as 0, moves may merge or vanish.
_INSIDE = 1 - 1e-7
_DEGREES = 1, DEGREE - 1  # odd ones, so that no point lies in the middle
_SPARE_TERMS = 2  # which estimate the error
_NARROWEST = 1e-9  # of the ramp: such a window lies on a step or a kink, and is held
_MOST_FITS = 400


class Window(NamedTuple):
    end: float  # since the ramp began
    schedule: Schedule
    rule: Any  # whose table has the moves
    kinetics: Kinetics


class _Piece(NamedTuple):
    first: float  # a share of the whole ramp
    last: float
    rule: Any
    series: Array  # [move, rate or rise, term]


def _same_moves(table: MoveTable, other: MoveTable) -> Indices | None:
    """[move]: its number in the other table, if that has the same moves in the same places."""
    numbers = np.zeros(len(table.rates), np.int64)
    if [each.changed for each in table.channels] != [each.changed for each in other.channels]:
        return None
    for (_, ours), (_, theirs) in zip(table.channels, other.channels, strict=True):
        if ours.offsets != theirs.offsets:
            return None
        numbers[ours.entries] = theirs.entries
        if not np.array_equal(numbers[ours.entries], theirs.entries):
            return None
    is_same = all(
        np.array_equal(ours, theirs[numbers])
        for ours, theirs in ((table.before, other.before), (table.after, other.after))
    )
    return numbers if is_same else None


def _laws(rule: Any, T: float) -> Array:
    """[move, 2]: its rate with the barrier's factor, and its rise."""
    kinetics = kinetics_of(rule)
    return np.column_stack([kinetics.rates * np.exp(-kinetics.barriers / T), kinetics.rises])


def _series_through(nodes: Array, values: Array) -> Array:
    return np.asarray(values @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)).T)


def _fit(
    drift: Drift, duration: float, first: float, last: float, degree: int
) -> tuple[Any, Array] | None:
    """A rule within those shares of the whole ramp, and Chebyshev's series for its moves' laws."""
    nodes = _INSIDE * chebyshev.chebpts2(degree + 1 + _SPARE_TERMS)
    shares = (first + (last - first) * (nodes + 1) / 2).tolist()
    rule, laws = drift.whole(shares[1]), []
    for other in map(drift.whole, shares):
        pulse()
        if (numbers := _same_moves(rule.tabulated.moves, other.tabulated.moves)) is None:
            return None
        laws.append(_laws(other, drift.T)[numbers])
    series, rest = np.split(_series_through(nodes, np.stack(laws, axis=-1)), [degree + 1], axis=-1)
    sizes = np.abs(series).sum(axis=-1)
    # A rate too low to give a move in the whole window needs no digits of its own. A rise counts
    # beside the temperature, and is known only to its own rounding.
    allowed = np.column_stack(
        [
            RATE_ERROR * (sizes[:, 0] + 1e-4 / ((last - first) * duration)),
            RATE_ERROR * drift.T + 1e-12 * sizes[:, 1] + 8 * rule.width_of_a_tie,
        ]
    )
    return (rule, series) if (np.abs(rest).sum(axis=-1) <= allowed).all() else None


def _pieces(drift: Drift) -> list[_Piece]:
    pending, pieces = [(0.0, 1.0)], []
    duration = drift.duration / (drift.span[1] - drift.span[0])
    for _ in range(_MOST_FITS):
        first, last = pending.pop()
        middle, fits = (first + last) / 2, (_fit(drift, duration, first, last, n) for n in _DEGREES)
        if fit := next(filter(None, fits), None):
            pieces.append(_Piece(first, last, *fit))
        elif last - first > _NARROWEST:
            pending += [(middle, last), (first, middle)]
        else:
            rule = drift.whole(middle)
            pieces.append(_Piece(first, last, rule, _laws(rule, drift.T)[..., None]))
        if not pending:
            return pieces
    raise InputError(
        f"this rule is not smooth enough in model.{drift.key} to simulate through a ramp of it; "
        "use stages with durations, or a narrower ramp"
    )


def fitted_laws(drift: Drift) -> list[Window]:
    """The whole ramp is fitted once. Each part takes its stretch of the polynomials."""
    if not drift.shared:
        drift.shared.extend(_pieces(drift))
    (begun, end), windows = drift.span, []
    pace = drift.duration / (end - begun)
    for first, last, rule, series in drift.shared:
        if (low := max(first, begun)) >= (high := min(last, end)):
            continue
        nodes = chebyshev.chebpts1(series.shape[-1])
        places = 2 * (low + (high - low) * (nodes + 1) / 2 - first) / (last - first) - 1
        own = _series_through(nodes, series @ chebyshev.chebvander(places, len(nodes) - 1).T)
        schedule = Schedule(drift.T, drift.T, (high - low) * pace)
        kinetics = drifting_kinetics(own, rule.rule == "metropolis")
        windows.append(Window((high - begun) * pace, schedule, rule, kinetics))
    return windows
