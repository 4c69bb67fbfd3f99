"""Two processes that are so small that a run's search could easily outweigh its samples."""
# ruff: noqa: NPY002

import math

import numpy as np
from pydantic import Field

import kmc
from benchmarks.plain import Plain, compiled

BALLS, MODES, TICK = 20, 8, 0.2
MOBILITIES = np.geomspace(1, 0.01, MODES)


class Urn(kmc.Process):
    """Ritort's model: as many boxes as balls, and each empty box has the energy −1. The first row
    holds the box of each ball, and the second the balls in each box."""

    def initial(self, rng):
        boxes = rng.integers(BALLS, size=BALLS)
        return np.vstack([boxes, np.bincount(boxes, minlength=BALLS)])

    def rate(self, state):
        return BALLS

    def jump(self, state, rng):
        ball, new = rng.integers(BALLS), rng.integers(BALLS)
        old = state[0, ball]
        costs_energy = state[1, old] > 1 and not state[1, new]
        if not costs_energy or rng.random() < math.exp(-1 / self.T):
            state[1, old] -= 1
            state[1, new] += 1
            state[0, ball] = new

    def energy(self, state):
        return -(state[1] == 0).sum() / BALLS


class Modes(kmc.Process):
    """Overdamped harmonic modes at T = 1. At each event they all move on by a time of TICK."""

    stiffness: float = Field(default=1.0, gt=0)

    @property
    def kept(self):
        return np.exp(-TICK * self.stiffness * MOBILITIES)

    def initial(self, rng):
        return np.zeros(MODES)

    def rate(self, state):
        return 1 / TICK

    def jump(self, state, rng):
        for mode, kept in enumerate(self.kept):
            kick = math.sqrt((1 - kept**2) / self.stiffness) * rng.standard_normal()
            state[mode] = kept * state[mode] + kick

    def variance(self, state):
        return (state**2).mean()


@compiled
def _urn(state, T, duration):
    chance = math.exp(-1 / T)
    for _ in range(np.random.poisson(BALLS * duration)):
        ball, new = np.random.randint(BALLS), np.random.randint(BALLS)
        old = state[0, ball]
        if state[1, old] == 1 or state[1, new] or np.random.random() < chance:
            state[1, old] -= 1
            state[1, new] += 1
            state[0, ball] = new


@compiled
def _modes(state, stiffness, duration):
    kept = np.exp(-TICK * stiffness * MOBILITIES)
    spread = np.sqrt((1 - kept**2) / stiffness)
    for _ in range(np.random.poisson(duration / TICK)):
        for mode in range(MODES):
            state[mode] = kept[mode] * state[mode] + spread[mode] * np.random.normal()


def _random_urns(study, source, count):
    boxes = source.integers(BALLS, size=(count, BALLS))
    return np.stack([boxes, (boxes[:, :, None] == np.arange(BALLS)).sum(1)], axis=1)


URN = Plain(_random_urns, _urn, lambda _, states: -(states[:, 1] == 0).mean(1))
MODES_AT_REST = Plain(
    lambda study, source, count: np.zeros((count, MODES)),
    _modes,
    lambda _, states: (states**2).mean(1),
)
