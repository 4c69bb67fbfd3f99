"""Processes whose answers are known."""

import math
from typing import ClassVar

import numpy as np
from pydantic import Field

import kmc
from tests.helpers import RUNS, register_file


def example(file, kind, **fields):
    return register_file(RUNS / file)[kind](**fields)


class TwoLevels(kmc.Process):
    """The paper's model. The state is its level, and which barrier it has."""

    gamma: float = 0.01
    epsilon: float = Field(default=1.0, gt=0)
    barriers: tuple[float, float] = (3.0, 7.0)
    high: float = 0.5  # the chance that it begins under the high barrier

    def initial(self, rng):
        return np.array([0, self.high == 1 or (self.high > 0 and rng.random() < self.high)])

    def _hop(self, state):
        return math.exp(-(self.barriers[state[1]] + self.epsilon * (1 - state[0])) / self.T)

    def rate(self, state):
        return self.gamma + self._hop(state)

    def jump(self, state, rng):
        which = 1 if rng.random() * self.rate(state) < self.gamma else 0
        state[which] = 1 - state[which]

    def energy(self, state):
        return self.epsilon * state[0]

    def excited(self, state):
        return state[0]


class Decay(kmc.Process):
    """Particles arrive, and each leaves at the rate 1. It has no energy, and reads no T."""

    arriving: float = Field(default=2.0, ge=0)

    def initial(self, rng):
        return np.array([0])

    def rate(self, state):
        return self.arriving + state[0]

    def jump(self, state, rng):
        state[0] += 1 if rng.random() * self.rate(state) < self.arriving else -1

    def count(self, state):
        return state[0]

    def pairs(self, state):
        return state[0] * (state[0] - 1)


class Alloy(kmc.Lattice):
    particles: int = 5

    def initial(self, rng):
        return np.arange(self.size) < self.particles

    def energy(self, at):
        return -at[0] * at[1]

    def proposals(self, at):
        if at[0] != at[1]:
            yield kmc.Move({0: at[1], 1: at[0]})


class HardCore(kmc.Lattice):
    def energy(self, at):
        return math.inf if at[0] and at[1] else -at[0]

    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]})


class RandomBonds(kmc.Lattice):
    """An Ising ring. A site's value is its spin times the bond ahead of it."""

    values: ClassVar[tuple] = (-1.0, -0.3, 0.3, 1.0)

    def initial(self, rng):
        return rng.choice(self.values, self.size)

    def energy(self, at):
        return -at[0] * math.copysign(1, at[1])

    def proposals(self, at):
        yield kmc.Move({0: -at[0]})
