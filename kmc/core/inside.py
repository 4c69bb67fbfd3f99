"""What a run records of the distribution behind its mean: bins, and the energy's variance.

Both are means of functions of the state, so they are further rows after those of the quantities.
With c near the energy and A the followed quantity, these are

    (E − c)² for the variance, and nothing for each of the entropies, which only a solver gives;
    (E − c)² + unit·(E − c), whose scatter tells how the first goes with the energy;
    1[Q ∈ b] for each bin b, and then A·1[Q ∈ b] for each.

There is a bin below the first edge and one above the last, so that none of A is left out.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kmc.arrays import Array, Indices
from kmc.core.observables import VARIANCE
from kmc.core.quantities import Quantities

BARRIER, EPSILON = "barrier", "epsilon"
MAX_BINS = 64
_ON_AN_EDGE = 1e-9  # of the edges' range: a value so near to one has only been rounded


class Inside(NamedTuple):
    """What is asked for, and what a plan has fixed about it."""

    names: tuple[str, ...]  # some of `OF_THE_DISTRIBUTION`
    resolved: str  # the quantity Q; empty if there are no bins
    energy_row: int  # among the quantities
    edges: tuple[float, ...] = ()
    unit: float = 1.0  # an energy of the size of its scatter
    from_equilibrium: bool = False  # whether contributions are measured from that, as K* is
    blur: float = 0.0  # the weight that the cells of a density may put on the wrong side of an edge

    @property
    def moments(self) -> int:
        """The rows before those of the bins."""
        return len(self.names) + (VARIANCE in self.names)

    @property
    def bins(self) -> int:
        return len(self.edges) + 1 if self.resolved else 0

    @property
    def rows(self) -> int:
        return self.moments + 2 * self.bins

    @property
    def cuts(self) -> Array:
        """A value on an edge belongs to the bin above it, but the last edge closes its bin."""
        sides = np.append(np.full(len(self.edges) - 1, -1), 1)
        return np.asarray(self.edges + sides * _ON_AN_EDGE * np.ptp(self.edges))

    def bins_of(self, values: Array) -> Indices:
        return np.asarray(self.cuts.searchsorted(values, "right"))


@dataclass(frozen=True, eq=False)
class InsideRows:
    """Works them out from values[quantity, ...] of the `recorded` quantities."""

    inside: Inside
    recorded: Quantities
    origin: Array  # of all the rows, the quantities' first
    kept: dict[Any, Any] = field(default_factory=dict)  # what a kernel has prepared for them

    def moments(self, values: Array) -> Array:
        """The rows before those of the bins."""
        inside = self.inside
        deviation = values[inside.energy_row] - self.origin[inside.energy_row]
        rows = [deviation**2 * (name == VARIANCE) for name in inside.names]
        rows += [deviation * (deviation + inside.unit)] * (VARIANCE in inside.names)
        return np.reshape(rows, (inside.moments, *deviation.shape))

    @cached_property
    def drawn_barriers(self) -> Array | None:
        """If the bins are of a barrier that a system carries beside its level: their weights."""
        model: Any = self.recorded.model
        if self.inside.resolved in ("", *self.recorded.names):
            return None
        if self.inside.resolved in model.level_labels:
            return None
        barriers, weights = model.disorder_spreads[self.inside.resolved]
        return np.asarray(
            np.bincount(self.inside.bins_of(barriers), weights, self.inside.bins), float
        )

    def resolved(self, values: Array, levels: Any = None) -> Array | None:
        """Q, which may be a label of the `levels`; None if they do not tell it."""
        if (name := self.inside.resolved) in self.recorded.names:
            return np.asarray(values[self.recorded.names.index(name)])
        return levels.level_labels.get(name) if name else None

    def bins(self, values: Array, levels: Any = None) -> Indices | None:
        resolved = self.resolved(values, levels)
        return None if resolved is None else self.inside.bins_of(resolved)

    def means(self, values: Array, bins: Indices | None, p: Array) -> Array:
        """[row], over levels with the weights p. A barrier that is drawn is independent of the
        level in any equilibrium."""
        binned: list[Any] = []
        if bins is not None:
            binned = [np.bincount(bins, each, self.inside.bins) for each in (p, p * values[0])]
        elif (weights := self.drawn_barriers) is not None:
            binned = [weights * p.sum(), weights * (p @ values[0])]
        return np.concatenate([self.moments(values) @ p, *binned])

    def of_each_level(self, levels: Any) -> Array:
        """[row, level], with the quantities' first."""
        values = self.recorded.picked(levels.level_values)
        rows = [values, self.moments(values)]
        if (bins := self.bins(values, levels)) is not None:
            within = bins == np.arange(self.inside.bins)[:, None]
            rows += [within, within * values[0]]
        return np.vstack(rows)

    def rare_steps(self, steps: Array, weights: Array) -> Array:
        """[row, mark], after the quantities' own `steps`, for walkers that have up to such
        weights[mark]. One that changes its bin takes all of A along."""
        energy, bins = steps[self.inside.energy_row], self.inside.bins
        square = np.divide(energy**2, weights, out=0 * energy, where=weights > 0)
        counts = [self.inside.moments, bins, bins]
        rows = [square, weights, steps[0] + weights * abs(self.origin[0])]
        return np.vstack([steps, np.repeat(rows, counts, axis=0)])
