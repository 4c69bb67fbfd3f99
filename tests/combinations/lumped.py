"""Hubs, stars and one-way cycles of any size, whose mean energy is known in closed form or from a
chain of a few classes of like states."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

import analysis
import kmc


class Known(NamedTuple):
    model: kmc.Network
    protocol: dict
    times: np.ndarray
    energies: np.ndarray  # at those times

    def simulated(self, seed=1, trajectories=10_000, **ensemble):
        ensemble = {"theory": False, "kernel": "coarse_grained", "seed": seed} | ensemble
        study = analysis.Study(
            model=self.model,
            protocol=self.protocol,
            ensemble=ensemble | {"trajectories": trajectories},
            output={"times": self.times.tolist()},
        )
        result = analysis.run(study).sel(t=self.times)
        return result.kmc.values, result.kmc_error.values


def hubs(counts, depths, hubs=1, joined=0.0, partners=True, T0=2.0, T=0.3):
    """So many traps of each depth hang on each hub, at E = 3, by saddles at 3. The hubs are all
    joined to each other with that prefactor. A trap's partner lies 0.1 above it."""
    own = np.repeat(depths, counts)
    levels = np.concatenate([[3.0], own, own + 0.1] if partners else [[3.0], own])
    traps = 1 + np.arange(len(own))
    pairs, tops = np.c_[0 * traps, traps], np.full(len(own), 3.0)
    if partners:
        pairs, tops = np.vstack([pairs, np.c_[traps, traps + len(own)]]), np.append(tops, own + 0.2)
    firsts = len(levels) * np.arange(hubs)
    between = firsts[np.transpose(np.triu_indices(hubs, 1))]
    model = kmc.Network.from_saddles(
        np.tile(levels, hubs),
        np.vstack([*(pairs + first for first in firsts), between]),
        np.append(np.tile(tops, hubs), np.full(len(between), 3.0)),
        prefactors=np.append(np.ones(hubs * len(tops)), np.full(len(between), joined)),
    )

    # The classes are the hub, the traps of each depth, and their partners.
    kinds, depths = len(counts), np.asarray(depths, float)
    energies = np.concatenate([[3.0], depths, depths + 0.1])
    sizes = np.concatenate([[1], counts, np.multiply(counts, partners)])
    rates, trap = np.zeros((1 + 2 * kinds,) * 2), 1 + np.arange(kinds)
    rates[0, trap], rates[trap, 0] = counts, np.exp((depths - 3) / T)
    rates[trap, trap + kinds], rates[trap + kinds, trap] = (
        partners * np.exp(-0.2 / T),
        np.exp(-0.1 / T),
    )
    start = sizes * np.exp(-energies / T0)
    times = np.exp((3 - depths.min()) / T) * np.array([0.01, 0.03, 0.1, 0.3, 1])
    generator = rates - np.diag(rates.sum(axis=1))
    means = [start / start.sum() @ expm(generator * time) @ energies for time in times]
    protocol = {"T0": T0, "stages": [{"T": T, "duration": times[-1]}]}
    return Known(model, protocol, times, np.array(means))


def cycle(size, turns, steps=((1, 1.0),), waves=1, side=100.0):
    """A ring, with a rate for a step of each length, and E = cos(2π·waves·i/size). Each of its
    states has a side state, which is entered at the rate `side` and left 100 times as fast."""
    ring = np.arange(size)
    pairs = [np.c_[ring, (ring + length) % size] for length, _ in steps]
    pairs += [np.c_[ring, ring + size], np.c_[ring + size, ring]]
    rates = np.repeat([*(rate for _, rate in steps), side, 100 * side], size)
    wave = 2 * np.pi * waves / size
    model = kmc.Network.from_activations(
        np.tile(np.cos(wave * ring), 2),
        np.vstack(pairs),
        np.zeros(len(rates)),
        prefactors=rates,
        names=[f"s{i}" for i in range(2 * size)],
    )

    # One Fourier mode, on the ring and beside it.
    along = sum(rate * (np.exp(1j * wave * length) - 1) for length, rate in steps)
    generator = np.array([[along - side, side], [100 * side, -100 * side]])
    period = 1.01 * 2 * np.pi / abs(along.imag)
    times = period * (turns + np.array([0, 0.25, 0.5]))
    means = [expm(generator * time)[0].sum().real for time in times]
    protocol = {"start": "s0", "stages": [{"T": 1.0, "duration": times[-1]}]}
    return Known(model, protocol, times, np.array(means))


def draw(seed):
    """Even seeds are hubs and odd ones cycles. About half have over 2,000 states."""
    source = np.random.default_rng([31, seed])
    size = int(10 ** source.uniform(2.5, 3.6))
    if seed % 2:
        further = (int(source.choice([-1, 2, 3])), source.choice([0.01, 0.3]))
        steps = ((1, 1.0), further)[: source.integers(1, 3)]
        return cycle(size // 2, source.integers(1, 8), steps, source.choice([1, 1, 3]))
    number = int(source.choice([1, 1, 2, 10, 30]))
    counts = np.ceil(size / number * np.array([0.8, 0.17, 0.03])).astype(int)
    depths = -np.cumsum(source.uniform(0.3, 1, 3))
    return hubs(counts, depths, number, 10 ** source.uniform(-1, 6), source.random() < 0.5)
