"""A process of one's own: kovacs run runs/xy.toml --models runs/xy.py"""

import math

from pydantic import Field

import kmc


class XY(kmc.Process):
    """Planar spins on a ring. Each tries a turn at the rate 1, which Metropolis's rule accepts."""

    size: int = Field(default=256, ge=3, description="the number of spins")
    turn: float = Field(default=math.pi, gt=0, description="the largest that is tried")

    def initial(self, rng):
        return rng.uniform(-math.pi, math.pi, self.size)

    def rate(self, state):
        return self.size

    def _bonds(self, state, site, angle):
        return -math.cos(angle - state[site - 1]) - math.cos(angle - state[site + 1 - self.size])

    def jump(self, state, rng):
        site = rng.integers(self.size)
        new = state[site] + rng.uniform(-self.turn, self.turn)
        rise = self._bonds(state, site, new) - self._bonds(state, site, state[site])
        if rise < self.T * rng.standard_exponential():  # with the chance min(1, exp(−rise/T))
            state[site] = new

    def energy(self, state):
        total = 0.0
        for site in range(self.size):
            total -= math.cos(state[site] - state[site - 1])
        return total / self.size
