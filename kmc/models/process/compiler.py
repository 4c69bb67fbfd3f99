"""Compiles a process's methods and helpers, with checks of their indices and their arithmetic."""

import reprlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaWarning
from numpy.typing import NDArray

from kmc.core.activity import compiling
from kmc.core.own import Routine, place_of, rebuilt
from kmc.errors import InputError
from kmc.kernels.angles import with_fast_angles
from kmc.kernels.process import INLINED, Recursion, Self, loop_of
from kmc.kernels.rng import RNG
from kmc.models.process.checks import Checked
from kmc.models.process.faults import not_compiled
from kmc.models.process.program import Program, as_compiled_code_reads, is_passed

_OPTIONS = INLINED | {
    "boundscheck": True,
    "error_model": "python",
    "_nrt": True,
    "pipeline_class": Checked,
}
_REAL = (types.Boolean, types.Integer, types.Float)

# By what was compiled. The points of a sweep, and the values of a control, share one loop.
_loops: dict[Any, Callable[..., int]] = {}
_owners: dict[Any, Self] = {}
_lock = threading.RLock()


def _recursion(function: Any) -> InputError:
    return InputError(
        f"{function.__qualname__} calls itself ({place_of(function)}), which could overflow the "
        "stack of compiled code. Write it as a loop"
    )


class _Functions:
    """The compiled form of each of a user's functions. A helper that has Numba's decorator is
    compiled afresh too, since that checks no index."""

    def __init__(self) -> None:
        self._made: dict[Routine, Any] = {}

    def __call__(self, routine: Any) -> Any:
        """For anything but a function, the value as compiled code takes it."""
        if not isinstance(routine, Routine):
            if isinstance(routine, tuple) and any(map(callable, routine)):
                raise InputError(
                    f"a process cannot read the tuple of functions {reprlib.repr(routine)}, since "
                    "their indices would go unchecked; call each by its name"
                )
            return with_fast_angles(
                as_compiled_code_reads(routine) if type(routine) is list else routine
            )
        if routine not in self._made:
            self._made[routine] = None
            self._made[routine] = numba.njit(**_OPTIONS)(rebuilt(routine, self))
        if self._made[routine] is None:
            raise _recursion(routine.function)
        return self._made[routine]


def _type_of(value: Any) -> Any:
    """None for what Numba cannot hold."""
    if value is None:  # so that the branch for a number compiles too
        return types.Optional(types.float64)
    try:
        kind = numba.typeof(value)
    except (ValueError, TypeError, NotImplementedError, numba.core.errors.NumbaError):
        return None
    return (
        None if isinstance(kind, types.List | types.Set | types.NumPyRandomGeneratorType) else kind
    )


def passed_members(members: dict[str, Any]) -> dict[str, Any]:
    """Those that a call of the loop brings, in the order that it takes them."""
    return {name: each for name, each in members.items() if is_passed(each) and _type_of(each)}


def _require_results(program: Program, results: dict[str, Any]) -> None:
    for name, result in results.items():
        routine = program.reader.methods[name]
        if name != "jump" and not isinstance(result, _REAL):
            shown = "nothing in some cases" if isinstance(result, types.Optional) else result
            raise routine.refusal(f"returns {shown}", None, "Return one real number")
        if name == "jump" and isinstance(getattr(result, "type", result), types.Array):
            raise routine.refusal(
                "returns an array, which would be lost",
                None,
                "Change the state in place, as in state[i] = x or state[:] = new",
            )


def _owner(program: Program, members: dict[str, Any], state: NDArray[Any]) -> Self:
    """The type of `self`, once each of the user's methods has been compiled for it."""
    compiled = _Functions()
    values = {n: compiled(v) for n, v in members.items()}
    kinds = {name: kind for name, value in values.items() if (kind := _type_of(value))}
    passed = {name: kinds[name] for name in passed_members(members)}
    frozen = {name: (kind, values[name]) for name, kind in kinds.items() if name not in passed}
    methods = {name: compiled(routine) for name, routine in program.reader.methods.items()}
    owner, array, results = Self(program.name, passed, frozen, methods), _type_of(state.copy()), {}
    for name in ("rate", *program.quantities, "jump"):
        arguments = (owner, array, RNG) if name == "jump" else (owner, array.copy(readonly=True))
        try:
            with warnings.catch_warnings(action="ignore", category=NumbaWarning):
                methods[name].compile(arguments)
        except Recursion as recursion:
            raise _recursion(*recursion.args) from None
        except Exception as error:
            raise not_compiled(program, members, state, name, error) from None
        results[name] = methods[name].overloads[arguments].signature.return_type
    _require_results(program, results)
    return owner


def compiled_loop(
    program: Program, T: float, members: dict[str, Any], moving: str | None
) -> Callable[..., int]:
    """The loop for those values of the members, and for any others of the same types."""
    state = program.start(T).example
    kinds = tuple((name, _type_of(value)) for name, value in passed_members(members).items())
    key = program.compiled_in(T), kinds, np.dtype(state.dtype), state.ndim
    with _lock, compiling(f"Compiling {program.name}"):
        if key not in _owners:
            _owners[key] = _owner(program, members, state)
        if (key, moving) not in _loops:
            _loops[key, moving] = loop_of(_owners[key], program.quantities, moving)
    return _loops[key, moving]
