"""A process of one's own: kovacs run runs/oscillators.toml --models runs/oscillators.py"""

import numpy as np
from pydantic import Field

import kmc


class Oscillators(kmc.Process):
    """Pairs of harmonic oscillators, one quick and one sluggish, that move by Metropolis's rule."""

    pairs: int = Field(default=32, ge=1, description="the number of pairs")
    sluggish: float = Field(default=0.1, gt=0, description="its rate of steps; the other's is 1")
    step: float = Field(default=2.0, gt=0, description="the longest that is tried")

    def initial(self, rng):
        return rng.normal(0, np.sqrt(self.T), (2, self.pairs))

    def rate(self, state):
        return self.pairs * (1 + self.sluggish)

    def jump(self, state, rng):
        which = 1 if rng.random() * (1 + self.sluggish) < self.sluggish else 0
        pair = rng.integers(self.pairs)
        old = state[which, pair]
        new = old + rng.uniform(-self.step, self.step)
        # This is so with the chance min(1, exp(−rise/T)).
        if (new**2 - old**2) / 2 < self.T * rng.standard_exponential():
            state[which, pair] = new

    def energy(self, state):
        return (state**2).mean() / 2
