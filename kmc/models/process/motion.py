"""Carries the states of a process through one stage."""

import dis
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.activity import compiling, doing, pulse
from kmc.core.history import LONGEST
from kmc.core.own import contents_of
from kmc.core.survey import CELLS
from kmc.errors import InputError
from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.lanes import LANES
from kmc.kernels.process import BAD_QUANTITY, BAD_RATE, PEAKED_RATE, Course, Trace
from kmc.kernels.rng import Rng
from kmc.models.process.compiler import compiled_loop, passed_members
from kmc.models.process.faults import (
    Step,
    estimated_work,
    fault_at,
    first_fault,
    twin_of,
    unlike_python,
)
from kmc.models.process.program import Program, exact_digest

ENDLESS = 2**62  # jumps
_NO_LIMIT = np.array([ENDLESS])
# The spans of a ramp and the margin of their bounds, as they are tried in turn. With the last, a
# peak that is 1/CELLS wide has two spans.
_GRIDS = [(CELLS // 16, 1.05), (CELLS // 4, 1.05), (CELLS, 1.05), (2 * CELLS, 2.5)]
_CROWD = 256  # walkers in a call: more look at every cell many times over, on any grid
_COMPARISON_WORK = 30_000  # of one jump with plain Python, beside that of the user's code
_BETWEEN_COMPARISONS = 30  # times the work of one: a call that has done so much ends with one
_SEEN = {BAD_RATE: "gives a rate that is not allowed", BAD_QUANTITY: "is not finite"}


class Ramp(NamedTuple):
    member: str  # of `self`
    first: float
    last: float


class Motion:
    """The dynamics at one temperature, or in one ramp that begins there."""

    def __init__(self, program: Program, T: float, ramp: Ramp | None = None) -> None:
        self._program, self._T, self._ramp = program, T, ramp

    def __getstate__(self) -> dict[str, Any]:
        """A worker compiles for itself."""
        return {name: vars(self)[name] for name in ("_program", "_T", "_ramp")}

    @cached_property
    def _members(self) -> dict[str, Any]:
        members, ramp = self._program.members(self._T), self._ramp
        return (
            members | {ramp.member: float(ramp.first)}
            if ramp and ramp.member in members
            else members
        )

    @cached_property
    def _values(self) -> tuple[Any, ...]:
        return tuple(passed_members(self._members).values())

    @cached_property
    def _loop(self) -> Callable[..., int]:
        return compiled_loop(
            self._program, self._T, self._members, self._ramp and self._ramp.member
        )

    def course(
        self, duration: float, marks: Array, names: Any, column: int = 0, most_jumps: int = ENDLESS
    ) -> Course:
        _, first, last = self._ramp or ("", 0.0, 0.0)
        wanted = np.array([self._program.quantities.index(name) for name in names], np.int64)
        return Course(
            float(duration),
            float(first),
            float(last),
            *_GRIDS[0],
            marks,
            wanted,
            column,
            most_jumps,
        )

    def __call__(self, states: NDArray[Any], call: KernelCall) -> int:
        """The fields of the call's record name the quantities that are wanted."""
        names = call.record.dtype.names or self._program.quantities[:1]
        record = call.record.view(np.float64).reshape(*call.record.shape, len(names))
        course = self.course(call.duration, call.marks, names, call.column)
        words = call.stream.state[::LANES].copy()  # the generator of the first lane
        events, _ = self.carry(states, course, record, words, call.limit)
        call.stream.state[::LANES] = words
        work = events * estimated_work(self._program).of_a_jump
        if work > _BETWEEN_COMPARISONS * self.comparison_work:
            self._held.compare_with_python(states[-1].copy(), words.copy())
        return events

    @cached_property
    def _held(self) -> "Motion":
        return Motion(self._program, self._T) if self._ramp else self

    @cached_property
    def _twin(self) -> Any:
        """It reads lists as lists, unless its code takes them for arrays."""
        program, state = self._program, self._program.start(self._T).example
        members = program.plain_members(self._T)
        if any(isinstance(each, list) for each in members.values()):
            members = self._members if first_fault(program, members, state) else members
        return twin_of(program, members)

    @property
    def comparison_work(self) -> float:
        return _COMPARISON_WORK + sum(estimated_work(self._program).in_python.values())

    def compare_with_python(self, state: NDArray[Any], words: Indices) -> None:
        """Make one jump in place, and refuse the process unless plain Python does the same."""
        names, step = self._program.quantities, Step(state.copy(), words.copy(), {"jump": state})
        course = self.course(LONGEST, np.array([0.0, np.inf]), names, most_jumps=1)
        record = np.empty((1, 1, len(names)))
        jumps, rates = self.carry(state[None], course, record, words)
        step.given.update(zip(names, record.ravel(), strict=True), rate=rates[0])
        affordable = estimated_work(self._program).in_python
        compared = [name for name in names if name in affordable]
        if "jump" in affordable:  # which is counted together with the rate
            compared += ["jump", "rate"] if jumps else ["rate"]
        if refusal := unlike_python(self._program, self._twin, step, compared):
            raise refusal

    def _attempt(
        self, states: NDArray[Any], course: Course, record: Array, words: Indices, limit: Indices
    ) -> tuple[int | Exception, Trace]:
        before, jumps = np.empty(states[0].size, states.dtype), np.zeros(1, np.int64)
        numbers, moving = states.reshape(len(states), -1), np.array([course.first])
        trace = Trace(numbers, words, before, jumps, moving, np.zeros(len(states)))
        loop, values = self._loop, self._values
        try:
            with compiling(f"Compiling {self._program.name}"):
                return loop(values, states, course, record, trace, limit), trace
        except Exception as error:
            return error, trace

    def carry(
        self,
        states: NDArray[Any],
        course: Course,
        record: Array,
        words: Indices,
        limit: Indices = _NO_LIMIT,
    ) -> tuple[int, Array]:
        """The number of jumps or STOPPED, and each walker's last rate. The states and the
        generator's words change in place."""
        begun = states.copy() if self._ramp else states
        for spans, margin in _GRIDS if len(states) > _CROWD else _GRIDS[2:]:
            course = course._replace(spans=spans, margin=margin)
            outcome, trace = self._attempt(states, course, record, words, limit)
            if outcome != PEAKED_RATE:
                break
            states[:] = begun
        if isinstance(outcome, Exception) or outcome < STOPPED:
            raise self._fault(outcome, states.shape[1:], course, record, trace)
        return outcome, trace.rates

    def _fault(
        self, outcome: Any, shape: tuple[int, ...], course: Course, record: Array, trace: Trace
    ) -> InputError:
        """The walker's way is repeated up to its last jump, which may have been left half done."""
        program, ramp = self._program, self._ramp
        if isinstance(outcome, InputError):
            return outcome
        if ramp and outcome == PEAKED_RATE:
            return program.reader.methods["rate"].refusal(
                f"has a peak near {ramp.member} = {trace.moving[0]:.6g} that is narrower than "
                "1/2,000 of the ramp",
                None,
                "Cross it with a short ramp of its own",
            )
        state = trace.before.reshape(1, *shape)
        course = course._replace(most_jumps=int(trace.jumps[0]))
        again, trace = self._attempt(state, course, record[:1].copy(), trace.words, _NO_LIMIT)
        members = self._members | ({ramp.member: float(trace.moving[0])} if ramp else {})
        is_in_the_jump = isinstance(again, int) and again >= 0
        seen = f"raises {outcome!r}" if isinstance(outcome, Exception) else _SEEN[outcome]
        return fault_at(
            program, members, state[0], Rng(trace.words) if is_in_the_jump else None, seen
        )


# A short, seeded run of a process, jump by jump. It finds most mistakes before anything else is
# simulated, and it measures what other models know from a formula.
_NUMBERS, _MOST_WALKERS = 2**14, 64  # in all the states together
# Single jumps are watched until there are so many, or until so many numbers have been measured.
_WATCHED, _MEASURED, _LEAST_WATCHED = 2**12, 2**27, 2**7
_SPELLS = 3  # of watching; between them the process moves on unwatched
_UNWATCHED = 4  # jumps for each number in the state
_COMPARED, _COMPARING_WORK = 4, 2**21  # walkers that plain Python follows after a spell, how long
_IN_A_CALL = 2**14  # jumps, since compiled code ignores Ctrl-C


class Probe(NamedTuple):
    mean_rate: float  # over time
    highest_rate: float
    steps: Array  # [quantity]: the largest change in one jump
    variances: Array  # [quantity]
    moves: bool  # whether any state changed


def probe(program: Program, T: float) -> Probe:
    source, motion, start = np.random.default_rng(0), Motion(program, T), program.start(T)
    size, names = start.example.size, program.quantities
    walkers = int(np.clip(_NUMBERS // size, 1, _MOST_WALKERS))
    states, words = start(source, walkers), source.bit_generator.random_raw(4).view(np.int64)
    first, rates = states.copy(), list[Array]()

    def look_and_jump(jumps: int) -> Array:
        """[walker, quantity], before those jumps."""
        pulse()
        record = np.empty((walkers, 1, len(names)))
        course = motion.course(LONGEST, np.array([0.0, np.inf]), names, most_jumps=jumps)
        rates.append(motion.carry(states, course, record, words)[1])
        return record[:, 0]

    watched = np.clip(_MEASURED // size, _LEAST_WATCHED, _WATCHED) // (_SPELLS * walkers) + 1
    spells, moves, members = [], False, exact_digest(contents_of(program.members(T)))
    with doing(f"Trying {program.name}"):
        for spell in range(_SPELLS):
            for done in range(0, _UNWATCHED * size if spell else 0, _IN_A_CALL):
                look_and_jump(min(_UNWATCHED * size - done, _IN_A_CALL))
            spells.append([look_and_jump(1) for _ in range(watched + 1)])
            moves |= not np.array_equal(states, first, equal_nan=True)
            # The compiler refuses most such changes, but not those by a method such as sort.
            before = states.copy()
            look_and_jump(0)
            is_kept = np.array_equal(states, before, equal_nan=True)
            if not is_kept or exact_digest(contents_of(program.members(T))) != members:
                raise InputError(
                    f"{program.name} changes an array in place that it may only read. Only jump "
                    "may change the state, and nothing may change a member of self; work on a copy"
                )
            compared, own_words = (states if spell else first).copy(), words[::-1].copy()
            for turn in range(math.ceil(_COMPARING_WORK / motion.comparison_work)):
                motion.compare_with_python(compared[turn % min(walkers, _COMPARED)], own_words)
    values, seen = np.array(spells), np.concatenate(rates)  # [spell, jump, walker, quantity]
    steps = np.abs(np.diff(values, axis=1)).max(axis=(0, 1, 2))
    # A quantity that no watched jump changed may yet change by all that it has, or by its size.
    for fallback in np.ptp(values, axis=(0, 1, 2)), np.abs(values).max(axis=(0, 1, 2)), 1.0:
        steps = np.where(steps > 0, steps, fallback)
    variances = np.maximum(values[-1].var(axis=(0, 1)), steps**2 * size / 64)
    mean_rate = 1 / np.mean(1 / seen[seen > 1 / LONGEST]) if (seen > 1 / LONGEST).any() else 0.0
    return Probe(float(mean_rate), float(seen.max()), steps, variances, moves)


def require_changes_in_place(program: Program, probes: list[Probe]) -> None:
    """Refuses a jump that moves nothing, and gives its new state only a name."""
    routine = program.reader.methods["jump"]
    name = routine.function.__code__.co_varnames[1]
    for step in (
        () if any(each.moves for each in probes) else dis.get_instructions(routine.function)
    ):
        stored = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if step.opname.startswith("STORE_FAST") and stored[0] == name:
            raise routine.refusal(
                f"makes a new {name}, and leaves the real one as it was",
                step.positions and step.positions.lineno,
                f"Change it in place, as in {name}[:] = ...",
            )
