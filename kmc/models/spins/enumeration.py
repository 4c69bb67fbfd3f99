"""The master equation of a few spins."""

from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.arrays import Array
from kmc.models.chain import Chain
from kmc.models.spins.geometry import Geometry


class Enumerable(Protocol):
    @property
    def geometry(self) -> Geometry: ...

    @property
    def is_uniform(self) -> bool: ...

    @property
    def flips_freely(self) -> bool: ...

    def flip_rates(self, configurations: NDArray[Any], T: float) -> Array: ...

    def energies(self, configurations: NDArray[Any]) -> Array: ...

    def allowed(self, configurations: NDArray[Any]) -> NDArray[np.bool_]: ...


def all_spins(sites: int) -> NDArray[np.uint8]:
    """Row c holds the binary digits of c."""
    return (np.arange(2**sites)[:, None] >> np.arange(sites) & 1).astype(np.uint8)


class Classes(Chain):
    """The configurations up to translation and turning over, where those change nothing."""

    kind: ClassVar[str] = "classes"
    fills_in: ClassVar[bool] = True

    def __init__(self, system: Enumerable) -> None:
        self._system, size = system, system.geometry.sites
        spins = all_spins(size)
        moved = system.geometry.translations() if system.is_uniform else np.arange(size)[None]
        images = spins @ (1 << moved.T)
        first = images.min(axis=1)  # of the configuration's class
        if system.flips_freely:
            first = np.minimum(first, 2**size - 1 - images.max(axis=1))
        codes, members = np.unique(first[system.allowed(spins)], return_counts=True)

        self._spins, self._log_members = spins[codes], np.log(members)
        self._energies = system.energies(self._spins)
        self._source = np.repeat(np.arange(len(codes)), size)
        # A flip into an excluded configuration has rate 0, so it does not matter where that points.
        self._target = np.searchsorted(codes, first[codes[:, None] ^ 1 << np.arange(size)]).ravel()

    @property
    def level_energies(self) -> Array:
        return self._energies

    @property
    def log_weights(self) -> Array:
        return np.asarray(self._log_members)

    @property
    def sites(self) -> int:
        return self._system.geometry.sites

    def transitions(self, T: float) -> Any:
        rates = self._system.flip_rates(self._spins, T).ravel()
        return sparse.coo_array((rates, (self._source, self._target)), (len(self._energies),) * 2)
