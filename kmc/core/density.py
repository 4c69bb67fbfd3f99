"""Densities of energies: to draw from, and to integrate over."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError
from scipy.special import ndtr, softmax

from kmc.arrays import Array
from kmc.core.history import History
from kmc.core.settings import Number, suggest
from kmc.errors import InputError
from kmc.kernels.call import INFINITE, ZERO
from kmc.kernels.disorder import UNIFORM, Shape


class GaussLegendre(NamedTuple):
    """Gauss and Legendre's rule on panels. A rate exp(−E/T) is smooth on the scale of T, so that
    sets their width."""

    order: int
    reach: float  # in standard deviations of a Gaussian
    breaks: tuple[float, ...] = ()  # where a panel must end, as at the edges of bins

    @property
    def negligible(self) -> float:
        """The weight beyond its reach."""
        return float(ndtr(-self.reach))

    def panels(self, ends: Array, width: float, most: int) -> Array | None:
        """The edges of panels that fill the pieces between those ends, unless they are too many."""
        ends = np.union1d(ends, np.clip(self.breaks, ends[0], ends[-1]))
        counts = np.maximum(np.ceil(np.diff(ends) / width), 1)
        return _subdivided(ends, counts) if counts.sum() <= most else None

    def over(self, low: float, high: float, panel: float, most: int) -> tuple[Array, Array] | None:
        """Nodes and weights, unless they are too many."""
        if (edges := self.panels(np.array([low, high]), panel, most // self.order)) is None:
            return None
        nodes, weights = _gauss(edges[:-1], edges[1:], self.order)
        return nodes.ravel(), weights.ravel()


def _subdivided(ends: Array, counts: Array) -> Array:
    """Each piece between two ends is cut into so many equal parts."""
    firsts = np.append(0, counts.cumsum())
    return np.asarray(np.interp(np.arange(firsts[-1] + 1), firsts, ends))


def _gauss(lows: Array, highs: Array, order: int) -> tuple[Array, Array]:
    """[panel, node]: nodes and weights."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = (highs - lows)[:, None] / 2
    return lows[:, None] + half * (1 + nodes), half * weights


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
    def cells(self) -> tuple[Array, Array]:
        """Narrow ones: their centres and weights."""

    def quantiles(self, shares: Array) -> Array: ...

    def nodes(self, rule: GaussLegendre, T: float, most: int) -> tuple[Array, Array] | None:
        """Quadrature nodes, with weights that sum to 1, for temperatures from T upwards."""


class Listed(NamedTuple):
    values: Array
    chances: Array

    @classmethod
    def equally(cls, values: Any) -> "Listed":
        return cls(np.array(values, float), np.full(len(values), 1 / len(values)))

    @property
    def shape(self) -> Shape:
        return Shape.listed(self.values, self.chances)

    @property
    def cells(self) -> tuple[Array, Array]:
        return self.values, self.chances

    def quantiles(self, shares: Array) -> Array:
        order = self.values.argsort()
        places = self.chances[order].cumsum()[:-1].searchsorted(shares)
        return np.asarray(self.values[order][places])

    def nodes(self, rule: GaussLegendre, T: float, most: int) -> tuple[Array, Array] | None:
        return self.values, self.chances


_TAIL = 1e-14  # the weight that is left out at either end; some distributions resolve no less
_HEAVY_TAIL = 1e4  # interquartile ranges that this may lie away; a power law goes further
_TOWARDS_ZERO = 22  # more of them, since in the cold a Boltzmann factor favours the lowest values
_MOST_HALVINGS, _MOST_PIECES, _MOST_PANELS = 40, 200, 20_000
_CELLS, _CELLS_OF_A_PIECE = 2**15, 256


class Continuous:
    """A distribution of scipy.stats, cut at `low` and `high`."""

    def __init__(self, law: Any, low: float, high: float) -> None:
        self._law = law
        self._low, self._high = np.clip([low, high], *law.support()).tolist()
        self.kept = float(self._weights(np.array([self._low, self._high]))[0])
        if not self.kept > 1e-250:
            raise InputError("has no weight left between low and high; barriers are cut at 0")
        first, third = self.inverse(np.array([0.25, 0.75]))
        self._range = third - first
        tails = np.array([law.ppf(_TAIL * self.kept), law.isf(_TAIL * self.kept)])
        self._ends = tails.clip(self._low, self._high)
        if not np.ptp(self._ends) <= _HEAVY_TAIL * self._range:
            raise InputError("has too heavy a tail to integrate; cut it with low and high")

    def _weights(self, edges: Array) -> Array:
        """Between each edge and the next, from whichever tail keeps more digits."""
        below, above = self._law.cdf(edges), self._law.sf(edges)
        return np.asarray(np.where(below[:-1] < 0.5, np.diff(below), -np.diff(above)).clip(0))

    def _density(self, values: Array) -> Array:
        """Some formulas overflow at an end of their range. The weights of pieces make up for it."""
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(self._law.pdf(values), posinf=0))

    @property
    def weight_below(self) -> float:
        """That which the lower cut takes away."""
        return float(self._law.cdf(self._low))

    def inverse(self, shares: Array) -> Array:
        """Its quantiles, from the distribution itself."""
        if (below := self.weight_below) < 0.5:
            values = self._law.ppf(below + self.kept * shares)
        else:
            values = self._law.isf(self._law.sf(self._low) - self.kept * shares)
        return np.asarray(values.clip(self._low, self._high))

    @cached_property
    def _smooth_pieces(self) -> dict[int, tuple[Array, Array]]:
        """For the order of each rule: the ends of pieces on which the density is smooth, and their
        weights. A piece is halved until a rule of lower order finds its weight. They meet at 0,
        where the rates have a kink."""
        found, further = {}, _TOWARDS_ZERO * self._range * np.array([-1, 1])
        nearest = np.clip(np.clip(0, *self._ends + further), self._low, self._high)
        for rule in RULES:
            ends = np.union1d(self._ends, nearest)
            for _ in range(_MOST_HALVINGS):
                nodes, lengths = _gauss(ends[:-1], ends[1:], rule.order - 3)
                miss = np.abs((self._density(nodes) * lengths).sum(axis=1) - self._weights(ends))
                moved = miss / self.kept * np.minimum(np.diff(ends) / self._range, 1)
                is_rough = moved > rule.negligible ** (1 - 3 / rule.order)
                if not is_rough.any() or len(ends) > _MOST_PIECES:
                    break
                ends = np.unique(_subdivided(ends, 1.0 + is_rough))
            found[rule.order] = ends, self._weights(ends) / self._weights(ends).sum()
        return found

    def _shared_out(self, totals: Array, parts: Any, nodes: Array, lengths: Array) -> Array:
        """[panel, node]: each part's total, shared among its panels as the density is."""
        weights = self._density(nodes) * lengths
        sums = np.bincount(parts, weights.sum(axis=1), len(totals))[parts, None]
        return np.asarray(weights / np.where(sums > 0, sums, 1) * totals[parts, None])

    def _on_panels(self, rule: GaussLegendre, edges: Array, order: int) -> tuple[Array, Array]:
        ends, totals = self._smooth_pieces[rule.order]
        nodes, lengths = _gauss(edges[:-1], edges[1:], order)
        pieces = ends[1:-1].searchsorted(edges[:-1], "right")
        return nodes, self._shared_out(totals, pieces, nodes, lengths)

    def nodes(self, rule: GaussLegendre, T: float, most: int) -> tuple[Array, Array] | None:
        """A panel gets as many as its weight calls for, with or without a Boltzmann factor."""
        if (edges := rule.panels(self._smooth_pieces[rule.order][0], 2 * T, _MOST_PANELS)) is None:
            return None
        nodes, weights = self._on_panels(rule, edges, rule.order)
        with np.errstate(divide="ignore"):
            shares = np.maximum(weights, softmax(np.log(weights) - np.abs(nodes) / T)).sum(axis=1)
            orders = np.ceil(rule.order * (1 - np.log(shares) / math.log(rule.negligible)))
        if orders.clip(0).sum() > most:
            return None
        found = []
        for order in np.unique(orders[orders > 0]).astype(int):
            own = np.flatnonzero(orders == order)
            nodes, lengths = _gauss(edges[own], edges[own + 1], order)
            shared = self._shared_out(weights.sum(axis=1), own, nodes, lengths)
            found.append([nodes.ravel(), shared.ravel()])
        values, chances = np.hstack(found)
        return values, chances / chances.sum()

    @cached_property
    def _edges(self) -> Array:
        """Of the cells. They are narrowest towards 0, which is all that matters in the cold."""
        ends = self._smooth_pieces[RULES[0].order][0]
        nearest = np.clip(0, ends[0], ends[-1])
        sides = [end for end in ends[[0, -1]] if end != nearest]
        steps = np.linspace(0, 1, _CELLS // len(sides), endpoint=False) ** 2
        graded = nearest + np.outer(np.subtract(sides, nearest), steps)
        even = _subdivided(ends, np.full(len(ends) - 1, _CELLS_OF_A_PIECE))
        return np.union1d(graded.clip(ends[0], ends[-1]), even)

    @cached_property
    def cells(self) -> tuple[Array, Array]:
        centres, weights = self._on_panels(RULES[0], self._edges, 1)
        return centres.ravel(), weights.ravel() / weights.sum()

    def quantiles(self, shares: Array) -> Array:
        """From the cells, which is quick for any distribution."""
        return np.asarray(np.interp(shares, self._below_edges, self._edges))

    @cached_property
    def _below_edges(self) -> Array:
        return np.append(0, self.cells[1].cumsum())

    @cached_property
    def shape(self) -> Shape:
        if self._law.dist.name == "uniform":
            return Shape(UNIFORM, self._low, self._high - self._low)
        return Shape.listed(*self.cells)


_CUTS, _PLACE = ("low", "high"), ("loc", "scale")
_VALUE: TypeAdapter[float] = TypeAdapter(Annotated[Number, Field(ge=-1e90, le=1e90)])


def is_density(given: Any) -> bool:
    """Whether it is given as one: as a table, or as a distribution."""
    return isinstance(given, Mapping) or hasattr(given, "cdf")


def _laws() -> dict[str, Any]:
    from scipy import stats  # it takes a while to import

    continuous = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    return {"gaussian": stats.norm, "uniform": stats.uniform} | continuous


def _shapes_of(law: Any) -> list[str]:
    return str(law.shapes or "").replace(",", " ").split()


def _table_of(frozen: Any) -> dict[str, Any]:
    law = getattr(frozen, "dist", None)
    name = getattr(law, "name", "")
    if name not in (laws := _laws()) or type(law) is not type(laws[name]):
        raise InputError(
            "should be a frozen, continuous distribution that scipy.stats names, such as "
            "scipy.stats.lognorm(0.3, scale=5). Give any other as a list, or as model.defects"
        )
    positional = zip([*_shapes_of(law), *_PLACE], frozen.args, strict=False)
    return {"density": name, **dict(positional), **frozen.kwds}


def density_table(given: Any) -> dict[str, Any]:
    """The checked table of a density. A refusal reads on from the name of the setting."""
    given = given if isinstance(given, Mapping) else _table_of(given)
    keys = {str(key).strip().lower(): value for key, value in given.items() if value is not None}
    if (name := str(keys.pop("density", "")).strip().lower()) not in (laws := _laws()):
        raise InputError(
            f'needs a density, which is "gaussian" or a continuous one of scipy.stats, not '
            f"{name!r}; {suggest(name, laws)}"
        )
    needed, optional = _shapes_of(laws[name]), [*_PLACE, *_CUTS]
    if name == "gaussian":
        needed, optional = ["mean", "width"], list(_CUTS)
    elif name == "uniform" and not keys.keys() & set(_PLACE):
        needed, optional = list(_CUTS), []
    spelled = {key.lower(): key for key in needed + optional}
    if not set(map(str.lower, needed)) <= keys.keys() <= spelled.keys():
        wanted = [f"give it {' and '.join(needed)}"] * bool(needed)
        wanted.append(f"it may have {', '.join(optional)}" if optional else "nothing else")
        raise InputError(f"is a {name} density, so {', and '.join(wanted)}")
    table: dict[str, Any] = {"density": name}
    for key, value in keys.items():
        with suppress(ValidationError):
            table[spelled[key]] = _VALUE.validate_python(value)
        is_no_cut = (key, value) in (("low", -math.inf), ("high", math.inf))
        if spelled[key] not in table and not is_no_cut:
            raise InputError(f"has {key} = {value!r}, which should be a number of at most 1e90")
    return table


def spread_of(table: Mapping[str, Any], lowest: float = -math.inf) -> Continuous | Listed:
    """That of a checked table, cut at the `lowest` value. Without a width it is one value."""
    if table.get("low", lowest) < lowest:
        raise InputError(f"reaches negative values; raise low from {table['low']:g} to 0 or more")
    return _spread_of(**{"low": lowest, "high": math.inf} | dict(table))


@lru_cache(maxsize=8)  # a sweep or a ramp makes many models of the same densities
def _spread_of(density: str, low: float, high: float, **keys: float) -> Continuous | Listed:
    if low > high:
        raise InputError(f"has low = {low:g} above high = {high:g}; exchange them")
    if density == "gaussian":
        keys = {"loc": keys["mean"], "scale": keys["width"]}
    elif density == "uniform" and not keys:
        keys = {"loc": low, "scale": high - low}
    if keys.get("scale") == 0 and low <= keys.get("loc", 0.0) <= high:
        return Listed.equally([keys.get("loc", 0.0)])
    if np.isnan((law := _laws()[density](**keys)).support()).any():
        raise InputError(f"has a width or a shape that the {density} density does not allow")
    return Continuous(law, low, high)
