"""A process of one's own: kovacs run runs/p-spin.toml --models runs/p_spin.py"""

from functools import cached_property

import numpy as np
from pydantic import Field

import kmc


class PSpin(kmc.Process):
    """Ising spins with random couplings of p = 3 at a time. Each spin is in a few triples."""

    size: int = Field(default=300, ge=3, multiple_of=3, description="the number of spins")
    triples: int = Field(default=3, ge=1, description="that each spin is in")
    seed: int = Field(default=1, ge=0, description="of the triples and their couplings")

    @cached_property
    def _terms(self):
        """[spin, term]: the two other spins of each of its triples, and the coupling."""
        rng, terms = np.random.default_rng(self.seed), np.zeros((self.size, self.triples, 3), int)
        for term in range(self.triples):
            for i, j, k in rng.permutation(self.size).reshape(-1, 3):
                J = rng.choice([-1, 1])
                terms[[i, j, k], term] = (j, k, J), (k, i, J), (i, j, J)
        return terms

    def _alignment(self, state, i):
        total, terms = 0, self._terms
        for term in range(self.triples):
            total += terms[i, term, 2] * state[terms[i, term, 0]] * state[terms[i, term, 1]]
        return state[i] * total

    def initial(self, rng):
        return 2 * rng.integers(2, size=self.size) - 1

    def rate(self, state):
        return self.size

    def jump(self, state, rng):
        i = rng.integers(self.size)
        if 2 * self._alignment(state, i) < self.T * rng.standard_exponential():  # Metropolis
            state[i] = -state[i]

    def energy(self, state):
        return -sum([self._alignment(state, i) for i in range(self.size)]) / (3 * self.size)
