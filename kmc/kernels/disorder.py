"""Energies that are drawn at random, one in each lane."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.kernels.chains import AliasTables, alias_tables, draw
from kmc.kernels.jit import inline
from kmc.kernels.lanes import Floats, Integers, fill, gather, square_root, where
from kmc.kernels.streams import Stream, log, sine, uniform

UNIFORM, GAUSSIAN, EXPONENTIAL, LISTED = range(4)

_NO_LIST = AliasTables(*(np.empty(0, kind) for kind in (float, np.int64, float, np.int64)))


class Shape(NamedTuple):
    """A value is offset + scale × a standard variate, or else one of a list."""

    kind: int
    offset: float = 0.0
    scale: float = 1.0
    values: NDArray[np.float64] = np.empty(0)
    chances: NDArray[np.float64] = np.empty(0)
    choice: AliasTables = _NO_LIST

    @classmethod
    def listed(cls, values: NDArray[np.float64], chances: NDArray[np.float64]) -> Self:
        """One or two values are drawn without a table, whose kernel then need not be compiled."""
        choice = alias_tables(sparse.csr_array(chances[None])) if len(values) > 2 else _NO_LIST
        return cls(LISTED, values=np.array(values), chances=np.array(chances), choice=choice)


@inline
def cosine_of_any_angle(stream: Stream) -> Floats:
    return sine(math.pi * (uniform(stream) - 0.5))


@inline
def _gaussian(shape: Shape, stream: Stream) -> Floats:
    """Gaussian numbers, by Box and Muller's method."""
    radius = square_root(-2.0 * log(uniform(stream)))
    return shape.offset + shape.scale * radius * cosine_of_any_angle(stream)


@inline
def draw_places(shape: Shape, stream: Stream) -> Integers:
    """Random places in a list of values."""
    if len(shape.values) == 1:
        return fill(0)
    if len(shape.values) == 2:
        return where(uniform(stream) < shape.chances[0], 0, 1)
    return draw(shape.choice, 0, float(len(shape.choice.keep) - 1), stream)


@inline
def draw_values(shape: Shape, stream: Stream) -> tuple[Floats, Integers]:
    """With their places, if they are from a list."""
    if shape.kind == UNIFORM:
        return shape.offset + shape.scale * uniform(stream), fill(0)
    if shape.kind == EXPONENTIAL:
        return shape.offset - shape.scale * log(uniform(stream)), fill(0)
    if shape.kind == LISTED:
        places = draw_places(shape, stream)
        if len(shape.values) == 2:
            return where(places == 0, shape.values[0], shape.values[1]), places
        return gather(shape.values, places), places
    return _gaussian(shape, stream), fill(0)
