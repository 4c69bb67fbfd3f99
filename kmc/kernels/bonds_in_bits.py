"""The multispin kernel's steps for couplings of ±J, with two, four or six at every spin,
and with or without a uniform field."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.digits import Digits, choose, of_two_families, with_chances, with_seven_chances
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


class BondsInAField(NamedTuple):
    """A site's class is the number of its bonds that pull it up, from 0 to 6. That fixes its local
    field, and the class's chance is that of a flip against this field."""

    felt: NDArray[np.uint32]
    bond: NDArray[np.uint32]
    metropolis: bool
    sites: int
    field: float  # over |J|
    points_up: Digits  # [1, class]: whether the local field does
    channels: int = 1


AnyBonds = Bonds | BondsInAField


@inline
def _unsatisfied(bonds: AnyBonds, bundle: Bundle, site: Any, k: int, lane: int) -> Integers:
    own = load_part(bundle.spins, np.int64(site) * LANES + lane)
    other = load_part(bundle.spins, bonds.felt[site, k] + lane)
    return own ^ other ^ load_part(bundle.negative, bonds.bond[site, k] + lane)


@inline
def _pair(
    bonds: AnyBonds, bundle: Bundle, site: Any, k: int, lane: int
) -> tuple[Integers, Integers]:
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
def _count(
    bonds: AnyBonds, bundle: Bundle, site: Any, lane: int, turned: Any
) -> tuple[Integers, Integers, Integers]:
    """The binary digits of the number of unsatisfied bonds, or where it is `turned` of the
    satisfied ones."""
    a, b = _unsatisfied(bonds, bundle, site, 0, lane), _unsatisfied(bonds, bundle, site, 1, lane)
    (c, d), (e, f) = _pair(bonds, bundle, site, 2, lane), _pair(bonds, bundle, site, 4, lane)
    ones, twos = _add(a ^ turned, b ^ turned, c ^ turned)
    more_ones, more_twos = _add(d ^ turned, e ^ turned, f ^ turned)
    two, four = _add(twos, more_twos, ones & more_ones)
    return ones ^ more_ones, two, four


@inline
def _turn_over(bundle: Bundle, site: Any, lane: int, flipped: Integers) -> Integers:
    """Flips those spins, and counts the ones in use."""
    place = np.int64(site) * LANES + lane
    store(bundle.spins, place, load_part(bundle.spins, place) ^ flipped)
    return count_bits(flipped & load_part(bundle.used, lane))


@attempt_for(Bonds)
def _flip(
    bonds: Bonds, digits: Digits, bundle: Bundle, site: Any, channel: Any, stream: Stream
) -> Integers:
    counts = load_part(bundle.used, 0) & 0
    for lane in range(0, LANES, part()):
        one, two, four = _count(bonds, bundle, site, lane, 0)
        # With u unsatisfied bonds, the class is |3 − u|: 3, 2, 1, 0, 1, 2, 3.
        odd, upper = one ^ -1, choose(four, one | two, two ^ -1)
        downhill, open_ = four, four | -1
        if bonds.metropolis:  # ΔE = 0 always flips, and so does every flip downhill
            downhill = four | (one & two)
            open_ = downhill ^ -1
        flipped = with_chances(digits, odd, upper, open_, stream, lane) ^ downhill
        counts += _turn_over(bundle, site, lane, flipped)
    return counts


@attempt_for(BondsInAField)
def _flip_in_a_field(
    bonds: BondsInAField, digits: Digits, bundle: Bundle, site: Any, channel: Any, stream: Stream
) -> Integers:
    counts = load_part(bundle.used, 0) & 0
    for lane in range(0, LANES, part()):
        own = load_part(bundle.spins, np.int64(site) * LANES + lane)
        one, two, four = _count(bonds, bundle, site, lane, own)
        downhill = own ^ of_two_families(bonds.points_up, 0, one, two, four)
        open_ = downhill ^ -1 if bonds.metropolis else downhill | -1
        flipped = with_seven_chances(digits, one, two, four, open_, stream, lane) ^ downhill
        counts += _turn_over(bundle, site, lane, flipped)
    return counts


@inline
def _unsatisfied_bonds(bonds: AnyBonds, bundle: Bundle) -> float:
    counts = load_part(bundle.used, 0) & 0
    for site in range(len(bonds.felt)):
        for k in range(bonds.bond.shape[1]):
            if bonds.felt[site, k] > site * LANES:
                for lane in range(0, LANES, part()):
                    unsatisfied = _unsatisfied(bonds, bundle, site, k, lane)
                    counts += count_bits(unsatisfied & load_part(bundle.used, lane))
    return float(total(counts))


@energy_for(Bonds)
def _energy(bonds: Bonds, bundle: Bundle) -> float:
    """In units of 2|J|, above that of satisfied bonds."""
    return _unsatisfied_bonds(bonds, bundle)


@energy_for(BondsInAField)
def _energy_in_a_field(bonds: BondsInAField, bundle: Bundle) -> float:
    """In units of 2|J|, above that of satisfied bonds and of spins that follow the field."""
    counts, along = load_part(bundle.used, 0) & 0, -1 if bonds.field > 0 else 0
    for site in range(len(bonds.felt)):
        for lane in range(0, LANES, part()):
            against = load_part(bundle.spins, site * LANES + lane) ^ along
            counts += count_bits(against & load_part(bundle.used, lane))
    return _unsatisfied_bonds(bonds, bundle) + abs(bonds.field) * float(total(counts))


@fetch_for(Bonds)
@fetch_for(BondsInAField)
def _fetch(bonds: AnyBonds, bundle: Bundle, site: Any) -> None:
    prefetch(bundle.spins, site * LANES)
    for k in range(bonds.felt.shape[1]):
        prefetch(bundle.spins, bonds.felt[site, k])
    if len(bundle.negative) > CACHED_WORDS:
        for k in range(bonds.bond.shape[1]):
            prefetch(bundle.negative, bonds.bond[site, k])
