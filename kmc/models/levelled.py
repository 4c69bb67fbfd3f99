"""Models that are their own list of levels."""

from functools import cached_property

from kmc.models.base import Model
from kmc.models.parts.equilibrium import Equilibrium, FiniteSize
from kmc.models.parts.levels import Levels
from kmc.models.parts.observables import Observables


class Levelled(Levels, Model):
    """Its equilibrium and its observables are those of the levels."""

    @cached_property
    def equilibrium_part(self) -> Equilibrium[Model]:
        return Equilibrium(levels=self, finite_size=self._finite_size())

    @cached_property
    def observables_part(self) -> Observables:
        return Observables(levels=self)

    def _finite_size(self) -> FiniteSize | None:
        return None
