"""Two-level systems as the conditional estimator sees them, whatever their disorder.

The excited level lies a gap above the ground level. Where the gap is negative it lies below, and
the barrier is always above the higher of the two.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from kmc.arrays import Array
from kmc.core.density import Spread
from kmc.core.model import Levelled

_EXCITED = "excited"


def excited_unless_among(names: Iterable[str], values: Array) -> dict[str, Array]:
    """The observable that is 1 in the upper level, unless a user's own has its name."""
    return {} if _EXCITED in map(str.lower, names) else {_EXCITED: values}


def excited_change(x_a: Any, x_b: Any, difference: Any) -> Any:
    """q_a − q_b for the upper level's chance q = 1/(1 + e^x), free of cancellation. The
    `difference` is x_b − x_a."""
    both = expit(-np.minimum(x_a, x_b)) * expit(np.maximum(x_a, x_b))
    return np.copysign(both * np.expm1(-np.abs(difference)), difference)


def pace(gaps: Any, T: float) -> Any:
    """The rate at which the levels relax, over that of falling from the higher one."""
    return 1 + np.exp(-np.abs(gaps) / T)


def excited_by_gap(gap_a: Any, gap_b: Any, T: float) -> Any:
    """The same for two gaps at one temperature."""
    return excited_change(gap_a / T, gap_b / T, (gap_b - gap_a) / T)


def excited_shift(epsilon: Any, T_a: float, T_b: float) -> Any:
    """The same for one gap at two temperatures."""
    with np.errstate(over="ignore"):
        difference = epsilon * ((T_a - T_b) / (T_a * T_b))
    return excited_change(epsilon / T_a, epsilon / T_b, difference)


def excited_slope(gaps: Any, T: float) -> Any:
    """dq/dT"""
    return expit(gaps / T) * expit(-gaps / T) * gaps / T / T


@dataclass(frozen=True, eq=False)
class Disorder:
    """A system is of one kind for ever. Its barrier is its kind's own, or else it is drawn from
    `barriers`, and drawn again at the `redraw_rate`."""

    alpha: float
    redraw_rate: float
    barriers: Spread
    # For each kind:
    gaps: Array
    weights: Array  # they sum to 1
    prefactors: Array
    own_barriers: Array | None = None
    observables: Mapping[str, Array] = field(default_factory=dict)  # what the upper level adds

    @property
    def upper_values(self) -> Array:
        """[quantity, kind]: what the upper level adds to the energy and to each observable."""
        excited = excited_unless_among(self.observables, np.ones(len(self.gaps)))
        return np.array([self.gaps, *self.observables.values(), *excited.values()])

    @property
    def varies(self) -> bool:
        return len(self.gaps) > 1 or bool(np.ptp(self.barriers.cells[0]))

    def falling_rates(self, T: float, shares: Array) -> Array:
        """[kind]: out of the higher level, averaged over those quantiles of a drawn barrier."""
        if self.own_barriers is not None:
            return np.asarray(self.alpha * self.prefactors * np.exp(-self.own_barriers / T))
        factor = np.exp(-self.barriers.quantiles(shares) / T).mean()
        return np.asarray(self.alpha * self.prefactors * factor)

    def typical_rates(self, T: float) -> Array:
        """The rate of relaxation of each kind, under a low barrier and under a high one."""
        falling = [self.falling_rates(T, np.array([share])) for share in (1e-3, 1 - 1e-3)]
        return np.asarray(np.array(falling) * pace(self.gaps, T))


class TwoLevels(Levelled):
    kind: ClassVar[str] = "tls"

    @property
    def disorder(self) -> Disorder | None:
        """The model's disorder, or None for a subclass that is another model."""
        raise NotImplementedError

    @property
    def disorder_spreads(self) -> dict[str, tuple[Array, Array]]:
        if (disorder := self.disorder) is None:
            return {}
        own, weights = disorder.own_barriers, disorder.weights
        barriers = disorder.barriers.cells if own is None else (own, weights)
        return {"barrier": barriers, "gap": (disorder.gaps, weights)}
