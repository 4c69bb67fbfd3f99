"""The multispin kernel's steps for couplings of ±J, with two, four or six at every spin."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.digits import Digits, choose, with_chances
from kmc.kernels.jit import inline
from kmc.kernels.lanes import LANES, Integers, count_bits, load_part, part, prefetch, store, total
from kmc.kernels.multispin import CACHED_WORDS, Bundle, attempt_for, energy_for, fetch_for
from kmc.kernels.streams import Stream

MAX_DEGREE = 6


class Bonds(NamedTuple):
    """Places count words, so that a site's words start at its place. The classes of chances are
    |ΔE|/4|J|, and a flip downhill is one uphill that fails."""

    felt: NDArray[np.uint32]  # [site, k]: the places of the spins that it feels
    bond: NDArray[np.uint32]  # [site, k]: the places of its bonds
    metropolis: bool
    sites: int
    channels: int = 1


@inline
def _unsatisfied(bonds: Bonds, bundle: Bundle, site: Any, k: int, lane: int) -> Integers:
    own = load_part(bundle.spins, np.int64(site) * LANES + lane)
    other = load_part(bundle.spins, bonds.felt[site, k] + lane)
    return own ^ other ^ load_part(bundle.negative, bonds.bond[site, k] + lane)


@inline
def _pair(bonds: Bonds, bundle: Bundle, site: Any, k: int, lane: int) -> tuple[Integers, Integers]:
    """Bonds k and k + 1. A site that lacks them is given two of which one is unsatisfied."""
    if k < bonds.felt.shape[1]:
        first = _unsatisfied(bonds, bundle, site, k, lane)
        return first, _unsatisfied(bonds, bundle, site, k + 1, lane)
    none = load_part(bundle.used, 0) & 0
    return none, none ^ -1


@inline
def _add(a: Integers, b: Integers, c: Integers) -> tuple[Integers, Integers]:
    """The ones and the twos of the sum."""
    return a ^ b ^ c, choose(a ^ b, c, a)


@inline
def _flips(
    bonds: Bonds, digits: Digits, bundle: Bundle, site: Any, stream: Stream, lane: int
) -> Integers:
    a, b = _unsatisfied(bonds, bundle, site, 0, lane), _unsatisfied(bonds, bundle, site, 1, lane)
    (c, d), (e, f) = _pair(bonds, bundle, site, 2, lane), _pair(bonds, bundle, site, 4, lane)
    (ones, twos), (more_ones, more_twos) = _add(a, b, c), _add(d, e, f)
    two, four = _add(twos, more_twos, ones & more_ones)
    one = ones ^ more_ones

    # With u unsatisfied bonds, the class is |3 − u|: 3, 2, 1, 0, 1, 2, 3.
    odd, upper = one ^ -1, choose(four, one | two, two ^ -1)
    downhill, open_ = four, four | -1
    if bonds.metropolis:  # ΔE = 0 always flips, and so does every flip downhill
        downhill = four | (one & two)
        open_ = downhill ^ -1
    return with_chances(digits, odd, upper, open_, stream, lane) ^ downhill


@attempt_for(Bonds)
def _flip(
    bonds: Bonds, digits: Digits, bundle: Bundle, site: Any, channel: Any, stream: Stream
) -> Integers:
    counts = load_part(bundle.used, 0) & 0
    for lane in range(0, LANES, part()):
        flipped = _flips(bonds, digits, bundle, site, stream, lane)
        place = np.int64(site) * LANES + lane
        store(bundle.spins, place, load_part(bundle.spins, place) ^ flipped)
        counts += count_bits(flipped & load_part(bundle.used, lane))
    return counts


@energy_for(Bonds)
def _unsatisfied_bonds(bonds: Bonds, bundle: Bundle) -> float:
    counts = load_part(bundle.used, 0) & 0
    for site in range(len(bonds.felt)):
        for k in range(bonds.bond.shape[1]):
            if bonds.felt[site, k] > site * LANES:
                for lane in range(0, LANES, part()):
                    unsatisfied = _unsatisfied(bonds, bundle, site, k, lane)
                    counts += count_bits(unsatisfied & load_part(bundle.used, lane))
    return float(total(counts))


@fetch_for(Bonds)
def _fetch(bonds: Bonds, bundle: Bundle, site: Any) -> None:
    prefetch(bundle.spins, site * LANES)
    for k in range(bonds.felt.shape[1]):
        prefetch(bundle.spins, bonds.felt[site, k])
    if len(bundle.negative) > CACHED_WORDS:
        for k in range(bonds.bond.shape[1]):
            prefetch(bundle.negative, bonds.bond[site, k])
