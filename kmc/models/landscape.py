"""Minima and transition states of a potential energy surface, with harmonic rates."""

import math
from typing import ClassVar

import numpy as np

from kmc.arrays import Array, Indices
from kmc.errors import InputError
from kmc.models.network import Arrhenius, Network


class Landscape(Network):
    """The largest connected part of a database. Minima are named by their number, from 1.

    Rows of `minima` and `saddles` are (energy, fvib, order): fvib is the logarithm of the product
    of the Hessian's positive eigenvalues, and order that of the point group.
    """

    kind: ClassVar[str] = "landscape"

    def __init__(self, minima: Array, saddles: Array, ends: Indices) -> None:
        notes: tuple[str, ...] = ()
        if loops := int((ends[:, 0] == ends[:, 1]).sum()):
            notes += (f"Dropped {loops} transition states that join a minimum to itself.",)

        def log_weight(points: Array) -> Array:  # fvib can be 1e5, so subtract before anything else
            return np.asarray(-(points[:, 1] - minima[0, 1]) / 2 - np.log(points[:, 2]))

        def rates(kept: Indices) -> Arrhenius:
            index = np.full(len(minima), -1)
            index[kept] = np.arange(len(kept))
            a, b = index[ends].T
            inside = (a >= 0) & (a != b)
            return Arrhenius.over_saddles(
                (a[inside], b[inside]),
                minima[kept, 0],
                log_weight(minima[kept]),
                saddles[inside, 0],
                log_weight(saddles[inside]) - math.log(2 * math.pi),
            )

        parts, part = rates(np.arange(len(minima))).parts()
        kept = np.flatnonzero(part == np.bincount(part).argmax())
        if len(kept) < 2:
            raise InputError("no transition state joins two minima, so nothing can relax")
        if parts > 1:
            notes += (
                f"The landscape has {parts} disconnected parts. Kept the largest, with "
                f"{len(kept)} of {len(minima)} minima.",
            )
        super().__init__(minima[kept, 0], rates(kept), names=[str(n + 1) for n in kept])
        self._log_weights = log_weight(minima[kept])
        self.notes = notes  # what was dropped
