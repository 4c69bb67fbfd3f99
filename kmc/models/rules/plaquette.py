"""Plaquette models: spins without disorder whose energy is a product round each cell."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from kmc.core.history import stand_in
from kmc.core.settings import ANY_CASE, Whole
from kmc.kernels.call import INFINITE
from kmc.models.rules.definition import TableRule
from kmc.models.rules.equilibrium import TableEquilibrium
from kmc.models.rules.lattice import Lattice, equilibrium_of
from kmc.models.rules.questions import Move, Surroundings
from kmc.models.spins.family import Coupling, ways

_CORNERS = {"square": ((0, 0), (1, 0), (0, 1), (1, 1)), "triangular": ((0, 0), (1, 0), (0, 1))}


def _square_product(side: int, K: float) -> float:
    """The mean of a square plaquette, for K = J/T > 0. The spins cancel in a set of plaquettes only
    if it is made of a whole rows and b whole columns without their crossings. So, with t = tanh K,
    Z ∝ cosh(K)^N Σ t^n over those sets, where n = a(L − b) + b(L − a)."""
    t, counts = math.tanh(K), np.arange(side + 1)
    n = np.outer(counts, side - counts) + np.outer(side - counts, counts)
    weights = softmax(np.add.outer(ways(side), ways(side)) + n * math.log(t))
    return t + float((weights * n).sum()) / side**2 * (1 / t - t)


def _triangles_are_independent(side: int) -> bool:
    """Whether the plaquettes determine the spins. A row of spins, as a polynomial modulo 2, is
    1 + x times the row before it. So they do if (1 + x)^L + 1 and x^L + 1 have no common factor."""
    power = 1
    for _ in range(side):
        power ^= power << 1
    a, b = power ^ 1, 1 << side | 1
    while b:
        while a.bit_length() >= b.bit_length():
            a ^= b << (a.bit_length() - b.bit_length())
        a, b = b, a
    return a == 1


class _ByFormula(TableEquilibrium):
    def __init__(
        self, rule: TableRule, like: Callable[..., TableRule], shape: str, J: float
    ) -> None:
        super().__init__(rule, like)
        self._shape, self._J = shape, J

    def known_energy(self, T: float) -> float | None:
        if stand_in(T) == INFINITE:
            return super().known_energy(T)
        strength, side = abs(self._J), self._rule.size
        if self._shape == "triangular":
            is_free = _triangles_are_independent(side)
            return -strength * math.tanh(strength / stand_in(T)) if is_free else None
        if self._J < 0 and side % 2:  # some plaquettes are then frustrated
            return None
        return -strength * _square_product(side, strength / stand_in(T))


class Plaquette(Lattice):
    """A plaquette model: energy −J Σ of the product of the spins round each square or triangle."""

    kind: ClassVar[str] = "plaquette"
    values: ClassVar[Sequence[Any]] = (-1, 1)
    dimension: Whole = Field(default=2, description="always 2", ge=2, le=2)
    shape: Annotated[Literal["square", "triangular"], ANY_CASE] = Field(
        default="square", description="or triangular"
    )
    J: Coupling = Field(default=1.0, description="the coupling")

    def energy(self, at: Surroundings) -> float:
        return -self.J * math.prod(at[corner] for corner in _CORNERS[self.shape])

    def proposals(self, at: Surroundings) -> Iterator[Move]:
        yield Move({(0, 0): -at[0, 0]})

    @cached_property
    def equilibrium_part(self) -> TableEquilibrium:
        if self.is_enumerable or self._is_redefined:
            return equilibrium_of(self, self._like)
        return _ByFormula(self, self._like, self.shape, self.J)
