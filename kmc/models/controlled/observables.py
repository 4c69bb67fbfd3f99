"""What can be recorded of a model whose control is not the temperature alone."""

from functools import cached_property, partial

import numpy as np

from kmc.errors import InputError
from kmc.models.controlled.family import Family
from kmc.models.parts.levels import Levels
from kmc.models.parts.observables import Observables
from kmc.models.rules.tables import Table
from kmc.recording.measures import OnSites
from kmc.recording.sites import Sites


class _CommonSites(Sites):
    """A lattice is measured in one way through the whole protocol. So it has a length only if it
    has the same order at every value."""

    def __init__(self, family: Family) -> None:
        self._key, self._each = family.key, list[Sites]()
        for member in family.members:
            assert member.observables_part.sites is not None
            self._each.append(member.observables_part.sites)
        one = self._each[0]
        super().__init__(
            one.count, one.values, one.numbers, one.torus, is_disordered=one.is_disordered
        )

    @property
    def alternates(self) -> tuple[bool, ...]:
        return self._each[0].alternates

    @cached_property
    def favours_no_value(self) -> bool:
        return all(s.favours_no_value and s.alternates == self.alternates for s in self._each)

    @property
    def has_competing_couplings(self) -> bool:
        return any(sites.has_competing_couplings for sites in self._each)

    @property
    def own_quantity_names(self) -> list[str]:
        return self._each[0].own_quantity_names

    def own_quantity(self, name: str) -> Table | None:
        first, *others = (sites.own_quantity(name) for sites in self._each)
        for other in others if first else ():
            assert first and other
            if other.offsets != first.offsets or not np.array_equal(other.entries, first.entries):
                raise InputError(
                    f"the quantity {name} depends on model.{self._key}, which the protocol moves; "
                    "define it by the lattice alone"
                )
        return first


def controlled_observables(family: Family, levels: Levels | None) -> Observables:
    last = family.reference.observables_part
    if last.sites is not None:
        return OnSites(partial(_CommonSites, family))
    return last if levels is None else Observables(levels)
