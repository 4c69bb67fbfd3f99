"""Kinetically constrained spins: one can flip only beside excited ones."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from kmc.core.equilibrium import FiniteSize
from kmc.core.kernel import Randomness
from kmc.core.model import Model
from kmc.core.settings import Whole
from kmc.core.tables import Offset
from kmc.errors import InputError
from kmc.kernels.multispin import Flat
from kmc.models.rules.definition import TableRule
from kmc.models.rules.equilibrium import TableEquilibrium, occupations
from kmc.models.rules.lattice import Lattice, equilibrium_of
from kmc.models.rules.questions import Move, Surroundings
from kmc.models.spins.bundles import until_allowed
from kmc.models.spins.family import FELT_SIZE, Spins


class _NeverEmpty(TableEquilibrium):
    has_empty_lattice = False

    def __init__(self, rule: TableRule, like: Callable[..., TableRule]) -> None:
        """Its size is felt where the empty lattice would have had some weight."""
        odds = math.expm1(-math.log(FELT_SIZE) / rule.sites)
        T = -1 / math.log(odds) if odds < 1 else math.inf
        super().__init__(
            rule, like, FiniteSize(T, f"{rule.sites:,} spins hold only a few excitations")
        )

    def draw_words(self, T: float, randomness: Randomness) -> Flat:
        if occupations(np.arange(2.0), T)[1] * self.sites < 1:  # most draws would be empty
            return self._words_from_the_list(T, randomness)
        draw = partial(super().draw_words, T, randomness)
        return until_allowed(draw, lambda words: ~np.bitwise_or.reduce(words))

    def broken_ergodicity(self, T: float) -> None:
        return None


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
        return not self._is_redefined

    @cached_property
    def equilibrium_part(self) -> TableEquilibrium:
        return (_NeverEmpty if self._is_never_empty else equilibrium_of)(self, self._like)

    def allowed(self, configurations: Spins) -> NDArray[np.bool_]:
        if not self._is_never_empty:
            return super().allowed(configurations)
        return np.asarray(configurations.any(axis=-1))

    def portable(self) -> Model:
        return self if self._is_never_empty else super().portable()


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
