"""The quantities that can be measured on a lattice. A new one is a function here, and a line in
`measure_named`."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from kmc.arrays import Array
from kmc.core.lattices import Batch, Marked, Shift, Sites
from kmc.core.observables import Look, Measure, Observables
from kmc.core.tables import Table, Torus
from kmc.errors import InputError

BUILT_IN = (
    "magnetisation",
    "magnetisation_squared",
    "staggered_magnetisation",
    "autocorrelation",
    "correlation",
    "length",
)


def _mean_products(sites: Sites, first: Batch, second: Batch, shifts: list[Shift]) -> Array:
    """[shift, lattice]: of a site in `first` and its partner in `second`."""
    products = sites.products
    if sites.values == 2:  # the one share of pairs then gives the other three
        a, b = first.having(1), second.having(1)
        slope = products[0, 1] - products[0, 0]
        both = np.array([first.share_of_pairs(a, b, shift) for shift in shifts])
        singly = products[0, 0] + slope * (first.share(a) + second.share(b))
        return np.asarray(singly + (products[1, 1] - products[0, 1] - slope) * both)
    here, there = (
        [each.having(value) for value in range(sites.values)] for each in (first, second)
    )
    terms = np.argwhere(products)
    return np.array(
        [
            sum(products[i, j] * first.share_of_pairs(here[i], there[j], shift) for i, j in terms)
            for shift in shifts
        ]
    )


def _shares_of_values(sites: Sites, lattices: Batch) -> Array:
    """[value, lattice]"""
    later = [lattices.share_of_each(lattices.having(value)) for value in range(1, sites.values)]
    return np.array([1 - np.sum(later, axis=0), *later])


def magnetisation(sites: Sites, look: Look) -> Array:
    """The mean value. For labels: how far the commonest is above an even share, from 0 to 1."""
    if sites.numbers is None:
        commonest = _shares_of_values(sites, look.now).max(axis=0)
        return np.asarray((sites.values * commonest - 1) / (sites.values - 1))
    shares = [look.now.share(look.now.having(value)) for value in range(1, sites.values)]
    return np.asarray(sites.numbers[0] + (sites.numbers[1:] - sites.numbers[0]) @ shares)


def magnetisation_squared(sites: Sites, look: Look) -> Array:
    """For labels: how far two random sites are from being equal by chance alone, from 0 to 1."""
    squared = ((sites.factors @ _shares_of_values(sites, look.now)) ** 2).sum(axis=0)
    if sites.numbers is None:
        return np.asarray((sites.values * squared - 1) / (sites.values - 1))
    return np.asarray(squared)


def staggered_magnetisation(sites: Sites, look: Look) -> Array:
    """Half the difference between the mean values of the two sublattices, without its sign, which
    either order has equally often. For labels: how far apart their shares of the values are."""
    assert sites.torus
    lattices, is_even = look.now, np.indices(sites.torus.shape).sum(axis=0).ravel() % 2 == 0

    def excess(marked: Marked) -> Array:
        even = lattices.share_of_each(lattices.among(marked, is_even))
        return 2 * even - lattices.share_of_each(marked)

    later = np.array([excess(lattices.having(value)) for value in range(1, sites.values)])
    if sites.numbers is None:
        return np.asarray(np.abs(later).sum(axis=0) + np.abs(later.sum(axis=0)))
    return np.asarray(np.abs((sites.numbers[1:] - sites.numbers[0]) @ later))


def autocorrelation(sites: Sites, look: Look) -> Array:
    if look.earlier is None:
        return np.array([np.nan])
    return np.asarray(_mean_products(sites, look.now, look.earlier, [Shift(sites.count)])[0])


def correlation(sites: Sites, look: Look) -> Array:
    """[distance − 1, axis, lattice]"""
    return sites.by_distance(_mean_products(sites, look.now, look.now, sites.shifts))


def overlap_correlation(sites: Sites, look: Look) -> Array:
    """The correlation by distance of q, the product of two replicas."""
    assert look.second_replica
    opposite = look.now.having(1) ^ look.second_replica.having(1)
    both = np.array([look.now.share_of_pairs(opposite, opposite, each) for each in sites.shifts])
    return sites.by_distance(1 - 4 * (look.now.share(opposite) - both))


def length_of(sites: Sites, correlations: Array) -> Array:
    """The integral over the distance, by the trapezoid rule, of correlations[distance − 1, axis]
    that are 1 at a distance of 0, and 0 between random sites. It is averaged over the axes."""
    distances = np.arange(1, len(correlations) + 1)
    signs = np.where(sites.alternates, -1.0, 1.0) ** distances[:, None]
    return np.asarray(1 / 2 + np.tensordot(signs, correlations, 2) / len(sites.alternates))


def _over_the_axes(function: Callable[[Sites, Look], Array], sites: Sites, look: Look) -> Array:
    return np.asarray(function(sites, look).mean(axis=1))


def _length_and_correlation(
    function: Callable[[Sites, Look], Array], sites: Sites, look: Look
) -> Array:
    """The length comes from the chance that two sites are equal. For spins of ±1 that, scaled, is
    the correlation itself."""
    scaled = correlations = function(sites, look)
    if sites.numbers is None or set(sites.numbers) != {-1, 1}:
        as_labels = Sites(sites.count, sites.values, None, sites.torus)
        equal = correlations if sites.numbers is None else function(as_labels, look)
        scaled = (sites.values * equal - 1) / (sites.values - 1)
    return np.vstack([length_of(sites, scaled), correlations.mean(axis=1)])


def _own(table: Table, torus: Torus, look: Look) -> Array:
    return look.now.mean_of(table, torus)


def _spatial(sites: Sites, name: str) -> Measure:
    if sites.torus is None:
        raise InputError(f"the {name} needs distances, which a list of bonds does not have")
    distances = len(sites.shifts) // sites.torus.dimension
    names = tuple(f"correlation_{r}" for r in range(1, distances + 1))
    function = overlap_correlation if sites.is_disordered else correlation
    steps = np.full(distances, 2 * np.ptp(sites.products))
    terms = 1 if sites.values == 2 else int(np.count_nonzero(sites.products))
    measure = Measure(
        names, partial(_over_the_axes, function, sites), steps, len(sites.shifts) * terms
    )
    measure = measure._replace(needs="second replica" if sites.is_disordered else "now")
    if (sites.values == 2 or sites.numbers is None) and sites.favours_no_value:
        return measure._replace(
            names=("length", *names),
            function=partial(_length_and_correlation, function, sites),
            steps=np.append(4.0 * distances, steps),
        )
    if name == "length":
        raise InputError(
            "this model has no length, since its values are not all alike and so its correlation "
            'does not fall to a known level; record "correlation" instead'
        )
    return measure


def measure_named(sites: Sites, name: str) -> Measure | None:
    """The one that gives that quantity. A rule's own come first."""
    if (table := sites.own_quantity(name)) is not None:
        assert sites.torus
        reads = len(table.offsets)
        step = np.array([np.ptp(table.entries) * reads])
        return Measure((name,), partial(_own, table, sites.torus), step, 10.0 * reads)
    if name in ("length", "correlation") or name.startswith("correlation_"):
        measure = _spatial(sites, name)
        return measure if name in ("correlation", *measure.names) else None
    span = np.array([2.0 if sites.numbers is None else np.ptp(sites.numbers)])
    if name == "staggered_magnetisation":
        if sites.torus is None or sites.torus.side % 2:
            raise InputError(
                f"the {name} needs two sublattices, which only a lattice with an even side has; "
                "make model.size even, or record another quantity"
            )
        return Measure((name,), partial(staggered_magnetisation, sites), span, 80)
    squares = np.array([2 * np.ptp(sites.products)])
    return {
        "magnetisation": Measure((name,), partial(magnetisation, sites), span, 2),
        "magnetisation_squared": Measure(
            (name,), partial(magnetisation_squared, sites), 2 * squares, 40
        ),
        "autocorrelation": Measure((name,), partial(autocorrelation, sites), squares, 4, "earlier"),
    }.get(name)


class OnSites(Observables):
    """The observables of a system of spins. Its sites are looked at only when one is asked for."""

    def __init__(self, sites: Callable[[], Sites]) -> None:
        super().__init__()
        self._find_sites = sites

    @cached_property
    def sites(self) -> Sites:
        return self._find_sites()

    @property
    def measured_names(self) -> list[str]:
        return [*BUILT_IN, *self.sites.own_quantity_names]

    def measure(self, name: str) -> Measure | None:
        return measure_named(self.sites, name)

    def digest(self, names: Sequence[str]) -> str:
        tables = [table for name in names if (table := self.sites.own_quantity(name)) is not None]
        text = repr([(each.offsets, [f"{x:.9g}" for x in each.entries.flat]) for each in tables])
        return hashlib.sha256(text.encode()).hexdigest()[:16] if tables else ""
