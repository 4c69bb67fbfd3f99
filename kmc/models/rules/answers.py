"""What a rule's functions may return."""

import math
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kmc.arrays import Array, Indices
from kmc.models.rules.questions import Fault, Interview, spelled
from kmc.models.rules.tables import Offset, Table, Torus

_LARGEST = 1e90
_MAX_PROPOSALS = 256  # from one site at a time


class Move(NamedTuple):
    """What a `Lattice` proposes: new values for some sites, as in {(0, 0): 0, (1, 0): 1}.

    It happens at alpha · rate · exp(−barrier/T), times Glauber's or Metropolis's chance for the
    change in the whole energy.
    """

    changes: Mapping[Any, Any]
    rate: float = 1.0
    barrier: float = 0.0


# For each site that changes: by how many places its value goes up, round the list of values.
Shifts: TypeAlias = tuple[tuple[Offset, int], ...]
Proposal: TypeAlias = tuple[Shifts, float, float]  # with its rate and its barrier
Proposals: TypeAlias = tuple[Table, Sequence[tuple[Proposal, ...]]]  # the table points to those


def _number(given: Any) -> float:
    """NaN if it is none."""
    is_number = type(given) in (float, int) or isinstance(given, Real | np.bool_)
    return float(given) if is_number and abs(given) <= _LARGEST else math.nan


def _quantity(_: Interview[float], given: Any) -> float:
    if math.isnan(number := _number(given)):
        raise Fault(f"returns {reprlib.repr(given)}", "Return a finite number")
    return number


def _energy(_: Interview[float], given: Any) -> float:
    if isinstance(given, Real) and given == math.inf:
        return math.inf
    if math.isnan(number := _number(given)):
        remedy = "Return a finite number, or inf to forbid a configuration"
        raise Fault(f"returns {reprlib.repr(given)}", remedy)
    return number


def tabulated_quantity(
    function: Callable[..., Any], values: Sequence[Any], torus: Torus, *, is_energy: bool = False
) -> Table:
    """A site's share of it. Only the energy may be inf."""
    understand = _energy if is_energy else _quantity
    table, answers = Interview(function, understand, values, torus).tabulate()
    return table.holding(np.array(answers)[table.entries]).pruned()


def _shifts(interview: Interview[Any], changes: Mapping[Any, Any]) -> Shifts:
    values, shifts = interview.values, {}
    for key, value in changes.items():
        offset = interview.offset(key)
        if value not in values:
            raise Fault(
                f"gives {spelled(offset)} the unknown value {reprlib.repr(value)}",
                f"Use one of its values, {reprlib.repr(values)}, or add that to them",
            )
        if shift := (values.index(value) - interview.read(offset)) % len(values):
            shifts[offset] = shift
    return tuple(sorted(shifts.items()))


def _proposals(interview: Interview[Any], given: Any) -> tuple[Proposal, ...]:
    """The proposed moves, without those that change nothing or never happen."""
    if given is None or isinstance(given, Move):
        given = [given] if given else []
    if not isinstance(given, Iterable):
        raise Fault(f"returns {reprlib.repr(given)}", "Yield a kmc.Move for each move")
    found = []
    for number, move in enumerate(given):
        if not (isinstance(move, Move) and isinstance(move.changes, dict | Mapping)):
            raise Fault(f"yields {reprlib.repr(move)}", "Yield kmc.Move({site: its new value})")
        if number == _MAX_PROPOSALS:
            raise Fault(f"yields over {_MAX_PROPOSALS} moves at once", "Yield fewer")
        rate, barrier = _number(move.rate), _number(move.barrier)
        if not (rate >= 0 and barrier >= 0):
            name = "barrier" if rate >= 0 else "rate"
            raise Fault(
                f"yields a move whose {name} is {reprlib.repr(getattr(move, name))}",
                f"A {name} is a finite number, and not negative",
            )
        if (shifts := _shifts(interview, move.changes)) and rate:
            found.append((shifts, rate, barrier))
    return tuple(sorted(found))


def tabulated_proposals(
    function: Callable[..., Any], values: Sequence[Any], torus: Torus
) -> Proposals:
    return Interview(function, _proposals, values, torus).tabulate()


def every_energy(function: Callable[..., Any], values: Sequence[Any], torus: Torus) -> Array:
    return np.array(Interview(function, _energy, tuple(values), torus).answers())


def every_proposal(
    function: Callable[..., Any], values: Sequence[Any], torus: Torus
) -> tuple[Indices, Array, Array]:
    """A key for each move in each case, its rate, and its barrier."""
    rows = [
        (case * _MAX_PROPOSALS + number, rate, barrier)
        for case, moves in enumerate(
            Interview(function, _proposals, tuple(values), torus).answers()
        )
        for number, (_, rate, barrier) in enumerate(moves)
    ]
    keys, rates, barriers = np.reshape(rows, (-1, 3)).T
    return keys.astype(np.int64), rates, barriers
