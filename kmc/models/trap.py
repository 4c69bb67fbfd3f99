"""Bouchaud's trap model."""

import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse
from scipy.special import ndtri

from kmc.arrays import Array, Indices, Sparse
from kmc.errors import InputError
from kmc.fields import redefined
from kmc.history import as_given
from kmc.kernels.uniform import UniformTables
from kmc.kernels.walk import walk
from kmc.models.chain import MAX_STATES, Chain
from kmc.models.continuous.traps import EndlessTraps, TrapSettings
from kmc.models.parts.equations import Equations
from kmc.models.parts.equilibrium import FiniteSize
from kmc.models.parts.kernels import Dynamics
from kmc.models.rounding import MAX_RATE
from kmc.settings import Number, Positive, Whole

MAX_SOLVABLE_TRAPS = 2000  # every trap leads to every other, so the master equation is dense
_DEEP_TRAPS = 10
_DRAWN = ("size", "density", "width", "seed")


class Trap(TrapSettings, Chain):
    """Leave trap i at the rate alpha·exp(E_i/T), and land in any trap with equal chance."""

    _replaces: ClassVar[Mapping[str, tuple[str, ...]]] = {"energies": _DRAWN}
    _fields_read_by: ClassVar[tuple[str, ...]] = ("level_energies",)
    size: Whole = Field(default=200, description="the number of traps, or inf", ge=2, le=MAX_STATES)
    energies: Annotated[tuple[Number, ...], Field(min_length=2, max_length=MAX_STATES)] | None = (
        Field(
            default=None,
            description="a list, in place of the four above",
            examples=[[-3, -1.5, -1]],
        )
    )
    alpha: Positive = Field(default=1.0, description="the attempt rate")

    def __new__(cls, /, **given: Any) -> Any:
        """With `size` = inf, the model is the density itself, and has no list of states."""
        sizes = [
            str(value).lower() for key, value in given.items() if key.strip().lower() == "size"
        ]
        return EndlessTraps(**given) if cls is Trap and sizes == ["inf"] else super().__new__(cls)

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

    def _held_at(self, T: float) -> Dynamics:
        if not self._lands_anywhere:
            return super()._held_at(T)
        with np.errstate(divide="ignore", over="ignore"):
            return partial(walk, UniformTables(1 / self.exit_rates(T)))

    @property
    def equations_part(self) -> Equations:
        is_solvable = len(self.level_energies) <= MAX_SOLVABLE_TRAPS
        return super().equations_part if is_solvable else Equations()
