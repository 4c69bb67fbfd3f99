"""Ever coarser chains, made from one by removing its states in the order of their lifetimes.

The chain at *scale* n has no state that lives for 4^n or less, but for hubs. Each scale is made
in sweeps. One sweep takes the states with fewest neighbours, and no two that are neighbours. So a
long path of short-lived states is shortened evenly, and is not eaten from one end with all its
time.

A *hub* has many exits, and a walker soon leaves it for a state that lasts. Removing it would spare
a few jumps and cost a link for each pair of its exits, so it stays.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from kmc.arrays import Array, Indices, Sparse
from kmc.core.activity import doing, pulse
from kmc.core.equations import Recent
from kmc.errors import TooCostly
from kmc.kernels.chains import AliasTables, alias_tables
from kmc.kernels.graph_transformation import (
    NOWHERE,
    Contents,
    Exits,
    Links,
    Scratch,
    States,
    Timing,
    chances_to_settle,
    remove,
    tidy,
)

_IMBALANCE = 1e-6  # in the logarithm of the ratio of a link's two flows
_UNDERFLOW = -690.0  # the logarithm of a rate that may have become 0


class Graph(NamedTuple):
    """Its links are sorted by state, and each is listed at both of its ends."""

    counts: Indices  # [state]: of its links
    neighbour: NDArray[np.int32]  # [link]
    out: Array  # [link]: the rate to the neighbour
    back: Array  # [link]: the rate from it
    mass: Array  # [state]: 1, but 0 for a junction
    values: Array  # [state, quantity]
    is_balanced: bool  # whether it is known to have detailed balance

    @classmethod
    def of(cls, channels: Sparse, values: Array, log_equilibrium: Array | None) -> Self:
        """`channels` are rates[from, to], in which a jump to the state itself stands for one to any
        other. `values` are [quantity, state]."""
        size, mass = channels.shape[0], np.ones(channels.shape[0])
        if channels.diagonal().any():
            channels, mass = _through_a_junction(channels), np.append(mass, 0.0)
            values, log_equilibrium = np.pad(values, ((0, 0), (0, 1))), None
        both = sparse.csr_array(channels + 1j * channels.T)
        counts, out, back = np.diff(both.indptr), both.data.real, both.data.imag
        is_balanced = False
        if log_equilibrium is not None:
            ratios = log_equilibrium[both.indices] - np.repeat(log_equilibrium, counts[:size])
            is_balanced = _are_in_ratio(out, back, ratios)
        return cls(counts.astype(np.int64), both.indices, out, back, mass, values.T, is_balanced)


def _through_a_junction(channels: Sparse) -> Sparse:
    """Jumps to any state go by one more, where no time is spent. That takes two links for each
    state, and not one for each pair. It may lead back to where it came from."""
    size, anywhere = channels.shape[0], channels.diagonal()
    inward = sparse.csr_array(anywhere[:, None] * (size / (size - 1)))
    listed = channels - sparse.diags_array(anywhere)
    return sparse.block_array([[listed, inward], [np.ones((1, size)), None]], format="csr")


def _are_in_ratio(out: Array, back: Array, log_ratios: Array) -> bool:
    """Whether out/back is that ratio on each link, where neither of them underflows."""
    is_faster = out >= back
    expected = np.log(out[is_faster]) - log_ratios[is_faster]
    with np.errstate(divide="ignore"):
        found = np.log(back[is_faster])
    apart = np.maximum(found, _UNDERFLOW) - np.maximum(expected, _UNDERFLOW)
    return bool((np.abs(apart) < _IMBALANCE).all())


STEP = 4.0  # the ratio of the lifetimes at which two neighbouring scales begin
MAX_BYTES = 3 * 2**29  # of the transformation at one temperature
_LINK_BYTES = 20
_MULTIPLIED = 2  # times a chain's first links: with so many, it is filling up
_REMOVED_IN_FULL = 2000  # states: so few are removed in seconds, even if all of them get joined
# In a larger chain, the fill widens as the states become few, since each then matters more. That
# begins once they have under so many links in all.
_FEW_LINKS = 2**18
_LOTS = 20_0911  # the seed of the draws that break ties and cap the fill


class Coarse(NamedTuple):
    """The chain at one scale. Its arrays have a row for each state that is left."""

    states: Indices  # their numbers in the whole chain
    place: NDArray[np.int32]  # [state of the whole chain]: its row, or NOWHERE
    tables: AliasTables
    mass: Array
    values: Array  # [quantity, row]: the means over what is merged into it
    is_capped: bool  # whether some fill was, on the way here
    ticks: Array  # of the clocks that were removed on the way here
    memories: Array  # likewise

    def finest_detail(self, time: float) -> float:
        """What a coarse chain must resolve, so long after a jump: that time itself, or the tick of
        a clock that still has its phase."""
        return float(self.ticks[self.memories > time].min(initial=time))


def scale_at(time: float) -> float:
    """The coarsest scale that has removed nothing which lives for longer than that."""
    return math.floor(math.log(time, STEP)) if time > 0 else -math.inf


def _bytes_in(parts: Iterable[Any]) -> int:
    return sum(_bytes_in(x) if isinstance(x, tuple) else getattr(x, "nbytes", 0) for x in parts)


def _slots(first: Indices, counts: Indices) -> Indices:
    """So many numbers from each of the first ones, in one array."""
    offsets = np.repeat(first - (counts.cumsum() - counts), counts)
    return np.asarray(offsets + np.arange(len(offsets)))


class Hierarchy:
    """It goes only as far as it is asked to, and gives the same chains however it is asked."""

    def __init__(self, graph: Graph, exits: int) -> None:
        """With detailed balance, at least so many of a state's `exits` get the full fill."""
        size = len(graph.mass)
        self._exits_kept, self._is_balanced = exits, graph.is_balanced
        self._own_mass, self._is_capped, self._sweep = graph.mass, False, 0
        self._may_fill_up = not graph.is_balanced and bool(graph.mass.all())
        self._first_links, self._longest_asked = int(graph.counts.sum()), 0.0
        self._chains: list[Coarse] = []
        self._scales: list[float] = []  # the finest at which each of those serves
        self._contents: Contents | None = None
        self._scratch = Scratch(np.full(size, NOWHERE), *np.zeros((2, size), np.int64))
        self._states = States(
            mass=graph.mass.copy(),
            means=np.array(graph.values, float, order="C"),
            lifetime=np.zeros(size),
            is_removed=np.zeros(size, bool),
            changed_in=np.zeros(size, np.int64),
            lot=np.random.default_rng([_LOTS, exits]).random(size),
            timing=Timing(np.full(size, np.inf), *np.zeros((3, size))),
        )
        self.exits = Exits(
            first=np.zeros(size, np.int64),
            degree=np.zeros(size, np.int64),
            neighbour=np.empty(0, np.int32),
            up_to=np.empty(0),
            mass_after=np.empty(0),
            removed=np.empty(0, np.int32),
            end=np.zeros(1, np.int64),
        )
        first, counts, end = graph.counts.cumsum() - graph.counts, graph.counts, np.zeros(1, int)
        self._links = Links(first, counts, counts, graph.neighbour, graph.out, graph.back, end)
        self._move_to_a_new_pool()
        self._keep_chain(-math.inf)

    @property
    def size(self) -> int:
        """The bytes that it holds."""
        return _bytes_in([self._links, self._states, self.exits, self._contents, *self._chains])

    def _require_room(self, more_bytes: float) -> None:
        if self.size + more_bytes <= MAX_BYTES:
            return
        cause = ""
        if self._may_fill_up:
            cause = ", since the new links of a chain without known detailed balance are not capped"
        raise TooCostly(
            f"the coarse_grained kernel would need over {MAX_BYTES / 2**30:g} GiB to transform "
            f"this chain at one temperature{cause}"
        )

    def _left(self) -> Indices:
        return np.flatnonzero(~self._states.is_removed)

    def _move_to_a_new_pool(self, spare: int = 0) -> None:
        """One without the links of removed states, and with room to grow."""
        old, left = self._links, self._left()
        counts = old.degree * ~self._states.is_removed
        room = counts + counts // 2
        first, end = room.cumsum() - room, int(room.sum())
        slots = end + max(end // 2, spare)
        self._require_room(_LINK_BYTES * (slots - len(old.out)))
        neighbour, out, back = np.empty(slots, np.int32), np.empty(slots), np.empty(slots)
        source, target = _slots(old.first[left], counts[left]), _slots(first[left], counts[left])
        neighbour[target] = old.neighbour[source]
        out[target], back[target] = old.out[source], old.back[source]
        self._links = Links(first, counts, room, neighbour, out, back, np.array([end]))

    def _foresee_the_fill(self) -> None:
        """Refuses early a chain whose uncapped links have begun to multiply. A state with d links
        is about to make d² more, until every pair is joined."""
        left = self._left()
        degrees = self._links.degree[left]
        if self._may_fill_up and degrees.sum() > _MULTIPLIED * self._first_links:
            to_remove = np.count_nonzero(self._states.lifetime[left] <= self._longest_asked)
            self._require_room(
                _LINK_BYTES * min(to_remove * np.median(degrees) ** 2, len(left) ** 2)
            )

    def _make_rows_for(self, more: int) -> None:
        exits = self.exits
        if (needed := int(exits.end[0]) + more) <= len(exits.up_to):
            return
        names, added = ("neighbour", "up_to", "mass_after", "removed"), needed + needed // 2
        longer = {name: np.resize(getattr(exits, name), added) for name in names}
        self.exits = exits._replace(**longer)
        self._require_room(0)

    def _tidy(self, states: Indices) -> None:
        tidy(self._links, self._states, self._scratch.slot_of, states)

    def _widths(self, counts: Indices, left: int) -> Indices:
        """How many of the exits get the full fill, for states that have so many."""
        widths = self._exits_kept * np.maximum(_FEW_LINKS / (left * counts), 1)
        return np.minimum(widths.astype(np.int64), counts)

    def _may_be_capped(self, counts: Indices) -> NDArray[np.bool_]:
        """Of states with so many exits. In a small chain, only a fill that multiplies its links."""
        is_small = len(self._own_mass) <= _REMOVED_IN_FULL
        links = self._links.degree[self._left()].sum() if is_small else 0
        return np.asarray(self._is_balanced & (counts**2 > _MULTIPLIED * links))

    def _without_hubs(self, short_lived: Indices, left: int, lifetime: float) -> Indices:
        """Of those tidy states. What is not a hub has little weight on its lasting exits, so a
        capped fill seldom joins two of them. That weight goes as the tolerance, as 1 / exits²."""
        counts = self._links.degree[short_lived]
        is_hub = self._widths(counts, left) < counts
        chances = np.empty(np.count_nonzero(is_hub))
        chances_to_settle(self._links, self._states, lifetime, short_lived[is_hub], chances)
        is_hub[is_hub] = chances * self._exits_kept**2 > 1
        return np.asarray(short_lived[~is_hub])

    def _sweep_over(self, short_lived: Indices, left: int) -> None:
        """Remove some of those tidy states, with so many left in all."""
        states, counts = self._states, self._links.degree[short_lived]
        short_lived = short_lived[counts <= 2 * counts.min() + 2]
        order = short_lived[np.argsort(self._links.degree[short_lived] + states.lot[short_lived])]
        counts = self._links.degree[order]
        widths = np.where(self._may_be_capped(counts), self._widths(counts, left), counts)
        self._sweep, done = self._sweep + 1, 0
        self._make_rows_for(min(int(counts.sum()), len(self._links.out)))
        spare = 4 * int(widths.max() ** 2 + counts.max())  # one removal needs about so many slots
        while True:
            state = self._links, states, self.exits, self._scratch
            done += remove(*state, order[done:], widths[done:], self._sweep)
            if done == len(order):
                break
            self._tidy(self._left())
            self._foresee_the_fill()
            self._move_to_a_new_pool(spare)
            spare *= 2
        self._is_capped |= bool(states.is_removed[order[widths < counts]].any())

    def _remove_up_to(self, lifetime: float) -> None:
        states, short_lived = self._states, self._left()
        left = len(short_lived)
        short_lived = short_lived[self._own_mass[short_lived] > 0]  # a junction stays
        while True:
            pulse()
            self._tidy(short_lived[states.changed_in[short_lived] == self._sweep])
            short_lived = short_lived[states.lifetime[short_lived] <= lifetime]
            if not len(due := self._without_hubs(short_lived, left, lifetime)):
                return
            self._sweep_over(due, left)
            is_removed = states.is_removed[short_lived]
            left, short_lived = left - int(is_removed.sum()), short_lived[~is_removed]

    def _keep_chain(self, scale: float) -> None:
        links, states, left = self._links, self._states, self._left()
        self._tidy(left)
        place = np.full(len(states.mass), NOWHERE, np.int32)
        place[left] = np.arange(len(left))
        slots, ends = _slots(links.first[left], links.degree[left]), links.degree[left].cumsum()
        rows = links.out[slots], place[links.neighbour[slots]], np.append(0, ends)
        rates = sparse.csr_array(rows, shape=(len(left), len(left)))
        rates.eliminate_zeros()
        tables = alias_tables(rates)._replace(lifetime=states.lifetime[left])
        mass, values, is_clock = states.mass[left], states.means[left].T, states.timing.memory > 0
        clocks = states.timing.tick[is_clock], states.timing.memory[is_clock]
        self._chains.append(Coarse(left, place, tables, mass, values, self._is_capped, *clocks))
        self._scales.append(scale)
        self._require_room(0)

    def _next_scale(self) -> float:
        """The finest at which a further state is short-lived."""
        last = self._chains[-1]
        lifetimes = last.tables.lifetime[self._own_mass[last.states] > 0]
        shortest = lifetimes[lifetimes > STEP ** self._scales[-1]].min(initial=math.inf)
        if shortest > np.finfo(float).max / STEP**2:
            return math.inf
        return max(math.ceil(math.log(shortest, STEP)), self._scales[-1] + 1)

    def at(self, scale: float) -> Coarse:
        while (following := self._next_scale()) <= scale:
            with doing("Removing short-lived states"):
                self._longest_asked = STEP**scale
                self._remove_up_to(STEP**following)
                self._keep_chain(following)
        return self._chains[int(np.searchsorted(self._scales, scale, "right")) - 1]

    @property
    def contents(self) -> Contents:
        """They serve every chain that has been asked for."""
        exits, rows = self.exits, int(self.exits.end[0])
        if self._contents is None or len(self._contents.removed) < rows:
            takers, mass = exits.neighbour[:rows], self._states.mass
            order = takers.argsort(kind="stable")
            first = np.append(0, np.bincount(takers, minlength=len(mass)).cumsum())
            noted = exits.removed[order], exits.mass_after[order]
            self._contents = Contents(first, *noted, self._own_mass, mass)
        return self._contents


_KEPT = 4  # two temperatures, each also at the resolution that tests it


class Transformations:
    """Keeps the latest hierarchies, since pilots ask for the same ones again and again."""

    def __init__(self, graph_at: Callable[[float], Graph]) -> None:
        self._graph_at = graph_at
        self._kept = Recent(lambda T, exits: Hierarchy(graph_at(T), exits), _KEPT)

    def of_values(self, values: Array) -> "Transformations":
        """Those that take the means of other values[quantity, state]."""

        def graph_at(T: float) -> Graph:
            junctions = len((graph := self._graph_at(T)).mass) - values.shape[1]
            return graph._replace(values=np.pad(values, ((0, 0), (0, junctions))).T)

        return Transformations(graph_at)

    def take(self, T: float, exits: int, scale: float) -> Hierarchy:
        """The hierarchy, made up to that scale."""
        hierarchy = self._kept.get(T, exits)
        try:
            hierarchy.at(scale)
        except BaseException:  # an interruption or a refusal leaves it half transformed
            self._kept.get.cache_clear()
            raise
        return hierarchy
