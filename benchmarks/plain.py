"""The Numba loops that a physicist would write to measure one hump: one system, and np.random.

Each is handed what a run must find for itself: the settling time, t_w, s_k and the equilibrium.
"""
# ruff: noqa: NPY002

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

import analysis

compiled = numba.njit(error_model="numpy")
_SECONDS, _LEAST_SYSTEMS = 0.5, 32


class Plain(NamedTuple):
    start: Callable  # (study, generator, count) -> states
    advance: Callable  # (state, value of the control, duration)
    read: Callable  # (model, states) -> the followed quantity of each


@compiled
def _through(advance, states, values, durations):
    for state in states:
        for stage in range(len(values)):
            advance(state, values[stage], durations[stage])


def plain_seconds(plain: Plain, study: analysis.Study, result) -> float:
    """To the error of that result, from the time and the scatter of fewer systems."""
    found, source = analysis.summary(result)["kmc"], np.random.default_rng(1)
    values = np.array(study.protocol.jumps().values)
    durations = np.array([result.attrs.get("burn_in", 0), found["t_w"], found["s_read"]])
    _through(plain.advance, plain.start(study, source, 1), values, 0 * durations)
    count, seconds = _LEAST_SYSTEMS // 2, 0.0
    while seconds < _SECONDS:
        count, began = 2 * count, time.perf_counter()
        states = plain.start(study, source, count)
        _through(plain.advance, states, values, durations)
        seen = plain.read(study.model, states)
        seconds = time.perf_counter() - began
    peak = float(result.origin[0]) + found["K_max"] * result.attrs["scale"]
    error = math.hypot(seen.std() / math.sqrt(count), found["height_error"])
    assert abs(seen.mean() - peak) < 5 * error, "the plain loop simulates another model"
    return seconds / count * seen.var(ddof=1) / found["height_error"] ** 2


def of_a_process(advance: Callable, quantity: str) -> Plain:
    def start(study, source, count):
        return np.array([study.model.initial(source) for _ in range(count)])

    return Plain(
        start, advance, lambda model, states: np.array(list(map(getattr(model, quantity), states)))
    )


def two_levels(draw: Callable, gamma: float, gaps=(1.0,), barriers=None) -> Plain:
    """A state is a level, a gap and a barrier. `draw` gives a barrier, unless each gap has one."""

    @compiled
    def advance(state, T, left):
        while True:
            flipping = math.exp(-(state[2] + state[1] * (1 - state[0])) / T)
            left -= np.random.exponential(1 / (flipping + 2 * gamma))
            if left < 0:
                return
            if np.random.random() * (flipping + 2 * gamma) < flipping:
                state[0] = 1 - state[0]
            else:
                state[2] = draw(np.random.random())

    def start(study, source, count):
        which = source.integers(len(gaps), size=count)
        gap = np.asarray(gaps)[which]
        barrier = draw(source.random(count)) if barriers is None else barriers[which]
        excited = source.random(count) * (1 + np.exp(gap / study.protocol.T0)) < 1
        return np.column_stack([excited, gap, barrier])

    return Plain(start, advance, lambda _, states: states[:, 0] * states[:, 1])


@compiled
def uniform_barrier(share):
    return 3 + 4 * share


@compiled
def one_of_nine_barriers(share):
    return 3 + np.floor(9 * share) / 2


@compiled
def _three_states(state, T, left):
    """Their energies are 0, 1 and 2, with saddles at 3 and 5 between them."""
    while True:
        down = math.exp(-(state[0] + 1) / T) if state[0] > 0 else 0.0
        up = math.exp(-(state[0] + 3) / T) if state[0] < 2 else 0.0
        left -= np.random.exponential(1 / (up + down))
        if left < 0:
            return
        state[0] += 1 if np.random.random() * (up + down) < up else -1


def _boltzmann(study, source, count):
    weights = np.exp(-np.arange(3) / study.protocol.T0)
    return source.choice(3, (count, 1), p=weights / weights.sum())


@compiled
def _traps(state, T, left):
    while True:
        left -= np.random.exponential(math.exp(-state[0] / T))
        if left < 0:
            return
        state[0] = np.random.normal()


THREE_STATES = Plain(_boltzmann, _three_states, lambda _, states: states[:, 0])
TRAPS = Plain(
    lambda study, source, count: source.normal(-1 / study.protocol.T0, 1, (count, 1)),
    _traps,
    lambda _, states: states[:, 0],
)


@compiled
def _ising(spins, T, duration):
    size, bias = len(spins), math.tanh(2 / T) / 2
    for _ in range(np.random.poisson(size * duration)):
        site = np.random.randint(size)
        neighbours = spins[site - 1] + spins[site + 1 - size] - 1
        spins[site] = np.random.random() < 0.5 + bias * neighbours


@compiled
def _east(spins, T, duration):
    size, chance = len(spins), 1 / (1 + np.exp(1 / T))
    for _ in range(np.random.poisson(size * duration)):
        site = np.random.randint(size)
        if spins[site - 1]:
            spins[site] = np.random.random() < chance


@compiled
def _fa(spins, T, duration):
    size, chance = len(spins), 1 / (1 + np.exp(1 / T))
    for _ in range(np.random.poisson(size * duration)):
        site, to_the_right = divmod(np.random.randint(2 * size), 2)
        if spins[site + 1 - size if to_the_right else site - 1]:
            spins[site] = np.random.random() < chance


def _random_ring(study, source, count):
    return source.integers(2, size=(count, study.model.size), dtype=np.int8)


ISING = Plain(
    _random_ring, _ising, lambda _, rings: 2 * (rings != np.roll(rings, 1, 1)).mean(1) - 1
)
EAST = Plain(_random_ring, _east, lambda _, rings: rings.mean(1))
FA = EAST._replace(advance=_fa)


def _neighbours(size: int, dimension: int):
    """[axis, site]: the sites one step ahead, and those one step back."""
    sites = np.arange(size**dimension).reshape((size,) * dimension)
    return [
        np.array([np.roll(sites, step, axis).ravel() for axis in range(dimension)])
        for step in (-1, 1)
    ]


def glass(size: int, *, gaussian: bool = False, metropolis: bool = False) -> Plain:
    """A state has the couplings to the sites ahead in its first three rows, and then the spins."""
    (ahead, back), sites = _neighbours(size, 3), size**3

    @compiled
    def advance(state, T, duration):
        spins = state[3]
        for _ in range(np.random.poisson(sites * duration)):
            site, field = np.random.randint(sites), 0.0
            for axis in range(3):
                field += state[axis, site] * spins[ahead[axis, site]]
                field += state[axis, back[axis, site]] * spins[back[axis, site]]
            against = math.exp(2 * field * spins[site] / T)
            if np.random.random() * (against if metropolis else 1 + against) < 1:
                spins[site] = -spins[site]

    def start(study, source, count):
        states = source.normal(size=(count, 4, sites))
        states[:, 3] = np.sign(states[:, 3])
        return states if gaussian else np.sign(states)

    def energy(_, states):
        return -(states[:, :3] * states[:, 3:] * states[:, 3][:, ahead]).sum(1).mean(1)

    return Plain(start, advance, energy)


def lattice_gas(size: int, density: float) -> Plain:
    (ahead, back), sites = _neighbours(size, 2), size**2

    @compiled
    def around(filled, site):
        return (
            filled[ahead[0, site]]
            + filled[ahead[1, site]]
            + filled[back[0, site]]
            + filled[back[1, site]]
        )

    @compiled
    def advance(filled, T, duration):
        for _ in range(np.random.poisson(2 * sites * duration)):
            site, axis = divmod(np.random.randint(2 * sites), 2)
            other = ahead[axis, site]
            change = filled[site] - filled[other]
            if change:
                rise = change * (around(filled, site) - around(filled, other)) + 1
                if np.random.random() * (1 + math.exp(rise / T)) < 1:
                    filled[site], filled[other] = filled[other], filled[site]

    def start(study, source, count):
        filled = np.arange(sites) < int(density * sites)
        return source.permuted(np.tile(filled.astype(int), (count, 1)), axis=1)

    return Plain(
        start, advance, lambda _, states: -(states[:, None] * states[:, ahead]).sum(1).mean(1)
    )
