"""A mistake in a process, as one line of the user's code and a short reason.

Compiled code knows no line numbers, and Numba explains a refusal in pages. So the step that failed
is repeated in plain Python, whose error is the better one wherever it has one.
"""

import re
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.errors import InputError
from kmc.kernels.process import HIGHEST_RATE
from kmc.kernels.rng import DISTRIBUTIONS, Rng
from kmc.models.own.code import place_in
from kmc.models.process.program import Program
from kmc.models.process.twin import some_rng, twin_of, unwritable

_TRIED_JUMPS = 20
_LONGEST_REASON = 160
_PLACE = re.compile(
    r'File "(?P<file>.+?)", line (?P<line>\d+)|at (?P<path>.+?) \((?P<number>\d+)\)'
)
_PREAMBLE = re.compile(r"Failed in \w+ mode pipeline.*|\x1b\[[\d;]*m")
_NO_SUCH_CALL = re.compile(r"No implementation of function .*?>>> (?P<call>[^\n]*)", re.DOTALL)
_UNKNOWN = re.compile(r"Unknown attribute '(?P<name>\w+)' of type (?P<owner>\w+)")
_OF_RNG = f"In jump, rng gives one number at a time, by {', '.join(DISTRIBUTIONS)}"
_COMPILABLE = "Use numbers, NumPy arrays, loops, and the functions of math and NumPy that Numba has"


def _remedy_for(error: BaseException) -> str:
    if "Rng" in str(error):
        return _OF_RNG
    if str(error).startswith("super("):
        return "Compiled code has no super; name the class, as in Base.jump(self, state, rng)"
    if "read-only" in str(error):
        return "Only jump may change the state, and nothing may change a member of self"
    return "Mend that line"


def _raised_by(program: Program, step: Callable[[], Any]) -> InputError | None:
    """What the step raises in plain Python, at the last line of the user's that it reached."""
    try:
        with np.errstate(all="ignore", divide="raise"):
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


def not_compiled(
    program: Program, members: dict[str, Any], state: NDArray[Any], name: str, error: Exception
) -> InputError:
    """For the method of that name, which Numba has refused."""
    twin, rng, state = twin_of(program, members), some_rng(), state.copy()

    def first_steps() -> None:
        _look_at(program, twin, state)
        for _ in range(_TRIED_JUMPS):
            twin.jump(state, rng)

    if in_python := _raised_by(program, first_steps):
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
