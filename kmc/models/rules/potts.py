"""The Potts model."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

from pydantic import Field, model_validator

from kmc.core.settings import Whole
from kmc.errors import InputError
from kmc.models.rules.lattice import Lattice
from kmc.models.rules.moves import MAX_ENTRIES, MAX_ENTRIES_IN_ALL
from kmc.models.rules.questions import Move, Surroundings
from kmc.models.rules.tabulated import MAX_VALUES
from kmc.models.spins.family import Coupling


class Potts(Lattice):
    """The Potts model: q values, and the energy −J for each pair of equal neighbours."""

    kind: ClassVar[str] = "potts"
    dimension: Whole = Field(default=2, description="1 to 3; the lattice is periodic", ge=1, le=3)
    q: Whole = Field(default=3, description="the number of values", ge=2, le=MAX_VALUES)
    J: Coupling = Field(default=1.0, description="the coupling")

    @model_validator(mode="after")
    def _fits_its_table(self) -> Self:
        """Each of a site's q − 1 moves depends on its own value and its neighbours'."""
        sites = 2 * self.dimension + 1
        fitting = (q for q in range(2, MAX_VALUES + 1) if q**sites <= MAX_ENTRIES)
        most = max(q for q in fitting if (q - 1) * q**sites <= MAX_ENTRIES_IN_ALL)
        if self.q > most:
            raise InputError(
                f"model.q = {self.q} is not allowed: with model.dimension = {self.dimension} the "
                f"table of moves holds at most q = {most}; lower one of them"
            )
        return self

    @property
    def values(self) -> Sequence[int]:  # type: ignore[override]
        return range(self.q)

    @property
    def spin_values(self) -> None:
        return None

    def energy(self, at: Surroundings) -> float:
        return -self.J * sum(1 for ahead in self._along_axes(1) if at[ahead] == at[self._here])

    def proposals(self, at: Surroundings) -> Iterator[Move]:
        for value in self.values:
            yield Move({self._here: value}, rate=1 / (self.q - 1))
