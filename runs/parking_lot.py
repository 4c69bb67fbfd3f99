"""A process of one's own: kovacs run runs/parking-lot.toml --models runs/parking_lot.py"""

from typing import ClassVar

import numpy as np
from pydantic import Field

import kmc


class ParkingLot(kmc.Process):
    """Cars of length 1 try each place on a ring at the rate 1 per length, and leave again."""

    kind: ClassVar[str] = "parking_lot"
    length: int = Field(default=500, ge=3, description="of the ring, in cars")
    leaving: float = Field(default=0.05, ge=0, description="the rate at which each car leaves")

    def initial(self, rng):
        """Cell i holds x if a car begins at i + x, and −1 if none begins there."""
        return np.full(self.length, -1.0)

    def rate(self, state):
        return self.length * (1 + self.leaving)

    def jump(self, state, rng):
        cell, x = rng.integers(self.length), rng.random() * (1 + self.leaving)
        if x >= 1:
            state[cell] = -1.0
        else:
            behind, ahead = state[cell - 1], state[cell + 1 - self.length]
            if (state[cell] < 0) & (behind <= x) & ((ahead < 0) | (ahead >= x)):
                state[cell] = x

    def density(self, state):
        return (state >= 0).mean()
