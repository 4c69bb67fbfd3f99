"""Sums of energies whose terms may lie many decades apart, as a hard core and a weak field do.

Two things are needed. A sum must keep its small terms when its large ones cancel, for which the
terms are cut into *limbs* that add up exactly. And sums that differ only by rounding, as 0.1 + 0.2
and 0.3 do, must be equal, since at T = 0 their difference would decide whether a move happens.
Those are *ties*, and no tie is wider than a millionth of the smallest term.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kmc.arrays import Array

_EPSILON = float(np.finfo(float).eps)
_ROUNDING_OF_A_SUM = 64 * _EPSILON  # over its largest term
_ROUNDING_OF_A_TERM = 4 * _EPSILON  # likewise; 15 decades are 4.5 of these
_WIDEST_TIE = 1e-6  # of the smallest term
_LIMB_DIGITS = 29  # binary ones, so that 2^24 limbs add up without rounding
_FEW_BINARY_DIGITS, _FEW_DECIMAL_DIGITS = 26, 8
_FAR_APART = 1e8  # a running sum of such terms keeps only half of the smaller one's digits
# In units of the temperature: a jump that costs so much never happens, as its rate underflows.
NEVER = 1e4
MAX_RATE = 1e150  # products of two rates must stay finite


def _is_rounding(gap: float) -> bool:
    """Whether a tiny difference is a few last binary digits, and nothing that was written."""
    fraction, _ = math.frexp(gap)
    is_short_in_binary = (fraction * 2**_FEW_BINARY_DIGITS).is_integer()
    return is_short_in_binary and float(f"{gap:.{_FEW_DECIMAL_DIGITS}g}") != gap


class Scales(NamedTuple):
    """The sizes of the largest and the smallest term of an energy."""

    largest: float
    smallest: float

    @classmethod
    def of_terms(cls, terms: Array) -> Self:
        sizes = np.abs(terms[terms != 0])
        return cls(float(sizes.max()), float(sizes.min()))

    @classmethod
    def of_sums(cls, sums: Array) -> Self:
        """Where only sums of the terms are known, the smallest shows as a gap between two."""
        largest = float(np.abs(sums).max())
        gaps = np.unique(np.diff(np.unique(sums))).tolist()
        real = (g for g in gaps if g > _ROUNDING_OF_A_TERM * largest or not _is_rounding(g))
        return cls(largest, next(real, largest))

    @property
    def are_far_apart(self) -> bool:
        return self.largest > _FAR_APART * self.smallest

    def tie(self, rounding: float = _ROUNDING_OF_A_SUM) -> float:
        """Sums that are closer than this are equal. `rounding` is a share of the largest term."""
        return min(rounding * self.largest, _WIDEST_TIE * self.smallest)


def limbs_of(terms: Array, tie: float) -> list[Array]:
    """Arrays that add up to the terms, the largest first. Each but the last holds multiples of one
    power of two, so that its sums are exact. The last one's sums are right to within a tie."""
    limbs = []
    while _ROUNDING_OF_A_SUM * (largest := np.abs(terms).max(initial=0)) > tie:
        step = 2.0 ** (math.frexp(largest)[1] - _LIMB_DIGITS)
        limbs.append(np.rint(terms / step) * step)
        terms = terms - limbs[-1]
    return [*limbs, terms]


def joined(limbs: Sequence[Array]) -> Array:
    """Their sum."""
    return np.asarray(sum(limbs[1:], limbs[0]))


def with_ties(values: Array, tie: float, share: float = 0.0) -> Array:
    """The values, with those made equal that are within a tie, or that share of their own size."""
    distinct, which = np.unique(values, return_inverse=True)
    begins = np.diff(distinct, prepend=-np.inf) > tie + share * np.abs(distinct)
    return np.asarray(distinct[begins][begins.cumsum() - 1][which].reshape(np.shape(values)))


def above_the_lowest(limbs: Sequence[Array], tie: float) -> tuple[float, Array]:
    """The lowest of some sums, from their limbs, and how far each lies above it."""
    lowest = joined(limbs).argmin()
    for _ in limbs:  # each pass sees one limb further
        heights = joined([limb - limb[lowest] for limb in limbs])
        lowest = heights.argmin()
    return float(joined(limbs)[lowest]), with_ties(heights - heights[lowest], tie)
