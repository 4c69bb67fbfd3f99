"""What two-level systems share, whatever their disorder."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse
from scipy.special import expit

from kmc.arrays import Array, Indices
from kmc.core.equations import ClosedForm, Distribution, Mixing, dissipation
from kmc.core.history import History, stand_in
from kmc.core.inside import BARRIER, EPSILON
from kmc.core.kernel import Drift, Dynamics, Kernels, Walkers
from kmc.core.rounding import MAX_RATE
from kmc.core.settings import NonNegative, Number, Positive, Settings
from kmc.core.two_levels import (
    Disorder,
    TwoLevels,
    excited_by_gap,
    excited_shift,
    excited_slope,
    excited_unless_among,
    pace,
)
from kmc.errors import InputError
from kmc.kernels.call import Schedule
from kmc.kernels.continuum import Shortfall, Wells, flip
from kmc.kernels.lanes import LANES

MAX_BARRIERS = 1000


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
    epsilon: Number = Field(
        default=1.0, description="the gap, of either sign, or a density", ge=-1e100, le=1e100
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


NO_STATES = "two-level systems with a density or defects have no list of states; use modes()"
_FLIP, _REDRAW = range(2)
_MEAN_SHARES = np.linspace(0, 1, 202)[1:-1]  # the quantiles of the barrier that a mean rate is over
_LOW_SHARE = np.array([1e-3])  # and the one that stands for the fastest


def _by_level(lower: Array, upper: Array) -> Array:
    return np.concatenate([lower, upper])


def _drifting(drift: Drift) -> Dynamics:
    """The keys that can move are alpha, gamma and a single gap, and the rates follow each as it
    is."""
    first, last = (drift.model_at(share).disorder for share in (0, 1))
    gaps = np.median([first.gaps, last.gaps, 0 * last.gaps], axis=0)  # nearest to 0 on the way
    alpha = max(first.alpha, last.alpha)
    redraw_rate = max(first.redraw_rate, last.redraw_rate)

    def line(start: float, end: float, unit: float = 1.0) -> tuple[float, float]:
        return float(start / unit), float((end - start) / unit)

    shortfall = Shortfall(
        True,
        line(first.alpha, last.alpha, alpha),
        line(first.redraw_rate, last.redraw_rate, redraw_rate or 1.0),
        line(first.gaps[0] - gaps[0], last.gaps[0] - gaps[0]),
    )
    wells = Wells(gaps, np.log(alpha * first.prefactors))
    return partial(
        flip, wells, first.barriers.shape, redraw_rate, shortfall, Schedule.held(drift.T)
    )


class TwoLevelContinuum(TwoLevels):
    """Its levels are the two of each kind of system, first all the lower ones. A configuration is a
    level and a barrier."""

    @property
    def disorder(self) -> Disorder:
        raise NotImplementedError

    @cached_property
    def level_energies(self) -> Array:
        return _by_level(0 * self.disorder.gaps, self.disorder.gaps)

    @property
    def observables(self) -> dict[str, Array]:
        return {name: _by_level(0 * each, each) for name, each in self.disorder.observables.items()}

    @property
    def observable_names(self) -> tuple[str, ...]:
        return tuple(self.disorder.observables)

    @property
    def optional_observables(self) -> dict[str, Array]:
        ones = np.ones(len(self.disorder.gaps))
        return excited_unless_among(self.observable_names, _by_level(0 * ones, ones))

    @property
    def level_labels(self) -> dict[str, Array]:
        labels = {EPSILON: self.disorder.gaps, BARRIER: self.disorder.own_barriers}
        return {name: np.tile(each, 2) for name, each in labels.items() if each is not None}

    def equilibrium(self, T: float) -> Array:
        exponents, weights = self.disorder.gaps / stand_in(T), self.disorder.weights
        return _by_level(weights * expit(exponents), weights * expit(-exponents))

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        moved = self.disorder.weights * excited_shift(self.disorder.gaps, T_a, T_b)
        return _by_level(-moved, moved)

    def equilibrium_slope(self, T: float) -> Array:
        moved = self.disorder.weights * excited_slope(self.disorder.gaps, stand_in(T))
        return _by_level(-moved, moved)

    def configurations(self, levels: Indices, source: np.random.Generator) -> Array:
        if (own := self.disorder.own_barriers) is not None:
            return np.column_stack([levels, own[levels % len(own)]])
        drawn = self.disorder.barriers.quantiles(source.random(len(levels)))
        return np.column_stack([levels, drawn])

    def moves(self, configuration: Array, T: float) -> tuple[Indices, Array]:
        disorder, (level, barrier) = self.disorder, configuration
        excited, kind = divmod(int(level), len(disorder.gaps))
        rise = barrier + max(-disorder.gaps[kind] if excited else disorder.gaps[kind], 0)
        flipping = disorder.alpha * disorder.prefactors[kind] * np.exp(-rise / T)
        return np.array([_FLIP, _REDRAW]), np.array([flipping, disorder.redraw_rate])

    def after(self, configuration: Array, move: int) -> Array:
        (level, barrier), kinds = configuration, len(self.disorder.gaps)
        return np.array([(level + kinds) % (2 * kinds) if move == _FLIP else level, barrier])

    def landing(self, configuration: Array, move: int, source: np.random.Generator) -> Array:
        levels = configuration[:1].astype(np.int64)
        return configuration if move == _FLIP else self.configurations(levels, source).ravel()

    def energy_of(self, configuration: Array) -> float:
        return float(self.level_energies[int(configuration[0])])

    def spelt_out(self, configurations: Array) -> Array:
        excited, kinds = np.divmod(configurations[:, 0].astype(int), len(self.disorder.gaps))
        return np.column_stack([excited, configurations[:, 1], self.disorder.gaps[kinds]])

    def _flip_rates(self, T: float, shares: Array) -> Array:
        down, gaps = self.disorder.falling_rates(T, shares), self.disorder.gaps
        return np.asarray(np.tile(down, 2) * np.exp(-_by_level(gaps, -gaps).clip(0) / T))

    def exit_rates(self, T: float) -> Array:
        return self._flip_rates(T, _MEAN_SHARES) + self.disorder.redraw_rate

    def expected_rate(self, T: float, history: History) -> float:
        return float(self.exit_rates(T) @ self.equilibrium(T))

    def _energetic_rates(self, T: float) -> Array:
        return self._flip_rates(T, _LOW_SHARE)

    def rare_steps(self, history: History) -> Array:
        return np.asarray(
            np.abs(self.level_values[:, self.levels_that_matter(history)]).max(axis=1)
        )

    @cached_property
    def kernel_part(self) -> Kernels:
        return Walkers(
            self._dynamics, event_cost=2.0, lanes=LANES, records_levels=True, drifting=_drifting
        )

    @cached_property
    def _wells(self) -> Wells:
        return Wells(self.disorder.gaps, np.log(self.disorder.alpha * self.disorder.prefactors))

    def _dynamics(self, schedule: Schedule) -> Dynamics:
        disorder = self.disorder
        schedule = schedule if schedule.ramps else Schedule.held(schedule.end)
        tables = self._wells, disorder.barriers.shape, disorder.redraw_rate, Shortfall()
        return partial(flip, *tables, schedule)


@dataclass(frozen=True, eq=False)
class RateEquations(ClosedForm):
    """Coordinates [kind, barrier]: the upper level's chance, times √(the barrier's weight).

    Each kind has a symmetric matrix of its own: the rates k on the diagonal, and the rate of
    redraws times the projection away from those roots.
    """

    attempt_rates: Array  # [kind]
    redraw_rate: float
    barriers: Array  # [barrier], or each kind's own as [kind, 1]
    barrier_weights: Array
    gaps: Array
    weights: Array  # [kind]
    upper_values: Array  # [quantity, kind]: what the upper level adds

    @classmethod
    def of_static(cls, disorder: Disorder) -> Self:
        """For kinds that each have a barrier of their own."""
        assert disorder.own_barriers is not None
        rates, barriers = disorder.alpha * disorder.prefactors, disorder.own_barriers[:, None]
        kinds = disorder.gaps, disorder.weights, disorder.upper_values
        return cls(rates, 0.0, barriers, np.ones(1), *kinds)

    def _spread(self, by_kind: Array) -> Array:
        return np.outer(by_kind, np.sqrt(self.barrier_weights)).ravel()

    @cached_property
    def quantities(self) -> Array:
        return np.array([self._spread(self.weights * values) for values in self.upper_values])

    @property
    def energy(self) -> Array:
        return np.asarray(self.quantities[0])

    def equilibrium(self, T: float) -> Array:
        return self._spread(expit(-self.gaps / T))

    def shift_from(self, other: Self, T: float) -> Array:
        return self._spread(excited_by_gap(self.gaps, other.gaps, T))

    @property
    def cheap_generator(self) -> Callable[[float], Mixing]:
        return self._mixing

    def _mixing(self, T: float) -> Mixing:
        rates, root = self.attempt_rates * pace(self.gaps, T), np.sqrt(self.barrier_weights)
        return Mixing(rates[:, None] * np.exp(-self.barriers / T), self.redraw_rate, root, root)

    def modes(self, T: float) -> tuple[Array, Any]:
        k, root = (mixing := self._mixing(T)).loss, mixing.into
        if not self.redraw_rate:
            return k.ravel(), None
        one = np.eye(len(root))
        away = one - np.outer(root, root)
        modes = np.linalg.eigh(k[:, None] * one + self.redraw_rate * away)[1]
        # As sums of squares, the slow rates keep digits that the eigenvalues lose.
        rates = (k[..., None] * modes**2 + self.redraw_rate * (away @ modes) ** 2).sum(axis=1)
        blocks = np.arange(len(modes) + 1)
        return rates.ravel(), sparse.bsr_array((modes, blocks[:-1], blocks)).tocsr()

    def equilibrium_shift(self, T_a: float, T_b: float) -> Array:
        return self._spread(excited_shift(self.gaps, T_a, T_b))

    def equilibrium_slope(self, T: float) -> Array:
        return self._spread(excited_slope(self.gaps, T))

    @cached_property
    def distribution(self) -> Distribution:
        return _States(self)


class _States(Distribution):
    """[level, kind, barrier], in one row."""

    def __init__(self, form: RateEquations) -> None:
        self._form, self._weights = form, np.outer(form.weights, form.barrier_weights)
        upper = np.repeat(form.upper_values, len(form.barrier_weights), axis=1)
        self.level_values = np.hstack([0 * upper, upper])
        labels = {BARRIER: form.barriers, EPSILON: form.gaps[:, None]}
        shape = 2, *self._weights.shape
        self.level_labels = {k: np.broadcast_to(v, shape).ravel() for k, v in labels.items()}

    def equilibrium(self, T: float) -> Array:
        exponents = self._form.gaps[:, None] / T
        return np.ravel(self._weights * expit([exponents, -exponents]))

    def change(self, vector: Array) -> Array:
        moved = vector * np.outer(self._form.weights, np.sqrt(self._form.barrier_weights)).ravel()
        return _by_level(-moved, moved)

    def entropy_production(self, p: Array, T: float) -> float:
        """That of the redraws is as if each led to the mean over barriers, and back."""
        form, p = self._form, p.reshape(2, *self._weights.shape)
        climbs = np.maximum([form.gaps, -form.gaps], 0)[..., None]
        flips = p * form.attempt_rates[:, None] * np.exp(-(form.barriers + climbs) / T)
        mixed = p.sum(axis=2, keepdims=True) * form.barrier_weights
        return dissipation(*flips) + dissipation(form.redraw_rate * p, form.redraw_rate * mixed)
