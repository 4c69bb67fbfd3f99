"""A process's compiled code as plain Python, which gives tracebacks, can be counted, and
shows what the compiled code should give."""

import contextlib
import math
import sys
from collections.abc import Callable
from functools import cache, lru_cache, partial
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.rng import Rng
from kmc.models.own.code import Routine, rebuilt
from kmc.models.process.program import Program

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
