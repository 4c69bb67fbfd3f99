"""A rule with its own start: kovacs run runs/fixed-density.toml --models runs/fixed_density.py"""

from typing import ClassVar

import numpy as np
from pydantic import Field

import kmc

AHEAD = (1, 0), (0, 1)


class FixedDensity(kmc.Lattice):
    """Particles that attract each other, and hop. Their number stays as it was at first."""

    kind: ClassVar[str] = "fixed_density"
    dimension: int = 2
    density: float = Field(default=0.25, gt=0, lt=1, description="the share of filled sites")

    def initial(self, rng):
        """They are spread evenly over the sites, and then settle at T0."""
        before = np.floor(self.density * np.arange(self.size**2 + 1))
        return np.diff(before).reshape(self.size, self.size)

    def energy(self, at):
        return -at[0, 0] * sum(at[site] for site in AHEAD)

    def proposals(self, at):
        for site in AHEAD:
            yield kmc.Move({(0, 0): at[site], site: at[0, 0]})
