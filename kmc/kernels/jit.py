"""The compiler's options, in one place."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from kmc.kernels.cache import CodeCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they can do without reference counts (_nrt).
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
INLINE_OPTIONS = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = CodeCache(function.__name__)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a step that only kernels call."""
    return cast(Function, numba.njit(**INLINE_OPTIONS)(function))


def apart(function: Function) -> Function:
    """Compile a long step that kernels call seldom, from several places. Copying it into each of
    them would take the compiler seconds."""
    return cast(Function, numba.njit(**INLINE_OPTIONS | {"forceinline": False})(function))


def formula(function: Function) -> Function:
    """A function that kernels call on numbers, and Python on arrays."""
    return cast(Function, register_jitable(**INLINE_OPTIONS)(function))


class Choice:
    """A step of a shared loop, chosen at compile time by the class of its first argument, which is
    a NamedTuple. Kernels call the `stub`, whose body is never run."""

    def __init__(self, stub: Callable[..., Any]) -> None:
        self._steps: dict[type, Callable[..., Any]] = {}
        overload(stub, jit_options=INLINE_OPTIONS, strict=False)(self._chosen)

    def _chosen(self, tables: Any, *others: Any) -> Callable[..., Any]:
        return self._steps[tables.instance_class]

    def __call__(self, tables: type) -> Callable[[Function], Function]:
        """Register the step for a class of tables."""

        def register(step: Function) -> Function:
            self._steps[tables] = step
            return step

        return register
