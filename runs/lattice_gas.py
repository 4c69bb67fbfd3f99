"""A model of one's own: kovacs run runs/lattice-gas.toml --models runs/lattice_gas.py"""

from typing import ClassVar

from pydantic import Field

import kmc

AHEAD = (1, 0), (0, 1)
AROUND = *AHEAD, (-1, 0), (0, -1)


class LatticeGas(kmc.Lattice):
    """Particles on a surface attract each other, hop, and now and then arrive or leave."""

    kind: ClassVar[str] = "lattice_gas"
    values: ClassVar[tuple] = (0, 1)
    dimension: int = 2
    attraction: float = Field(default=1.0, description="between neighbours")
    chemical_potential: float = Field(default=-2.5, description="of the gas above the surface")
    adsorption: float = Field(default=0.1, ge=0, description="its rate; 0 conserves the particles")

    def energy(self, at):
        neighbours = sum(at[site] for site in AHEAD)
        return -at[0, 0] * (self.attraction * neighbours + self.chemical_potential)

    def proposals(self, at):
        yield kmc.Move({(0, 0): 1 - at[0, 0]}, rate=self.adsorption)
        for site in AROUND:
            if at[0, 0] and not at[site]:
                yield kmc.Move({(0, 0): 0, site: 1})
