"""Graphs of spins."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Indices
from kmc.kernels.rates import Graph

# The models at every value of a control share their lattice, which goes when the last of them does.
_IN_USE: WeakValueDictionary[tuple[int, int], "Geometry"] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Geometry:
    """Each bond joins a tail to a head, and they feel each other."""

    sites: int
    tails: Indices
    heads: Indices
    shape: tuple[int, ...] = ()  # of the lattice, if it is one

    @classmethod
    def lattice(cls, side: int, dimension: int) -> "Geometry":
        """Periodic. Each bond points one step along an axis."""
        if (shared := _IN_USE.get((side, dimension))) is not None:
            return shared
        index = np.arange(side**dimension).reshape((side,) * dimension)
        heads = np.stack([np.roll(index, -1, axis) for axis in range(dimension)], axis=-1)
        made = cls(index.size, np.repeat(index.ravel(), dimension), heads.ravel(), index.shape)
        return _IN_USE.setdefault((side, dimension), made)

    @property
    def bonds(self) -> int:
        return len(self.tails)

    @property
    def links(self) -> tuple[Indices, Indices, Indices]:
        """The source, the target and the bond of every link by which one spin acts on another."""
        return (
            np.append(self.tails, self.heads),
            np.append(self.heads, self.tails),
            np.tile(np.arange(self.bonds), 2),
        )

    @cached_property
    def degrees(self) -> Indices:
        """How many spins each one feels."""
        return np.bincount(self.links[1], minlength=self.sites)

    @cached_property
    def graph(self) -> Graph:
        source, target, bond = self.links
        order, counts = np.argsort(source, kind="stable"), np.bincount(source, minlength=self.sites)
        first = np.append(0, counts.cumsum())
        return Graph(*(part.astype(np.uint32) for part in (first, target[order], bond[order])))

    @cached_property
    def neighbours(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        """[site, k]: the spins that it feels, and their bonds. All degrees must be equal."""
        source, target, bond = self.links
        order = np.argsort(target, kind="stable")
        spins, bonds = (
            part[order].reshape(self.sites, -1).astype(np.uint32) for part in (source, bond)
        )
        return spins, bonds
