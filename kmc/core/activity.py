"""What the engine is busy with, for whoever shows progress or keeps a time limit.

Work that can take a second says what it is `doing`, and gives a `pulse` now and then.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from numba.core import event

COMPILING = "Compiling a kernel, once: later runs reuse it"

Value = TypeVar("Value")
Display = Callable[[str], AbstractContextManager[Any]]  # shows a label for as long as it lasts

_display: ContextVar[Display] = ContextVar("display", default=nullcontext)
_compiled: ContextVar[str] = ContextVar("compiled", default=COMPILING)
_check: ContextVar[Callable[[], None] | None] = ContextVar("check", default=None)
IS_VETTED = ContextVar("is_vetted", default=False)


@contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def shown_by(display: Display) -> AbstractContextManager[None]:
    """A context in which labels go to that display."""
    return _setting(_display, display)


def checked_by(check: Callable[[], None]) -> AbstractContextManager[None]:
    """In here, each pulse calls that function, which may raise to end the work."""
    return _setting(_check, check)


def compiling(label: str) -> AbstractContextManager[None]:
    """In here, the compiler has that label whenever it runs."""
    return _setting(_compiled, label)


def already_vetted() -> AbstractContextManager[None]:
    """In here a rule is asked each question once, and none at random. That is for one that has been
    asked in full at other values of a key, and it saves nearly all of a small rule's time."""
    return _setting(IS_VETTED, True)


def doing(label: str) -> AbstractContextManager[Any]:
    return _display.get()(label)


def pulse() -> None:
    if check := _check.get():
        check()


class _Compiler(event.Listener):  # type: ignore[misc]
    """Numba compiles one function at a time, with those that it calls."""

    def __init__(self) -> None:
        self.seconds, self._began, self._depth, self._label = 0.0, 0.0, 0, ExitStack()

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._began = time.monotonic()
            self._label.enter_context(doing(_compiled.get()))

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += time.monotonic() - self._began
            self._label.close()


event.register("numba:compile", _compiler := _Compiler())


def working_seconds() -> float:
    """A clock that stands still while kernels are compiled."""
    return time.monotonic() - _compiler.seconds
