"""The scale of a key: a change of it beside which a step is small.

A key may be 0 or negative, so its own value is no scale, as a temperature's is. Where the
equilibrium is known, the scale is about the change that alters its probabilities by their own size.
Elsewhere it is taken from the protocol's jumps. Either way it is a power of two, and steps of
nearly its size to either side stay within the key's range.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.models.controlled.family import Family

_WITHIN = 0.9  # of the scale: the largest step that is ever taken
_MOST_TRIES = 12
_MOST_GROWTH = 2.0**10  # in one try
_MOST_HALVINGS = 80


def _power_of_two(size: float) -> float:
    return 2.0 ** math.ceil(math.log2(size))


def _relative_change(p: Array, q: Array) -> float:
    """For small ones, the root mean square of ln(q/p). The likeliest state is left out, since in
    the cold it has all the weight, and hardly changes."""
    others = np.arange(len(p)) != p.argmax()
    weight = p[others].sum()
    return 2 * math.sqrt(((np.sqrt(q) - np.sqrt(p))[others] ** 2).sum() / weight) if weight else 0.0


def _within_range(family: Family, X: float, size: float) -> float:
    for _ in range(_MOST_HALVINGS):
        if all(family.allows(X + side * _WITHIN * size) for side in (1, -1)):
            break
        size /= 2
    return size


def _of_the_equilibrium(
    family: Family, equilibrium: Callable[[float], Array], X: float, size: float
) -> float | None:
    """The step is brought to where the change is small and not yet rounding, and so in proportion
    to it. None if the equilibrium does not move."""
    p, step = equilibrium(X), _within_range(family, X, size) / 2
    for _ in range(_MOST_TRIES):
        change = max(_relative_change(p, equilibrium(X + side * step)) for side in (1, -1))
        if not change:
            return None
        if 1e-9 < change < 1e-2:
            return _power_of_two(step / change)
        step *= min(max(1e-3 / change, 1 / _MOST_GROWTH), _MOST_GROWTH)
    return None


def scale_of_key(
    family: Family, equilibrium: Callable[[float], Array] | None, values: list[float]
) -> float:
    """At the last of the Kovacs protocol's three values."""
    X0, X1, X = values
    size = _power_of_two(2 * max(abs(X0 - X), abs(X1 - X)))
    with suppress(InputError):  # there is no one stationary state, or a step left the key's range
        size = (equilibrium and _of_the_equilibrium(family, equilibrium, X, size)) or size
    return _within_range(family, X, size)
