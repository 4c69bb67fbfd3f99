"""The generator of a quadrature whose jumps draw a new node: a diagonal, and one outer product."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array


@dataclass(frozen=True, eq=False)
class Mixing:
    """dy/dt = −(loss + redraw)·y + into·Σ gather·redraw·y, in each of some separate rows.

    `into`·`gather` is the weight of each node. Products and solves cost as much as one vector.
    """

    loss: NDArray[Any]  # [row, node]
    redraw: Array | float
    into: Array
    gather: Array

    __array_ufunc__ = None  # so that NumPy's scalars leave the operators to this class

    def __mul__(self, factor: float) -> Self:
        return replace(self, loss=self.loss * factor, redraw=self.redraw * factor)

    def __rsub__(self, shift: complex) -> Self:
        """The operator shift − W, which `solve` inverts."""
        return replace(self, loss=self.loss + shift)

    def diagonal(self) -> NDArray[Any]:
        return np.ravel(self.redraw * (self.into * self.gather - 1) - self.loss)

    def _redrawn(self, y: NDArray[Any]) -> NDArray[Any]:
        return np.outer((self.redraw * y) @ self.gather, self.into)

    def __matmul__(self, vector: Array) -> Array:
        y = vector.reshape(self.loss.shape)
        return np.ravel(self._redrawn(y) - (self.loss + self.redraw) * y)

    def solve(self, vector: NDArray[Any]) -> NDArray[Any]:
        """(−W)⁻¹ vector, by Sherman and Morrison's formula with no difference in its divisor."""
        diagonal, right = self.loss + self.redraw, vector.reshape(self.loss.shape)
        divisor = (self.loss / diagonal) @ (self.into * self.gather)
        return np.ravel((right + self._redrawn(right / diagonal) / divisor[:, None]) / diagonal)
