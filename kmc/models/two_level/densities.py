"""Two-level systems with a density of barriers, of gaps, or of both."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from kmc.arrays import Array
from kmc.errors import InputError
from kmc.history import History
from kmc.models.continuous.density import Density, GaussLegendre, Listed, Spread, coldest
from kmc.models.parts.equations import Equations
from kmc.models.two_level.continuum import NO_STATES, RateEquations, TwoLevelContinuum
from kmc.models.two_level.family import Disorder, TwoLevelSettings

_MAX_NODES, _MAX_COORDINATES, _MAX_ENTRIES = 5000, 500_000, 12_000_000
_NOTICEABLE = 1e-6  # a weight that is cut off


class DisorderedTLS(TwoLevelSettings, TwoLevelContinuum):
    """Each system keeps its gap, and draws its barrier afresh at the rate 2·gamma.

    Its kinds of system are narrow cells of gaps.
    """

    _quenched: ClassVar[tuple[str, ...]] = ("v_minus", "v_plus")  # a system carries its barrier

    barriers: Any = Field(default=None)
    epsilon: Any = Field(default=1.0)

    @field_validator("barriers", "epsilon")
    @classmethod
    def _spread(cls, given: Any, field: ValidationInfo) -> Any:
        key = str(field.field_name)
        if isinstance(given, Density):
            return given
        if not isinstance(given, Mapping):
            return getattr(TwoLevelSettings(**{key: given}), key)
        try:
            return Density(**given)
        except InputError as error:
            raise InputError(f"model.{key}{str(error).removeprefix(Density.table)}") from None

    @property
    def heights(self) -> Array:
        if isinstance(self.barriers, Density):
            raise InputError("model.weights are for a list of barriers; remove them")
        return super().heights

    @cached_property
    def _barriers(self) -> Spread:
        given = self.barriers
        return given if isinstance(given, Density) else Listed(self.heights, self.chances)

    @cached_property
    def _gaps(self) -> Spread:
        given = self.epsilon
        return given if isinstance(given, Density) else Listed(np.array([given]), np.ones(1))

    @cached_property
    def disorder(self) -> Disorder:
        gaps, weights = self._gaps.cells()
        return Disorder(self.alpha, 2 * self.gamma, self._barriers, gaps, weights, 1 + 0 * gaps)

    def _as_table(self) -> dict[str, Any]:
        return self.without_unused(super()._as_table())

    def cautions(self) -> list[str]:
        return [
            f"The density of {name} is cut at 0, where {spread.lost:.1e} of its weight lay below."
            for name, spread in (("barriers", self._barriers), ("gaps", self._gaps))
            if spread.lost > _NOTICEABLE
        ]

    @property
    def equations_part(self) -> Equations:
        return Equations(
            quadrature=self._quadrature, why_no_master_equation=NO_STATES, attempt_rate=self.alpha
        )

    def _quadrature(self, history: History, rule: GaussLegendre) -> Equations | None:
        barriers, gaps = (
            spread.nodes(rule, coldest(history), _MAX_NODES)
            for spread in (self._barriers, self._gaps)
        )
        if barriers is None or gaps is None:
            return None
        size = len(barriers[0]) * len(gaps[0])
        if size > _MAX_COORDINATES or (self.gamma and size * len(barriers[0]) > _MAX_ENTRIES):
            return None
        (nodes, weights), alphas = gaps, np.full(len(gaps[0]), self.alpha)
        values = np.array([nodes * weights, weights])  # of the energy, and of `excited`
        return Equations(RateEquations(alphas, 2 * self.gamma, *barriers, nodes, values))
