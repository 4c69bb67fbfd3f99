"""Kinetically constrained spins: one can flip only beside excited ones."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.kernels.multispin import Flat
from kmc.models.base import FiniteSize, Model, Randomness
from kmc.models.rules.answers import Move
from kmc.models.rules.independent import occupations
from kmc.models.rules.lattice import RULE, Lattice
from kmc.models.rules.questions import Surroundings
from kmc.models.rules.tables import Offset
from kmc.models.spins.bundles import until_allowed
from kmc.models.spins.family import FELT_SIZE, Spins
from kmc.settings import Whole


class _Constrained(Lattice):
    """A spin flips in proportion to the excited share of its helpers. The empty lattice is then
    never entered or left, and is no part of the equilibrium."""

    @property
    @abstractmethod
    def _helpers(self) -> list[Offset]: ...

    def _rate(self, excited: int) -> float:
        return excited / len(self._helpers)

    def energy(self, at: Surroundings) -> float:
        return float(at[self._here])

    def proposals(self, at: Surroundings) -> Iterator[Move]:
        excited = sum(at[helper] for helper in self._helpers)
        yield Move({self._here: 1 - at[self._here]}, self._rate(excited))

    @cached_property
    def _is_never_empty(self) -> bool:
        return not self.redefined(*RULE)

    @cached_property
    def log_weights(self) -> Array | None:
        weights = super().log_weights
        if weights is None or not self._is_never_empty:
            return weights
        return np.append(-np.inf, weights[1:])

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        return np.asarray(configurations.any(axis=-1) | (not self._is_never_empty))

    def _equilibrium_words(self, T: float, randomness: Randomness) -> Flat:
        draw = partial(super()._equilibrium_words, T, randomness)
        if not self._is_never_empty:
            return draw()
        if occupations(np.arange(2.0), T)[1] * self.sites < 1:  # most draws would be empty
            return self._packed_words(T, randomness)
        return until_allowed(draw, lambda words: ~np.bitwise_or.reduce(words))

    def finite_size(self) -> FiniteSize | None:
        """Where the empty lattice would have had some weight."""
        if not self._is_never_empty:
            return None
        odds = math.expm1(-math.log(FELT_SIZE) / self.sites)
        T = -1 / math.log(odds) if odds < 1 else math.inf
        return FiniteSize(T, f"{self.sites:,} spins hold only a few excitations")

    def hindrance(self, T: float) -> str | None:
        return None if self._is_never_empty else super().hindrance(T)

    def portable(self) -> Model:
        return self if self._is_never_empty else super().portable()

    def _in_brief(self) -> dict[str, Any]:
        """As before they had an `alpha`, so that their runs resume."""
        return {key: v for key, v in super()._in_brief().items() if (key, v) != ("alpha", 1)}

    def fingerprint(self, temperatures: list[float]) -> str:
        """Likewise as before they had a table."""
        owner = Model if self._is_never_empty else Lattice
        return owner.fingerprint(self, temperatures)


class East(_Constrained):
    """The East model: a spin flips in proportion to its excited neighbours one step back."""

    kind: ClassVar[str] = "east"

    @cached_property
    def _helpers(self) -> list[Offset]:
        return self._along_axes(-1)


class FredricksonAndersen(_Constrained):
    """The Fredrickson–Andersen model: a spin flips in proportion to its excited neighbours."""

    kind: ClassVar[str] = "fa"
    threshold: Whole | None = Field(
        default=None,
        description="in place of that: it flips if so many of them are excited",
        examples=[2],
    )

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if (self.threshold or 0) > 2 * self.dimension:
            raise InputError(
                f"model.threshold = {self.threshold} is not allowed: a spin has only "
                f"{2 * self.dimension} neighbours; lower it, or raise model.dimension"
            )
        return self

    @cached_property
    def _helpers(self) -> list[Offset]:
        return self._along_axes(-1) + self._along_axes(1)

    def _rate(self, excited: int) -> float:
        return super()._rate(excited) if self.threshold is None else excited >= self.threshold

    @cached_property
    def _is_never_empty(self) -> bool:
        return self.threshold is None and super()._is_never_empty
