"""The start of a rule: its own `initial`, or where it needs one, a lattice of one value."""

import inspect
import reprlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kmc.errors import InputError
from kmc.models.own.start import OwnStart
from kmc.models.rules.balance import conserved
from kmc.models.rules.tables import Table, Torus
from kmc.models.rules.tabulated import Tabulated
from kmc.models.spins.kernels import Spins

GIVE_A_START = "def initial(self, rng) gives a start of your own"


def has_initial(cls: type) -> bool:
    """A method of that name that takes `at` is a quantity, like any other."""
    method = inspect.getattr_static(cls, "initial", None)
    return inspect.isfunction(method) and list(inspect.signature(method).parameters)[1:] == ["rng"]


def _as_indices(values: tuple[Any, ...], torus: Torus, given: Any) -> Spins:
    lattice = given if isinstance(given, np.ndarray) else np.array(given, object)
    if lattice.shape not in (torus.shape, (torus.sites,)):
        raise ValueError(f"Return each site's value, in an array of shape {torus.shape}")
    indices = np.full(torus.sites, len(values), np.uint8)
    for index, value in enumerate(values):
        indices[lattice.ravel() == value] = index
    if indices.max() == len(values):
        unknown = lattice.ravel().tolist()[indices.argmax()]
        raise ValueError(f"It holds {unknown!r}; use only the values {reprlib.repr(values)}")
    return indices


def _require_allowed(forbidden: Table, torus: Torus, lattices: Spins) -> None:
    for _, site in np.argwhere(forbidden.everywhere(lattices, torus))[:1]:
        place = ", ".join(map(str, np.unravel_index(site, torus.shape)))
        raise ValueError(f"The energy of its site [{place}] is inf; return one that is allowed")


def own_start(
    initial: Callable[[Any], Any], values: tuple[Any, ...], forbidden: Table | None, torus: Torus
) -> OwnStart:
    """One that draws nothing keeps none of the user's code."""
    check = partial(_require_allowed, forbidden, torus) if forbidden else None
    start = OwnStart(initial, partial(_as_indices, values, torus), check)
    return start if start.is_random else OwnStart.always(start.example)


def uniform_start(tabulated: Tabulated, torus: Torus, owner: str) -> OwnStart:
    """For a hard core without `initial`, whose allowed lattices cannot be drawn at random."""
    forbidden, count = tabulated.forbidden, len(tabulated.moves.names)
    assert forbidden is not None
    allowed = (v for v in range(count) if not forbidden.at(dict.fromkeys(forbidden.offsets, v)))
    if (value := next(allowed, None)) is None:
        cause = "it forbids every lattice of one value"
    elif number := conserved(tabulated.moves, torus):
        cause = f"it conserves {number}"
    else:
        return OwnStart.always(np.full(torus.sites, value, np.uint8))
    raise InputError(
        f"{owner} forbids some configurations, so a lattice this large must settle from an allowed "
        f"one, and none can be chosen for it: {cause}. {GIVE_A_START}; add that"
    )
