"""A rule through a ramp of one of its keys.

The rule may depend on the key in any way. Its answers are surveyed along the ramp, and it is
tabulated at a few points of each smooth stretch. Each move's rate and rise are then polynomials
through those points, which the kernels evaluate at the moment of a proposal.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from kmc.activity import pulse
from kmc.arrays import Array, Indices
from kmc.fields import is_built_in
from kmc.kernels.rates import Kinetics
from kmc.kernels.schedule import Schedule
from kmc.models.own.code import Reader
from kmc.models.parts.kernels import Drift
from kmc.models.rules.answers import every_energy, every_proposal
from kmc.models.rules.definition import kinetics_of, torus_of
from kmc.models.rules.moves import MoveTable
from kmc.models.survey import DEGREE, INSIDE, NEGLIGIBLE, RATE_ERROR, Span, halved, smooth_stretches
from kmc.models.windows import drifting_kinetics

_DEGREES = 1, DEGREE - 1  # odd ones, so that no point lies in the middle
_SPARE_TERMS = 2  # which estimate the error
_NARROWEST = 1e-9  # of the ramp: such a window lies on a step or a kink, and is held


class Window(NamedTuple):
    end: float  # since the ramp began
    schedule: Schedule
    rule: Any  # whose table has the moves
    kinetics: Kinetics


class _Piece(NamedTuple):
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


def _fit(drift: Drift, span: Span, degree: int) -> _Piece | None:
    """A rule within those shares of the whole ramp, and Chebyshev's series for its moves' laws."""
    (first, last), nodes = span, INSIDE * chebyshev.chebpts2(degree + 1 + _SPARE_TERMS)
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
            RATE_ERROR * (sizes[:, 0] + NEGLIGIBLE / ((last - first) * drift.whole_duration)),
            RATE_ERROR * drift.T + 1e-12 * sizes[:, 1] + 8 * rule.width_of_a_tie,
        ]
    )
    return _Piece(rule, series) if (np.abs(rest).sum(axis=-1) <= allowed).all() else None


def _piece(drift: Drift, span: Span) -> _Piece | None:
    found = next(filter(None, (_fit(drift, span, degree) for degree in _DEGREES)), None)
    if found or span[1] - span[0] > _NARROWEST:
        return found
    rule = drift.whole(sum(span) / 2)
    return _Piece(rule, _laws(rule, drift.T)[..., None])


def _energies(drift: Drift, share: float) -> tuple[Indices, Array]:
    """As rates that are negligible where the energies are, beside the temperature or a tie."""
    rule, tie = drift.unprepared(share), drift.whole(0.0).width_of_a_tie
    energies = np.nan_to_num(every_energy(rule.energy, rule.values, torus_of(rule)), posinf=0)
    unit = drift.T + tie / RATE_ERROR
    return np.arange(len(energies)), energies / unit * NEGLIGIBLE / drift.whole_duration


def _rates(drift: Drift, share: float) -> tuple[Indices, Array]:
    rule = drift.unprepared(share)
    keys, rates, barriers = every_proposal(rule.proposals, rule.values, torus_of(rule))
    return keys, rule.alpha * rates * np.exp(-barriers / drift.T)


def _reads(rule: Any, function: str, key: str) -> bool:
    """Whether that function may depend on the key in a way of the user's."""
    if is_built_in(type(rule)):
        return False
    reader = Reader(rule, function)
    is_unseen = not reader.methods or any(each.hands_on_self for each in reader.routines.values())
    return is_unseen or key in reader.members


def stretches_of(drift: Drift) -> list[Span]:
    """Of the whole ramp."""
    if "stretches" not in drift.shared:
        spans = [(0.0, 1.0)]
        for function, read in (("energy", _energies), ("proposals", _rates)):
            if _reads(drift.whole(0.0), function, drift.key):
                spans = smooth_stretches(partial(read, drift), drift.whole_duration, spans)
        drift.shared["stretches"] = spans
    return list(drift.shared["stretches"])


def fitted_laws(drift: Drift) -> list[Window]:
    """The whole ramp is fitted once. Each part takes its stretch of the polynomials."""
    if "pieces" not in drift.shared:
        drift.shared["pieces"] = list(halved(partial(_piece, drift), stretches_of(drift)))
    (begun, end), pace, windows = drift.span, drift.whole_duration, []
    for (first, last), (rule, series) in drift.shared["pieces"]:
        if (low := max(first, begun)) >= (high := min(last, end)):
            continue
        nodes = chebyshev.chebpts1(series.shape[-1])
        places = 2 * (low + (high - low) * (nodes + 1) / 2 - first) / (last - first) - 1
        own = _series_through(nodes, series @ chebyshev.chebvander(places, len(nodes) - 1).T)
        schedule = Schedule(drift.T, drift.T, (high - low) * pace)
        kinetics = drifting_kinetics(own, rule.rule == "metropolis")
        windows.append(Window((high - begun) * pace, schedule, rule, kinetics))
    return windows
