"""The quantities that can be measured on a lattice. A new one is a function here, and a line in
`measure_named`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.models.rules.tables import Table, Torus
from kmc.models.spins.family import SpinSystem
from kmc.recording.batches import Batch, Shift

BUILT_IN = ("magnetisation", "magnetisation_squared", "autocorrelation", "correlation", "length")
FARTHEST = 64  # steps, up to which the correlation is measured


class Look(NamedTuple):
    """What a quantity may depend on."""

    now: Batch
    earlier: Batch | None = None  # when the last stage began, if it has
    sibling: Batch | None = None  # independent replicas that have the same couplings


class Measure(NamedTuple):
    names: tuple[str, ...]
    function: Callable[[Look], Array]  # [name, lattice], or [lattice] for a single name
    steps: Array  # [name]: the most that a change of one site adds, times the number of sites
    passes: float  # over the lattice, which is its cost
    needs: Literal["now", "earlier", "sibling"] = "now"


@dataclass(frozen=True, eq=False)
class Sites:
    """How a lattice's values are to be read."""

    count: int
    values: int
    numbers: Array | None  # [value]; None where they are only labels, as Potts's are
    torus: Torus | None  # None on a graph
    alternates: tuple[bool, ...]  # [axis]: whether its order has opposite neighbours

    @classmethod
    def of(cls, model: SpinSystem) -> "Sites":
        torus = Torus(model.size, model.dimension) if model.is_lattice else None
        return cls(model.sites, model.value_count, model.spin_values, torus, model.alternates)

    @cached_property
    def factors(self) -> Array:
        """[term, value]: two sites' product, or for labels their being equal, is Σ f(a) f(b)."""
        return np.eye(self.values) if self.numbers is None else self.numbers[None]

    @cached_property
    def products(self) -> Array:
        """[value, value]"""
        return np.asarray(self.factors.T @ self.factors)

    @cached_property
    def shifts(self) -> list[Shift]:
        """Along each axis, for each distance in turn."""
        assert self.torus
        distances = range(1, min(self.torus.side // 2, FARTHEST) + 1)
        axes = range(self.torus.dimension)
        return [Shift.along(self.torus, axis, r) for r in distances for axis in axes]

    def by_distance(self, rows: Array) -> Array:
        """From [shift, ...] to [distance − 1, axis, ...]."""
        return rows.reshape(-1, len(self.alternates), *rows.shape[1:])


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


def autocorrelation(sites: Sites, look: Look) -> Array:
    if look.earlier is None:
        return np.array([np.nan])
    return np.asarray(_mean_products(sites, look.now, look.earlier, [Shift(sites.count)])[0])


def correlation(sites: Sites, look: Look) -> Array:
    """[distance − 1, axis, lattice]"""
    return sites.by_distance(_mean_products(sites, look.now, look.now, sites.shifts))


def overlap_correlation(sites: Sites, look: Look) -> Array:
    """Likewise for q, the product of two replicas."""
    assert look.sibling
    opposite = look.now.having(1) ^ look.sibling.having(1)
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
        as_labels = replace(sites, numbers=None)
        equal = correlations if sites.numbers is None else function(as_labels, look)
        scaled = (sites.values * equal - 1) / (sites.values - 1)
    return np.vstack([length_of(sites, scaled), correlations.mean(axis=1)])


def _own(table: Table, torus: Torus, look: Look) -> Array:
    return look.now.mean_of(table, torus)


def _spatial(model: SpinSystem, sites: Sites, name: str) -> Measure:
    if sites.torus is None:
        raise InputError(f"the {name} needs distances, which a list of bonds does not have")
    distances = len(sites.shifts) // model.dimension
    names = tuple(f"correlation_{r}" for r in range(1, distances + 1))
    function = overlap_correlation if model.is_disordered else correlation
    steps = np.full(distances, 2 * np.ptp(sites.products))
    terms = 1 if sites.values == 2 else int(np.count_nonzero(sites.products))
    measure = Measure(
        names, partial(_over_the_axes, function, sites), steps, len(sites.shifts) * terms
    )
    measure = measure._replace(needs="sibling" if model.is_disordered else "now")
    if (sites.values == 2 or sites.numbers is None) and model.favours_no_value:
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


def measure_named(model: SpinSystem, name: str) -> Measure | None:
    """The one that gives that quantity. A rule's own come first."""
    sites = Sites.of(model)
    if (table := model.own_quantity(name)) is not None:
        assert sites.torus
        reads = len(table.offsets)
        step = np.array([np.ptp(table.entries) * reads])
        return Measure((name,), partial(_own, table, sites.torus), step, 10.0 * reads)
    if name in ("length", "correlation") or name.startswith("correlation_"):
        measure = _spatial(model, sites, name)
        return measure if name in ("correlation", *measure.names) else None
    span = np.array([2.0 if sites.numbers is None else np.ptp(sites.numbers)])
    squares = np.array([2 * np.ptp(sites.products)])
    return {
        "magnetisation": Measure((name,), partial(magnetisation, sites), span, 2),
        "magnetisation_squared": Measure(
            (name,), partial(magnetisation_squared, sites), 2 * squares, 40
        ),
        "autocorrelation": Measure((name,), partial(autocorrelation, sites), squares, 4, "earlier"),
    }.get(name)
