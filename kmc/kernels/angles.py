"""The sine and the cosine of one number, for a process's compiled code.

The C library's branch on the size of the angle, which is random in a simulation of spins. These do
not, and they are inlined, so several overlap. They agree with the library's to 5e-16.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

_OPTIONS = {"forceinline": True, "error_model": "numpy", "_nrt": False, "boundscheck": False}
# π in three parts (Cody and Waite). The first two are short, so their multiples are exact.
_PI = 3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21
_LARGEST = 1e6  # angle for which that holds
_ROUNDER = 1.5 * 2.0**52  # adding this rounds to a whole number
_SERIES = tuple((-1) ** half / math.factorial(2 * half + 1) for half in range(1, 11))


@register_jitable(**_OPTIONS)
def _turned_sine(x: float, quarters: int) -> float:
    """sin(x + quarters·π/2), from Taylor's series at the nearest zero."""
    halves = (x * (1 / math.pi) + quarters / 2 + _ROUNDER) - _ROUNDER
    zero = halves - quarters / 2
    r = (x - zero * _PI[0] - zero * _PI[1] - zero * _PI[2]) * (1 - 2 * (int(halves) & 1))
    c, z = _SERIES, r * r
    z2 = z * z
    z4 = z2 * z2
    low = (c[0] + z * c[1]) + z2 * (c[2] + z * c[3])
    high = (c[4] + z * c[5]) + z2 * (c[6] + z * c[7]) + z4 * (c[8] + z * c[9])
    return min(max(r + r * z * (low + z4 * high), -1.0), 1.0)


def _faster(usual: Any, quarters: int) -> Callable[[Any], Any]:
    """It leaves arrays and other types of number to the usual function."""

    def function(x: Any) -> Any:
        return usual(x)

    def of_a_float(x: float) -> Any:
        return _turned_sine(x, quarters) if 0 < abs(x) < _LARGEST else usual(x)

    @overload(function, jit_options={"forceinline": True}, strict=False)
    def choose(x: Any) -> Any:
        return of_a_float if x == types.float64 else function

    function.__name__ = function.__qualname__ = usual.__name__
    return function


def _stand_ins() -> dict[int, Any]:
    found: dict[int, Any] = {}
    for library in math, np:
        found[id(library)] = copy = ModuleType(library.__name__)
        vars(copy).update(vars(library))
        for quarters, name in enumerate(("sin", "cos")):
            usual = getattr(library, name)
            found[id(usual)] = vars(copy)[name] = _faster(usual, quarters)
    return found


_STAND_INS = _stand_ins()


def with_fast_angles(value: Any) -> Any:
    """For math, NumPy, or the sine or cosine of either: one that has these. Anything else stays."""
    return _STAND_INS.get(id(value), value)
