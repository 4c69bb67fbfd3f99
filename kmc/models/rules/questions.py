"""Tabulates a rule's function by calling it: once for each way that the sites it reads can be.

This is the only place that runs a user's rule. Whatever goes wrong is reported with the line of the
rule, and the values that it had read.
"""

import contextlib
import math
import operator
import random
import reprlib
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Real
from types import FrameType
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.activity import IS_VETTED
from kmc.core.own import file_of, last_line_in, place_of
from kmc.core.tables import Offset, Table, Torus
from kmc.errors import InputError

MAX_CONFIGURATIONS = 2**20  # of the sites that one function reads
_MOST_SITES = 20  # which is so many of two values
MAX_ANSWERS = 2**16  # that differ
_RANDOM_QUESTIONS = 1000  # they come first, and find most faults at once
_ASKED_TWICE = 2**16  # a function with no more cases than this is asked each of them again
_WORDS_FOR_TEMPERATURE = ("t", "kt", "temp", "temperature", "beta")

Answer = TypeVar("Answer", bound=Hashable)


class Fault(BaseException):
    """What a function does wrong, and the remedy. No `except Exception` in a rule catches it."""

    def __init__(self, deed: str, remedy: str) -> None:
        self.deed, self.remedy = deed, remedy


def spelled(offset: Offset) -> str:
    return f"at[{', '.join(map(str, offset))}]"


def listed(values: dict[Offset, int], names: Sequence[str]) -> str:
    return ", ".join(f"{spelled(offset)} = {names[value]}" for offset, value in values.items())


def _remedy_for(error: BaseException) -> str:
    is_unknown_name = isinstance(error, AttributeError | NameError)
    if is_unknown_name and str(getattr(error, "name", "")).lower() in _WORDS_FOR_TEMPERATURE:
        return (
            "A rule does not read the temperature, which acts through the change in the energy. "
            "For a further factor exp(−B/T), yield kmc.Move(changes, barrier=B)"
        )
    return "Mend that line"


class Surroundings:
    """The `at` of a rule. at[dx, dy] is the value of the site so far from the one that is asked."""

    __slots__ = ("_ask", "_known")
    __iter__ = None

    def __init__(self, known: dict[Any, Any], ask: Callable[[Any], Any]) -> None:
        self._known, self._ask = known, ask

    def __getitem__(self, key: Any) -> Any:
        try:
            return self._known[key]
        except (KeyError, TypeError):
            return self._ask(key)


class Interview(Generic[Answer]):
    """`understand` turns what the function returns into an answer, or raises a `Fault`."""

    def __init__(
        self,
        function: Callable[[Surroundings], Any],
        understand: Callable[["Interview[Answer]", Any], Answer],
        values: Sequence[Any],
        torus: Torus,
    ) -> None:
        self._function, self._understand, self._torus = function, understand, torus
        self.values, self._axes = values, dict[Offset, int]()  # of the table, as they are found
        self._offsets: dict[Any, Offset] = {}  # for each way that they are written
        self._answers: dict[Answer, int] = {}
        # The question of the moment: the sites that have been read, in order, and their values.
        self._read: dict[Offset, int] = {}
        self._known: dict[Any, Any] = {}
        self._choose: Callable[[], int] = int
        self._at = Surroundings(self._known, lambda key: values[self.read(self.offset(key))])

    def offset(self, key: Any) -> Offset:
        """The offset that the rule wrote between the brackets."""
        with contextlib.suppress(KeyError, TypeError):
            return self._offsets[key]
        try:
            offset = tuple(map(operator.index, key if isinstance(key, tuple) else (key,)))
        except TypeError:
            raise Fault(
                f"asks for the site {key!r}", "Give a whole number for each axis, as in at[1, 0]"
            ) from None
        if len(offset) != self._torus.dimension:
            raise Fault(
                f"asks for {spelled(offset)}, but model.dimension is {self._torus.dimension}",
                "Give one offset for each axis, or change the dimension",
            )
        reach = np.ptp([self._torus.origin, offset, *self._axes], axis=0).max()
        if reach >= self._torus.side:
            raise Fault(
                f"reaches round the lattice with {spelled(offset)}, since model.size is "
                f"{self._torus.side}",
                f"Use a size of at least {reach + 1}",
            )
        self._axes.setdefault(offset, len(self._axes))
        if len(self.values) ** len(self._axes) > MAX_CONFIGURATIONS:
            raise Fault(
                f"needs too large a table: with {spelled(offset)} it has read {len(self._axes)} "
                f"sites of {len(self.values)} values, and the limit is {MAX_CONFIGURATIONS:,} "
                "configurations",
                "Read fewer sites, as by proposing exchanges in the forward directions only",
            )
        self._offsets[key] = offset
        return offset

    def read(self, offset: Offset) -> int:
        """The index of that site's value."""
        if offset not in self._read:
            self._set(offset, self._choose())
        return self._read[offset]

    def _set(self, offset: Offset, index: int) -> None:
        self._read[offset] = index
        self._known[offset if offset[1:] else offset[0]] = self.values[index]

    def _forget_last(self) -> tuple[Offset, int]:
        self._known.popitem()
        return self._read.popitem()

    def _pose(self, question: dict[Offset, int]) -> None:
        self._read.clear()
        self._known.clear()
        for offset, index in question.items():
            self._set(offset, index)

    def _call(self) -> Answer:
        return self._understand(self, self._function(self._at))

    def _ask(self) -> int:
        """The number of the answer."""
        try:
            answer = self._call()
            if len(self._answers) > MAX_ANSWERS:
                raise Fault(
                    f"needs too large a table: it has over {MAX_ANSWERS:,} different answers",
                    "Round its numbers, or read fewer sites",
                )
        except Fault as fault:
            raise self._refusal(fault.deed, fault.remedy, fault) from None
        except (Exception, SystemExit) as error:
            raise self._refusal(f"raises {error!r}", _remedy_for(error), error) from error
        return self._answers.setdefault(answer, len(self._answers))

    def _last_line(self, error: BaseException | None) -> int | None:
        """In the function's own file: where it raised, or else where it last returns or yields if
        it is asked again, which is where it gave the bad answer."""
        file, lines = file_of(self._function), []
        if error is not None and (line := last_line_in(file, error)):
            return line

        def trace(frame: FrameType, event: str, _: Any) -> Any:
            if event == "return" and frame.f_code.co_filename == file:
                lines.append(frame.f_lineno)
            return trace

        usual = sys.gettrace()
        sys.settrace(trace)
        with contextlib.suppress(Exception, Fault, SystemExit):
            self._call()
        sys.settrace(usual)
        return lines[-1] if lines else None

    def _refusal(self, deed: str, remedy: str, error: BaseException | None = None) -> InputError:
        seen = listed(self._read, list(map(repr, self.values)))
        return InputError(
            f"{getattr(self._function, '__qualname__', 'the rule')} {deed} "
            f"({place_of(self._function, self._last_line(error))}), "
            f"{f'where {seen}' if seen else 'before it has read any site'}. {remedy}"
        )

    def _every_case(self) -> list[tuple[int, int, int]]:
        """Depth first. For each: its place in the table, the axes that it read, and its answer."""
        self._pose({})
        self._choose, count, cases = int, len(self.values), []
        sums = [(0, 0)]  # the place and the axes, with each further site that was read
        while True:
            answer = self._ask()
            for offset, index in list(self._read.items())[len(sums) - 1 :]:
                (place, axes), axis = sums[-1], self._axes[offset]
                sums.append((place + index * count**axis, axes | 1 << axis))
            cases.append((*sums[-1], answer))
            while self._read:
                offset, index = self._forget_last()
                sums.pop()
                if index + 1 < count:
                    self._set(offset, index + 1)
                    break
            else:
                return cases

    def _filled(self, cases: list[tuple[int, int, int]]) -> Table:
        """A case holds for every value of the sites that it did not read."""
        count, (places, axes, answers) = len(self.values), np.transpose(cases)
        shape = (count,) * len(self._axes)
        case_at = np.full(count ** len(shape), -1)
        case_at[places] = np.arange(len(cases))
        for axis in range(len(shape)):
            along = case_at.reshape(-1, count, count**axis)
            first = along[:, :1]
            along[:] = np.where((first >= 0) & (axes[first] >> axis & 1 == 0), first, along)
        return Table.of(list(self._axes)[::-1], answers[case_at].reshape(shape))

    def _require_answer(self, question: dict[Offset, int], answer: int, table: Table) -> None:
        if answer != table.at(question):
            self._pose(question)
            raise self._refusal(
                "gives different answers to the same question",
                "Let it depend on `at` and the model's fields alone: the chance of a move is its "
                "rate, and needs no random numbers",
            )

    def answers(self) -> list[Answer]:
        """To every question, in order. It is far quicker than a table."""
        cases = self._every_case()
        answers = list(self._answers)
        return [answers[answer] for *_, answer in cases]

    def tabulate(self) -> tuple[Table, list[Answer]]:
        """The table holds the numbers of the answers."""
        source, asked = random.Random(0), []
        for _ in range(0 if IS_VETTED.get() else _RANDOM_QUESTIONS):
            # Uneven odds bring up the extremes, such as a neighbourhood that is full.
            odds = [source.random() ** 4 for _ in self.values]
            self._choose = iter(source.choices(range(len(odds)), odds, k=_MOST_SITES)).__next__
            self._pose({})
            answer = self._ask()
            asked.append((dict(self._read), answer))
        cases = self._every_case()
        again = self._every_case() if len(cases) <= _ASKED_TWICE and not IS_VETTED.get() else []
        table, count = self._filled(cases), len(self.values)
        for place, axes, answer in set(again).difference(cases):
            read = ((offset, axis) for offset, axis in self._axes.items() if axes >> axis & 1)
            asked.append(({offset: place // count**axis % count for offset, axis in read}, answer))
        for question, answer in asked:
            self._require_answer(question, answer, table)
        return table.seen_from(self._torus.origin, self._torus), list(self._answers)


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
