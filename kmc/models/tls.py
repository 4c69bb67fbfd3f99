"""The two-level system with a fluctuating barrier (Prados and Brey, arXiv:0911.4015)."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.kernels.two_level import two_level_tables
from kmc.kernels.walk import walk
from kmc.models.base import MAX_RATE, Dynamics
from kmc.models.chain import Chain
from kmc.models.solvable import ClosedForm
from kmc.settings import NonNegative, Positive, Settings

MAX_BARRIERS = 1000


class TLS(Settings, Chain):
    """Two levels, `epsilon` apart, and a barrier above the upper one that changes in time.

    The barrier is redrawn from its values at the rate 2·gamma, so that each of two equally likely
    values gives way to the other at the rate gamma. State 2b is the ground level under barrier b,
    and state 2b + 1 the excited one.
    """

    kind: ClassVar[str] = "tls"
    v_minus: NonNegative = Field(default=3.0, description="the low barrier")
    v_plus: NonNegative = Field(default=7.0, description="the high barrier")
    barriers: (
        Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_BARRIERS)] | None
    ) = Field(
        default=None,
        description="any number of values, in place of v_minus and v_plus",
        examples=[[3.0, 5.0, 7.0]],
    )
    weights: tuple[Positive, ...] | None = Field(
        default=None, description="how likely each value is; default: equally", examples=[[1, 2, 1]]
    )
    epsilon: Positive = Field(default=1.0, description="the gap between the levels", le=1e100)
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

    def describe(self) -> dict[str, Any]:
        unused = ("v_minus", "v_plus") if self.barriers else ()
        return {key: value for key, value in super().describe().items() if key not in unused}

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

    def relaxation_rates(self, T: float) -> Array:
        """k = ν(1 + ρ) for each value: how fast the level relaxes while the barrier holds it."""
        return self.alpha * np.exp(-self.heights / T) * (1 + math.exp(-self.epsilon / T))

    @cached_property
    def level_energies(self) -> Array:
        return np.tile([0.0, self.epsilon], len(self.heights))

    @cached_property
    def log_weights(self) -> Array:
        return np.repeat(np.log(self.chances), 2)

    @property
    def state_names(self) -> list[str]:
        labels = [f" {b + 1}" for b in range(len(self.barriers))] if self.barriers else ["-", "+"]
        return [level + label for label in labels for level in ("ground", "excited")]

    @property
    def event_cost(self) -> float:
        return 1.0 if len(self.heights) == 2 else super().event_cost

    def transitions(self, T: float) -> Any:
        down = self.alpha * np.exp(-self.heights / T)
        flips = np.kron(np.diag(down), [[0, math.exp(-self.epsilon / T)], [1, 0]])
        redraws = np.tile(2 * self.gamma * self.chances, (len(down), 1))
        return flips + np.kron(redraws, np.eye(2))

    def dynamics(self, T: float) -> Dynamics:
        if len(self.heights) != 2:
            return super().dynamics(T)
        return partial(walk, two_level_tables(self.rates(T).toarray()))

    def closed_form(self) -> ClosedForm | None:
        return _TwoBarriers(self) if len(self.heights) == 2 else None


@dataclass(frozen=True)
class _TwoBarriers:
    """Coordinates: the mean over the barriers of the energy, and its contrast between them.

    The barriers keep their weights through any history, so no other mode carries energy.
    """

    model: TLS

    @property
    def energy(self) -> Array:
        return np.array([1.0, 0.0])

    def modes(self, T: float) -> tuple[Array, Array]:
        (k_a, k_b), (w_a, w_b) = self.model.relaxation_rates(T), self.model.chances
        v_a, v_b = self.model.heights
        gap = math.copysign(max(k_a, k_b) * math.expm1(-abs(v_a - v_b) / T), v_b - v_a)
        redraw, mean = 2 * self.model.gamma, w_a * k_a + w_b * k_b

        # The matrix is [[mean, coupling], [coupling, mean + 2·half]].
        coupling, half = math.sqrt(w_a * w_b) * gap, ((w_b - w_a) * gap + redraw) / 2
        fast = mean + half + math.hypot(half, coupling)
        slow = k_a * (k_b / fast) + mean * (redraw / fast) if fast else 0.0  # determinant / fast
        angle = math.atan2(coupling, abs(half)) / 2  # kept small, where sin has all its digits
        cos, sin = math.cos(angle), math.sin(angle)
        if half < 0:
            cos, sin = sin, cos
        return np.array([slow, fast]), np.array([[cos, sin], [-sin, cos]])

    def shift(self, T_a: float, T_b: float) -> Array:
        """ε(q_a − q_b) with q = ρ/(1 + ρ)."""
        epsilon = self.model.epsilon
        rho_a, rho_b = math.exp(-epsilon / T_a), math.exp(-epsilon / T_b)
        gap = max(rho_a, rho_b) * math.expm1(-epsilon * abs(T_a - T_b) / (T_a * T_b))
        return epsilon * math.copysign(gap, T_a - T_b) / (1 + rho_a) / (1 + rho_b) * self.energy

    def slope(self, T: float) -> Array:
        return self.model.energy_variance(T) / T**2 * self.energy
