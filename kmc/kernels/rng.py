"""The `rng` of a process's compiled code: one xoshiro256++ generator, which stays in registers.

Every distribution is plain Python on top of `rng.random()`. So `Rng` gives the same numbers outside
compiled code, which lets a jump that failed be repeated with a traceback.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload_method, register_model
from numpy.typing import NDArray

_WORD = ir.IntType(64)
_UNIT = 2.0**-53  # the step between two uniform numbers
_LAYERS = 256
_MASK = 2**64 - 1


class _RngType(types.Type):  # type: ignore[misc]
    """A pointer to the generator's four words."""


RNG = _RngType("rng")


@register_model(_RngType)
class _RngModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


def _copy_words(builder: Any, source: Any, target: Any) -> None:
    for index in map(_WORD, range(4)):
        builder.store(builder.load(builder.gep(source, [index])), builder.gep(target, [index]))


@intrinsic
def rng_from(_: Any, words: Any) -> Any:
    """A generator that begins with those four words. It lives as long as the calling function."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own = cgutils.alloca_once(builder, _WORD, 4)
        _copy_words(builder, context.make_array(words)(context, builder, *arguments).data, own)
        return own

    return RNG(words), build


@intrinsic
def keep_words(_: Any, rng: Any, words: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = context.make_array(words)(context, builder, arguments[1]).data
        _copy_words(builder, arguments[0], target)
        return context.get_dummy_value()

    return types.none(rng, words), build


@intrinsic
def _top_bits(_: Any, rng: Any) -> Any:
    """The upper 53 bits of the next number."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cells = [builder.gep(arguments[0], [_WORD(index)]) for index in range(4)]
        a, b, c, d = map(builder.load, cells)
        xor = builder.xor

        def rotated(word: Any, places: int) -> Any:
            return builder.or_(
                builder.shl(word, _WORD(places)), builder.lshr(word, _WORD(64 - places))
            )

        ac, bd = xor(a, c), xor(b, d)
        after = xor(a, bd), xor(b, ac), xor(ac, builder.shl(b, _WORD(17))), rotated(bd, 45)
        for word, cell in zip(after, cells, strict=True):
            builder.store(word, cell)
        return builder.lshr(builder.add(rotated(builder.add(a, d), 23), a), _WORD(11))

    return types.int64(rng), build


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], edge: float, tail: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The widths of layers of equal area that cover a falling density, from the lowest up, and the
    density at each width (Marsaglia and Tsang). The lowest holds the `tail` beyond the `edge`."""
    area = edge * density(edge) + tail
    widths = [area / density(edge), edge]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0]), np.array([*map(density, widths), 1.0])


# With these edges, the last of the layers ends at the top of the density.
_NORMAL_EDGE, _EXPONENTIAL_EDGE = 3.6541528853610088, 7.69711747013105
_NORMAL_WIDTHS, _NORMAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_EDGE,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_EDGE / math.sqrt(2)),
)
_EXPONENTIAL_WIDTHS, _EXPONENTIAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_EDGE, math.exp(-_EXPONENTIAL_EDGE)
)
_PLACE = _LAYERS * _UNIT  # the step between two places in a layer


class Rng:
    """The methods have the names and the meanings of those of NumPy's `Generator`. Each gives one
    number."""

    def __init__(self, words: NDArray[np.int64]) -> None:
        self._words = [int(word) & _MASK for word in words]

    def _bits(self) -> int:
        def rotated(word: int, places: int) -> int:
            return (word << places | word >> (64 - places)) & _MASK

        a, b, c, d = self._words
        self._words = [a ^ b ^ d, a ^ b ^ c, a ^ c ^ (b << 17 & _MASK), rotated(b ^ d, 45)]
        return ((rotated((a + d) & _MASK, 23) + a) & _MASK) >> 11

    def random(self) -> float:
        return self._bits() * _UNIT

    def integers(self, low: int, high: int | None = None) -> int:
        first, count = (0, int(low)) if high is None else (int(low), int(high) - int(low))
        if not 0 < count <= 2**53:
            raise ValueError("rng.integers needs from 1 to 2^53 numbers to choose among")
        return first + int(self.random() * count)

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * self.random()

    def standard_exponential(self) -> float:
        passed = 0.0  # the tail is the whole distribution again, moved to the edge
        while True:
            bits = self._bits()
            layer = bits & (_LAYERS - 1)
            x = ((bits >> 8) + 0.5) * _PLACE * _EXPONENTIAL_WIDTHS[layer]
            if x < _EXPONENTIAL_WIDTHS[layer + 1]:
                return passed + x  # type: ignore[no-any-return]
            low, high = _EXPONENTIAL_HEIGHTS[layer], _EXPONENTIAL_HEIGHTS[layer + 1]
            if layer == 0:
                passed += _EXPONENTIAL_EDGE
            elif low + (high - low) * self.random() < math.exp(-x):
                return passed + x  # type: ignore[no-any-return]

    def exponential(self, scale: float = 1.0) -> float:
        if not scale >= 0:
            raise ValueError("rng.exponential needs a scale of 0 or more")
        return scale * self.standard_exponential()

    def standard_normal(self) -> float:
        while True:
            bits = self._bits()
            layer = bits & (_LAYERS - 1)
            x = (((bits >> 8) + 0.5) * (2 * _PLACE) - 1) * _NORMAL_WIDTHS[layer]
            if abs(x) < _NORMAL_WIDTHS[layer + 1]:
                return x  # type: ignore[no-any-return]
            while layer == 0:
                beyond = -math.log(1 - self.random()) / _NORMAL_EDGE
                if -2 * math.log(1 - self.random()) > beyond * beyond:
                    return math.copysign(_NORMAL_EDGE + beyond, x)
            low, high = _NORMAL_HEIGHTS[layer], _NORMAL_HEIGHTS[layer + 1]
            if low + (high - low) * self.random() < math.exp(-x * x / 2):
                return x  # type: ignore[no-any-return]

    def normal(self, loc: float = 0.0, scale: float = 1.0) -> float:
        if not scale >= 0:
            raise ValueError("rng.normal needs a scale of 0 or more")
        return loc + scale * self.standard_normal()


DISTRIBUTIONS = tuple(name for name in vars(Rng) if name[0] != "_")
_OPTIONS = {"forceinline": True, "error_model": "numpy", "_nrt": False, "boundscheck": False}


def _offer(name: str, method: Callable[..., Any]) -> None:
    """Let compiled code call that method on an `rng`."""

    def choose(*_: Any, **__: Any) -> Callable[..., Any]:
        return method

    choose.__wrapped__ = method  # type: ignore[attr-defined]  # Numba compares the signatures
    overload_method(_RngType, name, jit_options=_OPTIONS)(choose)


_offer("_bits", lambda self: _top_bits(self))
for _name in DISTRIBUTIONS:
    _offer(_name, getattr(Rng, _name))
