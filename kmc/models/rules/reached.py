"""The configurations of a small lattice that a rule reaches from one start."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.history import INITIAL
from kmc.models.own.start import require_initial
from kmc.models.parts.master_equation import MasterEquation
from kmc.models.spins.enumeration import Classes, Enumerable, all_configurations
from kmc.models.spins.kernels import Spins


def codes_of(system: Enumerable, configurations: Spins) -> Indices:
    return np.asarray(configurations @ system.value_count ** np.arange(system.sites))


def reached_from(system: Enumerable, start: Spins) -> NDArray[np.bool_]:
    """[code]: whether some sequence of moves leads there."""
    every = all_configurations(system.sites, system.value_count)
    is_reached, newest = np.zeros(len(every), bool), codes_of(system, start[None])
    while len(newest):
        is_reached[newest] = True
        source, steps, _ = system.jumps_from(every[newest])
        targets = np.unique(newest[source] + steps)
        newest = targets[~is_reached[targets]]
    return is_reached


def keeping(translations: Indices, system: Enumerable, is_reached: NDArray[np.bool_]) -> Indices:
    """Those that take each reached configuration to another. A wall leaves few."""
    reached = all_configurations(system.sites, system.value_count)[is_reached]
    images = reached @ system.value_count**translations.T
    return np.asarray(translations[is_reached[images].all(axis=0)])


class ReachedClasses(Classes):
    """Its equilibrium is the stationary state among them, at T = ∞ too."""

    _system: Any

    @property
    def starts_stationary(self) -> bool:
        return True

    def level_named(self, name: str) -> int:
        require_initial(name)
        code = codes_of(self._system, self._system.tabulated.start.example)
        return int(self.partition.codes.searchsorted(self.partition.first[code]))

    def equilibrium(self, T: float) -> Array:
        try:
            return MasterEquation.equilibrium(self, T)
        except InputError as reason:
            raise InputError(
                "this rule breaks detailed balance, and from its start it may end in one of "
                f'several stationary states; use protocol.stages with start = "{INITIAL}"'
            ) from reason
