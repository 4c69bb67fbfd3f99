"""Ctrl-C and SIGTERM as a flag that cannot be lost.

Python raises KeyboardInterrupt wherever the main thread happens to be, and drops it if that is a
weak reference's callback or a `__del__`, of which h5py runs many. So a signal always sets a flag.
It raises as well, to end a long calculation, except where the work looks at the flag itself.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DEFAULTS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interrupts:
    def __init__(self) -> None:
        self.requested, self._holds = False, 0

    def _handle(self, *_: Any) -> None:
        self.requested = True
        if not self._holds:
            raise KeyboardInterrupt

    @contextmanager
    def listening(self) -> Iterator[None]:
        """A program's own handlers are left alone."""
        main = threading.current_thread() is threading.main_thread()
        ours = [
            kind for kind, usual in _DEFAULTS.items() if main and signal.getsignal(kind) is usual
        ]
        try:
            for kind in ours:
                signal.signal(kind, self._handle)
            yield
        finally:
            for kind in ours:
                signal.signal(kind, _DEFAULTS[kind])
        self.check()

    @contextmanager
    def held(self) -> Iterator[None]:
        """A context in which a signal only sets the flag."""
        self._holds += 1
        try:
            yield
        finally:
            self._holds -= 1

    def check(self) -> None:
        if self.requested:
            raise KeyboardInterrupt
