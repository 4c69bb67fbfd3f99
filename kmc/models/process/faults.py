"""A mistake in a process, as one line of the user's code and a short reason.

Compiled code knows no line numbers, and Numba explains a refusal in pages. So the step that failed
is repeated in plain Python, whose error is the better one wherever it has one.
"""

import contextlib
import math
import re
import sys
import traceback
from collections.abc import Callable
from functools import cache, lru_cache, partial
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Indices
from kmc.core.own import Routine, place_in, rebuilt
from kmc.errors import InputError
from kmc.kernels.process import HIGHEST_RATE
from kmc.kernels.rng import DISTRIBUTIONS, Rng
from kmc.models.process.program import Program

# A process's compiled code as plain Python, which gives tracebacks, can be counted, and
# shows what the compiled code should give.
# In events of the two-level system, as measured on the examples in runs/.
_CALL_WORK, _LINE_WORK, _ELEMENT_WORK = 2.0, 0.5, 0.25
_PYTHON_LINE_WORK = 30.0
_COUNTED_CALLS, _COUNTED_LINES = 16, 50_000


def _plain(value: Any) -> Any:
    """A helper without Numba's decorator. It is built when it is first called, since it may call
    itself."""
    if not isinstance(value, Routine):
        return value
    function = cache(partial(rebuilt, value, _plain))
    return lambda *given, **named: function()(*given, **named)


def _unchangeable(process: Any, name: str, value: Any) -> None:
    raise TypeError(f"self.{name} cannot be changed; keep all that changes in the state")


def twin_of(program: Program, members: dict[str, Any]) -> Any:
    """An object with those members, and with the process's methods."""
    methods = {name: _plain(routine) for name, routine in program.reader.methods.items()}
    twin = type(program.name, (), methods | {"__setattr__": _unchangeable})()
    vars(twin).update({n: _plain(v) for n, v in members.items()})
    return twin


def unwritable(state: NDArray[Any]) -> NDArray[Any]:
    view = state.view()
    view.flags.writeable = False
    return view


def some_rng() -> Rng:
    return Rng(np.random.PCG64(0).random_raw(4).view(np.int64))


class _Enough(BaseException):
    """So many lines have been counted that more would not change any choice."""


class _Meter:
    """Counts the lines that the user's code runs, and the elements of the arrays that it works on
    as a whole."""

    def __init__(self, program: Program) -> None:
        self.lines = self.elements = 0
        self.in_python: dict[str, float] = {}
        self._files = {function.__code__.co_filename for function in program.reader.routines}
        meter = self

        class Counted(np.ndarray):
            def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **named: Any) -> Any:
                if "out" in named:
                    named["out"] = tuple(map(np.asarray, named["out"]))
                meter.elements += max(map(np.size, inputs := tuple(map(np.asarray, inputs))))
                found = getattr(ufunc, method)(*inputs, **named)
                return meter.counted(found)

            def __array_function__(self, function: Any, kinds: Any, given: Any, named: Any) -> Any:
                meter.elements += self.size
                return super().__array_function__(function, kinds, given, named)

        self._kind = Counted

    def counted(self, value: Any) -> Any:
        return value.view(self._kind) if isinstance(value, np.ndarray) else value

    def _trace(self, frame: FrameType, event: str, _: Any) -> Any:
        if frame.f_code.co_filename not in self._files:
            return None
        self.lines += event == "line"
        if self.lines > _COUNTED_LINES:
            raise _Enough
        return self._trace

    def work_of(self, name: str, step: Callable[[], Any], calls: int) -> float:
        """The mean over so many calls, as a power of two. Faults are left to the real run."""
        self.lines = self.elements = begun = 0
        usual = sys.gettrace()
        sys.settrace(self._trace)
        try:
            with contextlib.suppress(Exception, _Enough), np.errstate(all="ignore"):
                while begun < calls:
                    begun += 1
                    step()
        finally:
            sys.settrace(usual)
        if self.lines <= _COUNTED_LINES or begun > 1:
            self.in_python[name] = (_PYTHON_LINE_WORK * self.lines + self.elements) / begun
        work = _CALL_WORK + (_LINE_WORK * self.lines + _ELEMENT_WORK * self.elements) / begun
        return float(2 ** round(math.log2(work)))


class Work(NamedTuple):
    """In events of the two-level system."""

    of_a_jump: float
    of_quantity: dict[str, float]
    in_python: dict[str, float]  # of each method that is not too long for the meter


@lru_cache(maxsize=16)
def estimated_work(program: Program) -> Work:
    """It is counted and not timed, so that every
    machine makes the same plan."""
    meter, rng = _Meter(program), some_rng()
    members = program.members(program.usual_T)
    twin = twin_of(program, {name: meter.counted(value) for name, value in members.items()})
    state = meter.counted(program.start(program.usual_T).example.copy())
    quantities = {
        name: meter.work_of(name, partial(getattr(twin, name), state), 1)
        for name in program.quantities
    }
    of_a_jump = meter.work_of(
        "jump", lambda: (twin.rate(state), twin.jump(state, rng)), _COUNTED_CALLS
    )
    return Work(of_a_jump, quantities, meter.in_python)


_TRIED_JUMPS = 20
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-9, 2e-5  # of a long sum, relative
_LONGEST_REASON = 160
_PLACE = re.compile(
    r'File "(?P<file>.+?)", line (?P<line>\d+)|at (?P<path>.+?) \((?P<number>\d+)\)'
)
_PREAMBLE = re.compile(r"Failed in \w+ mode pipeline.*|\x1b\[[\d;]*m")
_NO_SUCH_CALL = re.compile(r"No implementation of function .*?>>> (?P<call>[^\n]*)", re.DOTALL)
_UNKNOWN = re.compile(r"Unknown attribute '(?P<name>\w+)' of type (?P<owner>\w+)")
_OF_RNG = f"In jump, rng gives one number at a time, by {', '.join(DISTRIBUTIONS)}"
_COMPILABLE = "Use numbers, NumPy arrays, loops, and the functions of math and NumPy that Numba has"


class Step(NamedTuple):
    """One jump of the compiled code."""

    before: NDArray[Any]
    words: Indices  # of its generator
    given: dict[str, Any]  # by method: the quantities before it, and the state and rate after it


def _remedy_for(error: BaseException) -> str:
    if "Rng" in str(error):
        return _OF_RNG
    if str(error).startswith("super("):
        return "Compiled code has no super; name the class, as in Base.jump(self, state, rng)"
    if "read-only" in str(error):
        return "Only jump may change the state, and nothing may change a member of self"
    return "Mend that line"


def _raised_by(
    program: Program, step: Callable[[], Any], divide: Any = "raise"
) -> InputError | None:
    """What the step raises in plain Python, at the last line of the user's that it reached."""
    try:
        with np.errstate(all="ignore", divide=divide):
            step()
    except Exception as error:
        files = {function.__code__.co_filename for function in program.reader.routines}
        for frame, line in list(traceback.walk_tb(error.__traceback__))[::-1]:
            if (code := frame.f_code).co_filename in files:
                shown = repr(error).replace("'Rng' object", "rng").replace("Rng.", "rng.")
                return InputError(
                    f"{code.co_qualname} raises {shown} ({place_in(code.co_filename, line)}). "
                    f"{_remedy_for(error)}"
                )
    return None


def _look_at(program: Program, twin: Any, state: NDArray[Any]) -> dict[str, Any]:
    return {name: getattr(twin, name)(unwritable(state)) for name in ("rate", *program.quantities)}


def _short_reason(program: Program, members: dict[str, Any], text: str) -> tuple[str, str]:
    """From Numba's message: the reason, and a remedy."""
    text = _PREAMBLE.sub("", text).strip()
    if unknown := _UNKNOWN.search(text):
        name, owner = unknown["name"], unknown["owner"]
        if owner == "rng":
            return f"rng has no {name}", _OF_RNG
        if owner == program.name and name in members:
            kind = type(members[name]).__name__
            return f"self.{name} is a {kind}", "Give it as a number, a string, a tuple or an array"
    if call := _NO_SUCH_CALL.search(text):
        reason = f"Numba has no {call['call']}"
    else:
        reason = text.partition("\n")[0].rstrip(".:")
    reason = re.sub(r"#\d+", "", reason)
    return reason[:_LONGEST_REASON] + "…" * (len(reason) > _LONGEST_REASON), _COMPILABLE


def first_fault(
    program: Program, members: dict[str, Any], state: NDArray[Any]
) -> InputError | None:
    """What plain Python raises in its first steps from that state."""
    twin, rng, state = twin_of(program, members), some_rng(), state.copy()

    def first_steps() -> None:
        _look_at(program, twin, state)
        for _ in range(_TRIED_JUMPS):
            twin.jump(state, rng)

    return _raised_by(program, first_steps)


def not_compiled(
    program: Program, members: dict[str, Any], state: NDArray[Any], name: str, error: Exception
) -> InputError:
    """For the method of that name, which Numba has refused."""
    if in_python := first_fault(program, members, state):
        return in_python
    reason, remedy = _short_reason(program, members, str(error))
    for found in _PLACE.finditer(_PREAMBLE.sub("", str(error))):
        file, line = found["file"] or found["path"], int(found["line"] or found["number"])
        for routine in program.reader.routines.values():
            code = routine.function.__code__
            is_there = line in {number for _, _, number in code.co_lines()}
            if is_there and code.co_filename.endswith(file.lstrip("./")):
                return routine.refusal(f"cannot be compiled: {reason}", line, remedy)
    return program.reader.methods[name].refusal(f"cannot be compiled: {reason}", None, remedy)


def _unfit_value(program: Program, values: dict[str, Any]) -> InputError | None:
    methods = program.reader.methods
    if not 0 <= (rate := values.pop("rate")) <= HIGHEST_RATE:
        remedy = f"Return a rate from 0 to {HIGHEST_RATE:g}"
        return methods["rate"].refusal(f"returns {rate:g}", None, remedy)
    for name, value in values.items():
        if not np.isfinite(value):
            return methods[name].refusal(f"returns {value:g}", None, "Return a finite number")
    return None


def fault_at(
    program: Program, members: dict[str, Any], state: NDArray[Any], rng: Rng | None, seen: str
) -> InputError:
    """The fault in looking at that state, or with an `rng` in the next jump from it. `seen` is what
    compiled code made of it."""
    twin, values = twin_of(program, members), dict[str, Any]()
    if rng is not None:
        found = _raised_by(program, lambda: twin.jump(state, rng))
    else:
        found = _raised_by(program, lambda: values.update(_look_at(program, twin, state)))
        found = found or (_unfit_value(program, values) if values else None)
    if found:
        return found
    if rng is None:
        return InputError(f"the rate or a quantity of {program.name} {seen}; mend it")
    return program.reader.methods["jump"].refusal(seen, None, "Mend it, or what it calls")


def _are_alike(plain: Any, compiled: Any, state: NDArray[Any]) -> bool:
    """Up to the rounding of sums that are added in another order."""
    if np.array_equal(plain, compiled) if np.ndim(plain) else plain == compiled:
        return True
    is_single = state.dtype.char in "fF" or np.asarray(plain).dtype.char in "fF"
    rounding = _SINGLE_ROUNDING if is_single else _DOUBLE_ROUNDING
    size = float(np.abs(state[np.isfinite(state)]).max(initial=0))
    return np.allclose(plain, compiled, rounding, rounding * size, equal_nan=True)


def unlike_python(program: Program, twin: Any, step: Step, names: list[str]) -> InputError | None:
    """Whether plain Python takes that step as the compiled code did, in the methods so named."""
    state, rng, found = step.before.copy(), Rng(step.words), dict[str, Any]()
    rng.standard_exponential()  # the wait

    def repeat() -> None:
        for name in names:
            if name == "jump":
                twin.jump(state, rng)
                found[name] = state
            else:
                seen = step.given["jump"] if name == "rate" else step.before
                found[name] = getattr(twin, name)(unwritable(seen))

    if error := _raised_by(program, repeat, divide="ignore"):
        return error
    for name, plain in found.items():
        if not _are_alike(plain, compiled := step.given[name], step.before):
            shown = "another state" if name == "jump" else f"{compiled:.9g} in place of {plain:.9g}"
            return program.reader.methods[name].refusal(
                f"gives {shown} once it is compiled",
                None,
                "Numba differs from NumPy in narrow types such as int8 and float32, in sums of "
                "booleans, and in lists; use arrays of int or float, and int() on a comparison",
            )
    return None
