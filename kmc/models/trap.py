"""Bouchaud's trap model, with a density of traps or with a list of them."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator
from scipy import sparse
from scipy.special import ndtri, softmax

from kmc.arrays import Array, Indices, Sparse
from kmc.core.density import GaussLegendre, coldest
from kmc.core.equations import Equations, MasterEquation, Mixing
from kmc.core.equilibrium import FiniteSize
from kmc.core.fields import redefined
from kmc.core.history import History, as_given, stand_in
from kmc.core.kernel import Drift, Dynamics, Kernels, Retimed, Walkers
from kmc.core.model import Levelled
from kmc.core.rounding import MAX_RATE
from kmc.core.settings import ANY_CASE, Number, Positive, Settings, Whole
from kmc.errors import InputError
from kmc.kernels.call import Schedule
from kmc.kernels.chains import UniformTables
from kmc.kernels.continuum import hop
from kmc.kernels.disorder import EXPONENTIAL, GAUSSIAN, Shape
from kmc.kernels.lanes import LANES
from kmc.kernels.walk import walk
from kmc.models.chain import MAX_STATES, Chain

_CELLS = 2**16
_MAX_NODES = 1200
# Beyond this share of a rule's reach lies 1e-4 of the weight or less, so wider panels will do.
_BULK, _TAIL_PANEL = 0.55, 4
_COLDEST = 1 / 40  # of a Gaussian's width, where its fastest rates near the limit of float64
_NEAR = 1.001  # times an exponential's width, where equilibrium lies a thousand widths deep


class TrapSettings(Settings):
    """What a sample of traps shares with their density."""

    kind: ClassVar[str] = "trap"
    table: ClassVar[str] = "model"
    size: Any = "inf"
    density: Annotated[Literal["gaussian", "exponential"], ANY_CASE] = Field(
        default="gaussian", description="gaussian (about 0) or exponential (below 0)"
    )
    width: Positive = Field(
        default=1.0, description="the standard deviation, or the mean depth", le=1e90
    )
    seed: Whole = Field(default=0, description="draws a sample of traps", examples=[1])

    @property
    def disorder_spreads(self: Any) -> dict[str, tuple[Array, Array]]:
        has_weights = self.log_weights is not None
        return (
            {"trap’s energy": (self.level_energies, softmax(self.log_weights))}
            if has_weights
            else {}
        )


class EndlessTraps(TrapSettings, Levelled):
    """Every jump lands in a trap that is drawn afresh. Its levels are narrow cells of energy."""

    _quenched: ClassVar[tuple[str, ...]] = ("width",)

    alpha: Positive = Field(default=1.0, le=1e20)

    @field_validator("size")
    @classmethod
    def _endless(cls, size: Any) -> Any:
        if str(size).lower() != "inf":
            raise ValueError("this model is the density itself; build a kmc.Trap of that size")
        return size

    def _as_table(self) -> dict[str, Any]:
        """Unless its size was given, a seed that is added later draws a sample."""
        table = {k: v for k, v in super()._as_table().items() if k not in ("size", "seed")}
        return table | ({"size": "inf"} if "size" in self.model_fields_set else {})

    def cautions(self) -> list[str]:
        return ["model.seed has no effect, since size = inf draws no sample."] if self.seed else []

    @property
    def _gaussian(self) -> bool:
        return self.density == "gaussian"

    def _log_density(self, energies: Array) -> Array:
        scaled = energies / self.width
        return -(scaled**2) / 2 if self._gaussian else scaled

    @cached_property
    def _edges(self) -> Array:
        if self._gaussian:
            return self.width * np.linspace(-9 - 1 / _COLDEST, 9, _CELLS + 1)
        return -self.width * np.expm1(np.linspace(math.log(40 / (_NEAR - 1)), 0, _CELLS + 1))

    @cached_property
    def level_energies(self) -> Array:
        return (self._edges[1:] + self._edges[:-1]) / 2

    @cached_property
    def log_weights(self) -> Array:
        return np.asarray(np.log(np.diff(self._edges)) + self._log_density(self.level_energies))

    def _ages_at(self, T: float) -> bool:
        return not self._gaussian and stand_in(T) < _NEAR * self.width

    def _checked(self, T: float) -> float:
        if self._gaussian and stand_in(T) < _COLDEST * self.width:
            raise InputError(
                f"at k_B·T = {as_given(T):g} the highest Gaussian traps are left at rates beyond "
                f"float64; stay above {_COLDEST:g} times model.width"
            )
        return T

    def require_equilibrium(self, T: float) -> None:
        if self._ages_at(self._checked(T)):
            raise InputError(
                f"exponential traps have no equilibrium at k_B·T = {as_given(T):g}: up to "
                f"model.width = {self.width:g} they age for ever. Stay above that; or from a "
                "higher T0, measure the hump from a protocol.baseline, or use protocol.stages"
            )

    def equilibrium(self, T: float) -> Array:
        self.require_equilibrium(T)
        return super().equilibrium(T)

    def cell_weight(self, T: float) -> float:
        return 0.0 if self._ages_at(T) else float(self.equilibrium(T).max())

    def _settling(self, history: History) -> History:
        """For estimates: with a temperature that has an equilibrium for each one that ages."""

        def settled(T: float) -> float:
            return 1.1 * self.width if self._ages_at(T) else T

        stages = tuple(stage.model_copy(update={"T": settled(stage.T)}) for stage in history.stages)
        return history.model_copy(
            update={"T0": history.T0 and settled(history.T0), "stages": stages}
        )

    def origin_of(self, history: History) -> Array:
        return super().origin_of(self._settling(history))

    def expected_variance(self, history: History) -> float:
        return super().expected_variance(self._settling(history))

    def fastest_rates(self, T: float, history: History) -> tuple[float, float]:
        return super().fastest_rates(T, self._settling(history))

    def expected_rate(self, T: float, history: History) -> float:
        if not self._ages_at(T):
            return super().expected_rate(T, history)
        age = 1 + self.alpha * sum(stage.duration for stage in history.stages)
        return float(self.alpha * age ** min(T / self.width - 1, 0))

    def configurations(self, levels: Indices, source: np.random.Generator) -> Array:
        return np.asarray(source.uniform(self._edges[levels], self._edges[levels + 1]))

    def moves(self, configuration: float, T: float) -> tuple[Indices, Array]:
        return np.zeros(1, np.int64), self.alpha * np.exp([configuration / self._checked(T)])

    def after(self, configuration: float, move: int) -> float:
        return configuration

    def landing(self, configuration: float, move: int, source: np.random.Generator) -> float:
        return self.width * (source.normal() if self._gaussian else -source.exponential())

    def energy_of(self, configuration: float) -> float:
        return float(configuration)

    def spelt_out(self, configurations: Array) -> Array:
        return configurations

    def exit_rates(self, T: float) -> Array:
        return np.minimum(self.alpha * np.exp(self.level_energies / self._checked(T)), MAX_RATE)

    @cached_property
    def kernel_part(self) -> Kernels:
        return Walkers(self._dynamics, event_cost=3.0, lanes=LANES, drifting=self._drifting)

    def _drifting(self, drift: Drift) -> Dynamics:
        """Only alpha can move."""
        first, last = (drift.model_at(share).alpha / self.alpha for share in (0, 1))
        return Retimed(self._dynamics(Schedule.held(drift.T)), first, last)

    def _dynamics(self, schedule: Schedule) -> Dynamics:
        schedule = schedule if schedule.ramps else Schedule.held(schedule.end)
        self._checked(min(schedule.start, schedule.end))
        shape = (
            Shape(GAUSSIAN, 0.0, self.width)
            if self._gaussian
            else Shape(EXPONENTIAL, 0.0, -self.width)
        )
        return partial(hop, shape, self.alpha, schedule)

    def _depth(self, T: float, time: float, reach: float) -> float:
        """Beyond which no trap matters, after so long at T."""
        width, tail = self.width, reach * (1 if self._gaussian else 0.7 * reach)
        aged = T * math.log1p(self.alpha * time) + tail * width
        if self._gaussian:
            return min(aged, width * (width / T + tail))
        return aged if self._ages_at(T) else min(aged, tail / (1 / width - 1 / T))

    @property
    def equations_part(self) -> Equations:
        return Equations(quadrature=self._quadrature, attempt_rate=self.alpha)

    def _quadrature(self, history: History, rule: GaussLegendre) -> Equations | None:
        assert history.T0 is not None
        self.require_equilibrium(history.T0)
        self._checked(min(stage.T for stage in history.stages))
        passed = [
            (T, schedule.duration)
            for schedule in history.schedules
            for T in schedule.at(np.linspace(0, schedule.duration, 50))
        ]
        passed.append((history.T0, math.inf))
        depth, bulk = (
            max(self._depth(T, time, share * rule.reach) for T, time in passed)
            for share in (1, _BULK)
        )
        top, panel = self._gaussian * rule.reach * self.width, 2 * min(coldest(history), self.width)
        tail = rule.over(-depth, -bulk, _TAIL_PANEL * panel, _MAX_NODES)
        rest = tail and rule.over(-bulk, top, panel, _MAX_NODES - len(tail[0]))
        if not (tail and rest):
            return None
        energies, weights = np.hstack([tail, rest])
        traps = _AtNodes(self.alpha, energies, np.log(weights) + self._log_density(energies))
        return Equations(master_equation=lambda: traps)


class _AtNodes(MasterEquation):
    """Traps at a quadrature's nodes, in which jumps land by its weights."""

    def __init__(self, alpha: float, energies: Array, log_weights: Array) -> None:
        self._alpha, self._energies, self._log_weights = alpha, energies, log_weights

    @property
    def level_energies(self) -> Array:
        return self._energies

    @property
    def log_weights(self) -> Array:
        return self._log_weights

    @property
    def cheap_generator(self) -> Callable[[float], Mixing]:
        return self._mixing

    def _mixing(self, T: float) -> Mixing:
        rates, ones = self._alpha * np.exp(self._energies / T), np.ones(len(self._energies))
        return Mixing(0 * ones[None], rates, softmax(self._log_weights), ones)

    def transitions(self, T: float) -> Array:
        mixing = self._mixing(T)
        return np.outer(mixing.redraw, mixing.into)


MAX_SOLVABLE_TRAPS = 2000  # every trap leads to every other, so the master equation is dense
_DEEP_TRAPS = 10
_DRAWN = ("size", "density", "width", "seed")


class _SampleOrDensity(type(TrapSettings)):  # type: ignore[misc]
    """__new__ could not choose, since copying and unpickling call that with no settings too."""

    def __call__(cls, /, **given: Any) -> Any:
        keys = {key.strip().lower(): value for key, value in given.items() if value is not None}
        is_sample = (
            keys.keys() & {"size", "seed", "energies"} and str(keys.get("size")).lower() != "inf"
        )
        return super().__call__(**given) if is_sample or cls is not Trap else EndlessTraps(**given)


class Trap(TrapSettings, Chain, metaclass=_SampleOrDensity):
    """Leave trap i at the rate alpha·exp(E_i/T), and land in any trap with equal chance.

    With no `size`, `seed` or `energies` the model is the density itself, and has no list of states.
    """

    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {"energies": _DRAWN}
    _fields_read_by: ClassVar[tuple[str, ...]] = ("level_energies",)
    size: Whole = Field(
        default=200, description="inf, or a number of traps; 200 with a seed", ge=2, le=MAX_STATES
    )
    energies: Annotated[tuple[Number, ...], Field(min_length=2, max_length=MAX_STATES)] | None = (
        Field(
            default=None,
            description="a list, in place of the four above",
            examples=[[-3, -1.5, -1]],
        )
    )
    alpha: Positive = Field(default=1.0, description="the attempt rate")

    @model_validator(mode="after")
    def _listed_or_drawn(self) -> Self:
        if self.energies and (drawn := sorted(self.model_fields_set.intersection(_DRAWN))):
            raise InputError(f"model.energies lists the traps, so remove model.{drawn[0]}")
        return self

    def _as_table(self) -> dict[str, Any]:
        unused = _DRAWN if self.energies else ()
        return {key: value for key, value in super()._as_table().items() if key not in unused}

    @cached_property
    def level_energies(self) -> Array:
        if self.energies:
            return np.array(self.energies)
        # RandomState's streams are frozen, so a stored seed gives these traps in every NumPy.
        source = np.random.RandomState(np.random.MT19937(self.seed))
        if self.density == "gaussian":
            return self.width * source.standard_normal(self.size)
        return -self.width * source.standard_exponential(self.size)

    @property
    def log_weights(self) -> Array:
        return np.zeros(len(self.level_energies))

    @property
    def _event_cost(self) -> float:
        return 2.0

    def _finite_size(self) -> FiniteSize | None:
        """Equilibrium needs some ten traps that are deeper than its median."""
        if self.energies:
            return None
        share, T = _DEEP_TRAPS / self.size, math.inf
        if share < 0.5 and self.density == "gaussian":
            T = -self.width / float(ndtri(share))
        elif share < 0.5:
            T = self.width / (1 + math.log(2) / math.log(share))
        return FiniteSize(
            T, f"A sample of {self.size:,} traps misses the deep ones", "or set it to inf"
        )

    def exit_rates(self, T: float) -> Array:
        """Landing in the same trap is no jump, so it is left out of the rate."""
        energies = self.level_energies
        with np.errstate(over="ignore"):
            rates = self.alpha * np.exp(energies / T) * (1 - 1 / len(energies))
        if rates.max() > MAX_RATE:
            raise InputError(
                f"at k_B·T = {as_given(T):g} the trap at {energies.max():g} is left at a rate "
                f"above {MAX_RATE:g}; lower model.alpha, model.width or model.energies"
            )
        return rates

    def transitions(self, T: float) -> Array:
        size = len(self.level_energies)
        return np.outer(self.exit_rates(T) / (size - 1), np.ones(size))

    @property
    def _lands_anywhere(self) -> bool:
        """A subclass with rates of its own is simulated as any other chain."""
        return not redefined(self, "transitions", "rates")

    def _channels(self, T: float) -> Sparse:
        if not self._lands_anywhere:
            return super()._channels(T)
        return sparse.diags_array(self.exit_rates(T), format="csr")

    def _energetic_rates(self, T: float) -> Array:
        return self.exit_rates(T)

    def moves(self, configuration: int, T: float) -> tuple[Indices, Array]:
        if not self._lands_anywhere:
            return super().moves(configuration, T)
        others = np.delete(np.arange(len(self.level_energies)), configuration)
        return others, np.full(len(others), self.exit_rates(T)[configuration] / len(others))

    def _dynamics_at(self, T: float) -> Dynamics:
        if not self._lands_anywhere:
            return super()._dynamics_at(T)
        with np.errstate(divide="ignore", over="ignore"):
            return partial(walk, UniformTables(1 / self.exit_rates(T)))

    @property
    def equations_part(self) -> Equations:
        is_solvable = len(self.level_energies) <= MAX_SOLVABLE_TRAPS
        return super().equations_part if is_solvable else Equations()
