"""What two-level systems share, whatever their disorder."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.models.continuous.density import Listed, Spread
from kmc.models.levelled import Levelled
from kmc.models.rounding import MAX_RATE
from kmc.settings import NonNegative, Positive, Settings

MAX_BARRIERS = 1000
_EXCITED = "excited"


def excited_unless_among(names: Iterable[str], values: Array) -> dict[str, Array]:
    """The observable that is 1 in the upper level, unless a user's own has its name."""
    return {} if _EXCITED in map(str.lower, names) else {_EXCITED: values}


def excited_change(x_a: Any, x_b: Any, difference: Any) -> Any:
    """q_a − q_b for the upper level's chance q = 1/(1 + e^x), free of cancellation. The
    `difference` is x_b − x_a."""
    rho_a, rho_b = np.exp(-x_a), np.exp(-x_b)
    gap = np.maximum(rho_a, rho_b) * np.expm1(-np.abs(difference))
    return np.copysign(gap, difference) / (1 + rho_a) / (1 + rho_b)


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


class TwoLevelSettings(Settings):
    table: ClassVar[str] = "model"
    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {"barriers": ("v_minus", "v_plus")}
    v_minus: NonNegative = Field(default=3.0, description="the low barrier")
    v_plus: NonNegative = Field(default=7.0, description="the high barrier")
    barriers: (
        Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_BARRIERS)] | None
    ) = Field(
        default=None,
        description="any number of values, or a density, in place of v_minus and v_plus",
        examples=[[3.0, 5.0, 7.0]],
    )
    weights: tuple[Positive, ...] | None = Field(
        default=None, description="how likely each value is; default: equally", examples=[[1, 2, 1]]
    )
    epsilon: Positive = Field(
        default=1.0, description="the gap between the levels, or a density", le=1e100
    )
    gamma: NonNegative = Field(
        default=0.01, description="the rate of barrier switches; 0 is static", le=MAX_RATE / 2
    )
    alpha: Positive = Field(default=1.0, description="the attempt rate", le=MAX_RATE / 2)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.barriers and {"v_minus", "v_plus"} & self.model_fields_set:
            raise InputError("model.barriers replaces model.v_minus and v_plus; remove those")
        if self.weights is not None and len(self.weights) != len(self.heights):
            raise InputError(
                f"model.weights has {len(self.weights)} entries for {len(self.heights)} barriers; "
                "give one for each"
            )
        return self

    @property
    def heights(self) -> Array:
        """The values of the barrier."""
        return np.array(self.barriers or (self.v_minus, self.v_plus))

    @property
    def chances(self) -> Array:
        """The probability of each value."""
        weights = np.array(self.weights or np.ones(len(self.heights)))
        weights /= weights.max()
        return np.asarray(weights / weights.sum())

    def without_unused(self, table: dict[str, Any]) -> dict[str, Any]:
        unused = ("v_minus", "v_plus") if self.barriers else ()
        return {key: value for key, value in table.items() if key not in unused}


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
        listed = self.barriers.values if isinstance(self.barriers, Listed) else None
        return len(self.gaps) > 1 or listed is None or bool(np.ptp(listed))

    def falling_rates(self, T: float, shares: Array) -> Array:
        """[kind]: out of the upper level, averaged over those quantiles of a drawn barrier."""
        if self.own_barriers is not None:
            return np.asarray(self.alpha * self.prefactors * np.exp(-self.own_barriers / T))
        factor = np.exp(-self.barriers.quantiles(shares) / T).mean()
        return np.asarray(self.alpha * self.prefactors * factor)

    def typical_rates(self, T: float) -> Array:
        """The rate of relaxation of each kind, under a low barrier and under a high one."""
        falling = [self.falling_rates(T, np.array([share])) for share in (1e-3, 1 - 1e-3)]
        return np.asarray(np.array(falling) * (1 + np.exp(-self.gaps / T)))


class TwoLevels(Levelled):
    kind: ClassVar[str] = "tls"

    @property
    def disorder(self) -> Disorder | None:
        """The model's disorder, or None for a subclass that is another model."""
        raise NotImplementedError
