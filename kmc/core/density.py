"""Densities of energies: to draw from, and to integrate over."""

import math
from typing import Annotated, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtr, ndtri

from kmc.arrays import Array
from kmc.core.history import History
from kmc.core.settings import ANY_CASE, Number, Settings
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, ZERO
from kmc.kernels.disorder import GAUSSIAN, UNIFORM, Shape

_LEAST_WIDTHS = 3  # between a Gaussian's mean and 0, where it is cut
_CELLS = 2**15

Energy = Annotated[Number, Field(le=1e90)]


class GaussLegendre(NamedTuple):
    """Gauss and Legendre's rule on panels. A rate exp(−E/T) is smooth on the scale of T, so that
    sets their width."""

    order: int
    reach: float  # in standard deviations

    def over(self, low: float, high: float, panel: float, most: int) -> tuple[Array, Array] | None:
        """Nodes and weights, unless they are too many."""
        if not (high - low) / panel * self.order <= most:
            return None
        edges = np.linspace(low, high, max(math.ceil((high - low) / panel), 1) + 1)
        nodes, weights = np.polynomial.legendre.leggauss(self.order)
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


# The difference between the two is taken as the error of the first.
RULES = GaussLegendre(10, 7.5), GaussLegendre(8, 6.5)


def coldest(history: History) -> float:
    """The lowest temperature at which anything moves. Where a ramp ends at 0, a share of it."""
    ends = [max(c.end, c.start / 30) if c.end == ZERO else c.end for c in history.schedules]
    return min(T for T in (history.T0 or INFINITE, *ends, INFINITE) if T != ZERO)


class Spread(Protocol):
    """The values that a barrier or a gap takes."""

    @property
    def shape(self) -> Shape: ...

    @property
    def lost(self) -> float:
        """The weight that lies below 0, and is cut off."""

    def quantiles(self, shares: Array) -> Array: ...

    def cells(self) -> tuple[Array, Array]:
        """Narrow ones: their centres and weights."""

    def nodes(self, rule: GaussLegendre, T: float, most: int) -> tuple[Array, Array] | None:
        """Quadrature nodes, with weights that sum to 1, for temperatures from T upwards."""


class Listed(NamedTuple):
    values: Array
    chances: Array
    lost: float = 0.0

    @property
    def shape(self) -> Shape:
        return Shape.listed(self.values, self.chances)

    def quantiles(self, shares: Array) -> Array:
        order = self.values.argsort()
        places = self.chances[order].cumsum()[:-1].searchsorted(shares)
        return np.asarray(self.values[order][places])

    def cells(self) -> tuple[Array, Array]:
        return self.values, self.chances

    def nodes(self, rule: GaussLegendre, T: float, most: int) -> tuple[Array, Array] | None:
        return self.values, self.chances


class Density(Settings):
    """Uniform from `low` to `high`, or Gaussian with a `mean` and a standard deviation `width`."""

    table: ClassVar[str] = "it"  # whoever holds one puts its key in front of a message
    density: Annotated[Literal["uniform", "gaussian"], ANY_CASE]
    low: Energy | None = None
    high: Energy | None = None
    mean: Energy | None = None
    width: Energy | None = None

    @model_validator(mode="after")
    def _meaningful(self) -> Self:
        keys = ("low", "high") if self.density == "uniform" else ("mean", "width")
        if set(self.model_dump(exclude_none=True)) != {"density", *keys}:
            raise InputError(
                f"it is a {self.density} density, so give it {' and '.join(keys)} only"
            )
        _, offset, scale, *_ = self.shape
        if not scale > 0:
            raise InputError("it has no width; give it one, or write a single value in its place")
        if self.density == "uniform" and offset < 0:
            raise InputError(f"it reaches negative values; raise low from {offset:g} to 0 or more")
        if self.density == "gaussian" and offset < _LEAST_WIDTHS * scale * (1 - 1e-12):
            raise InputError(
                f"it puts {self.lost:.1%} of its weight on negative values; raise mean to "
                f"{_LEAST_WIDTHS} widths or more, or use a uniform density"
            )
        return self

    @property
    def shape(self) -> Shape:
        if self.density == "uniform":
            return Shape(UNIFORM, self.low or 0.0, (self.high or 0.0) - (self.low or 0.0))
        return Shape(GAUSSIAN, self.mean or 0.0, self.width or 0.0, lowest=0.0)

    @property
    def lost(self) -> float:
        return float(ndtr(-self.shape.offset / self.shape.scale)) if self.width else 0.0

    def quantiles(self, shares: Array) -> Array:
        standard = ndtri(self.lost + (1 - self.lost) * shares) if self.width else shares
        return np.maximum(self.shape.offset + self.shape.scale * standard, 0)

    def _support(self, reach: float, T: float) -> tuple[float, float]:
        """A Boltzmann factor moves a Gaussian's weight down by width²/T."""
        _, offset, scale, *_ = self.shape
        if not self.width:
            return offset, offset + scale
        return max(offset - scale * (reach + scale / T), 0), offset + scale * reach

    def _weighted(self, values: Array, lengths: Array) -> Array:
        standard = (values - self.shape.offset) / self.shape.scale
        weights = lengths * (np.exp(-(standard**2) / 2) if self.width else 1)
        return np.asarray(weights / weights.sum())

    def cells(self) -> tuple[Array, Array]:
        """They are narrowest at the low end, which is all that matters in the cold."""
        low, high = self._support(8.0, self.shape.scale / 30)
        edges = low + (high - low) * np.linspace(0, 1, _CELLS + 1) ** 2
        centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        return centres, self._weighted(centres, widths)

    def nodes(self, rule: GaussLegendre, T: float, most: int) -> tuple[Array, Array] | None:
        found = rule.over(*self._support(rule.reach, T), 2 * min(T, self.width or T), most)
        return found and (found[0], self._weighted(*found))
