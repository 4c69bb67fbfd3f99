"""What is timed. A workload is a function that does some work and returns its events a second."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rebop
from dwave.samplers import SimulatedAnnealingSampler

import analysis
import kmc

PAPER = {"T0": 0.4304304304, "T1": 0.4295704296, "T": 0.43}
GRID = {"s_min": 0.1, "s_max": 1e4, "points": 80}

Workload = Callable[[], float]


def peer() -> Workload:
    """rebop on the paper's two-level system, as 8 reactions among 1e6 molecules."""
    T, gamma, molecules, duration = PAPER["T"], 0.1, 10**6, 100
    excited = 1 / (1 + np.exp(1 / T))
    system, start, activity = rebop.Gillespie(), {}, gamma
    for barrier, other, height in (("low", "high", 3), ("high", "low", 7)):
        down = np.exp(-height / T)
        system.add_reaction(down, [f"excited_{barrier}"], [f"ground_{barrier}"])
        system.add_reaction(down * np.exp(-1 / T), [f"ground_{barrier}"], [f"excited_{barrier}"])
        activity += down * excited
        for level, share in (("excited", excited), ("ground", 1 - excited)):
            system.add_reaction(gamma, [f"{level}_{barrier}"], [f"{level}_{other}"])
            start[f"{level}_{barrier}"] = round(molecules * share / 2)

    def run() -> float:
        began = time.perf_counter()
        system.run(start, tmax=duration, nb_steps=GRID["points"], sparse=True, rng=1)
        # rebop does not count events. In equilibrium, this is their number to 0.03%.
        return molecules * activity * duration / (time.perf_counter() - began)

    return run


def simulated(model, protocol, output=GRID, threads=1, **ensemble) -> Workload:
    """Whole runs through the public interface, with the simulation alone on the clock."""
    ensemble = {"estimator": "direct", "seed": 1} | ensemble
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)

    def run() -> float:
        found = analysis.summary(analysis.run(study, threads=threads))["kmc"]
        return found["events"] / found["seconds"]

    return run


def headline(threads: int = 1) -> Workload:
    return simulated(kmc.TLS(gamma=0.1), PAPER, threads=threads, trajectories=2**18 * threads)


def density() -> Workload:
    model = kmc.TLS(gamma=0.1, barriers={"density": "uniform", "low": 3, "high": 7})
    return simulated(model, PAPER, trajectories=2**16)


def paths() -> Workload:
    model, history = (
        kmc.SpinGlass(size=16),
        kmc.History(T0=np.inf, stages=[{"T": 2, "duration": 500}]),
    )

    def run() -> float:
        began = time.perf_counter()
        (path,) = kmc.sample_paths(model, history, seed=1)
        return len(path.times) / (time.perf_counter() - began)

    return run


def ring(kind: str, size: int, kernel: str) -> Workload:
    """The Kovacs protocol with a set wait, so that no theory or pilot is needed."""
    T0, T1, T, wait, end = (4, 1, 1.5, 1.6, 100) if kind == "ising" else (2, 0.4, 0.7, 70, 400)
    protocol = {"T0": T0, "stages": [{"T": T1, "duration": wait}, {"T": T, "duration": end}]}
    model = {"kind": kind, "size": size}
    count = 16_384 if kernel == "multispin" else 200_000 // size
    return simulated(model, protocol, {}, trajectories=count, theory=False, kernel=kernel)


def potts(q: int) -> Workload:
    """Attempts a second of 24² sites at T = 1, on the kernel that "auto" takes."""
    size, duration = 24, 100
    study = analysis.Study(
        model={"kind": "potts", "q": q, "size": size},
        protocol={"T0": np.inf, "stages": [{"T": 1, "duration": duration}]},
        ensemble={"trajectories": 16_384, "theory": False, "seed": 1},
        output={"points": 10},
    )

    def run() -> float:
        found = analysis.summary(analysis.run(study, threads=1))["kmc"]
        return found["trajectories"] * size**2 * duration / found["seconds"]

    return run


GLASS_SIDE, GLASS_T, GLASS_SWEEPS = 16, 1.1, 1000


class Glass(NamedTuple):
    """What one simulation of the quenched spin glass gave."""

    seconds: float
    systems: int
    energy: float  # at the end
    error: float

    @property
    def attempts_per_second(self) -> float:
        return self.systems * GLASS_SIDE**3 * GLASS_SWEEPS / self.seconds

    def seconds_to(self, error: float) -> float:
        return self.seconds * (self.error / error) ** 2


def our_glass(
    kernel: str = "multispin",
    systems: int = 8192,
    seed: int = 1,
    couplings: str = "bimodal",
    observables=None,
    **keys,
) -> Glass:
    study = analysis.Study(
        model=kmc.SpinGlass(size=GLASS_SIDE, couplings=couplings, **{"rule": "metropolis"} | keys),
        protocol={"T0": np.inf, "stages": [{"T": GLASS_T, "duration": GLASS_SWEEPS}]},
        ensemble={"trajectories": systems, "seed": seed, "kernel": kernel, "theory": False},
        output={"points": 20, "observables": observables},
    )
    result = analysis.run(study, threads=1)
    seconds = analysis.summary(result)["kmc"]["seconds"]
    return Glass(seconds, systems, float(result.kmc[-1]), float(result.kmc_error[-1]))


def peer_glass(systems: int = 8, seed: int = 1, couplings: str = "bimodal") -> Glass:
    """dwave-samplers in random order, on fresh couplings each time. Its own clock times only the
    sampling."""
    source, index = np.random.default_rng(seed), np.arange(GLASS_SIDE**3).reshape([GLASS_SIDE] * 3)
    bonds = [
        pair
        for axis in range(3)
        for pair in zip(index.flat, np.roll(index, 1, axis).flat, strict=True)
    ]
    seconds, energies = 0.0, []
    for _ in range(systems):
        J = source.normal(size=len(bonds))
        found = SimulatedAnnealingSampler().sample_ising(
            {},
            dict(zip(bonds, J if couplings == "gaussian" else np.sign(J), strict=True)),
            beta_schedule_type="custom",
            beta_schedule=np.full(GLASS_SWEEPS, 1 / GLASS_T),
            randomize_order=True,
            proposal_acceptance_criteria="Metropolis",
            seed=int(source.integers(2**31)),
        )
        seconds += found.info["timing"]["sampling_ns"] / 1e9
        energies.append(found.first.energy / index.size)
    return Glass(seconds, systems, np.mean(energies), np.std(energies, ddof=1) / systems**0.5)


def landscape() -> Workload | None:
    """PyGT's 994 minima, if KOVACS_TEST_DATA says where they are."""
    folder = Path(os.environ.get("KOVACS_TEST_DATA", "")) / "pygt_9state"
    if not folder.is_dir():
        return None
    model = {"kind": "landscape", "folder": folder}
    return simulated(model, {"T0": 8, "T1": 3, "T": 5}, trajectories=2**15)


def random_network(states: int = 1000) -> Workload:
    """A ring with random chords, nine transitions a state, for where the landscape is missing."""
    source, index = np.random.default_rng(0), np.arange(states)
    pairs = np.vstack([np.c_[index, np.roll(index, 1)], source.integers(states, size=(3500, 2))])
    energies = source.normal(size=states)
    model = kmc.Network.from_saddles(energies, pairs, energies[pairs].max(axis=1) + 1)
    return simulated(model, {"T0": 2, "T1": 0.7, "T": 1}, trajectories=2**12)


def lattice(side: int = 317) -> kmc.Network:
    """A square lattice of 100,489 states with Gaussian energies."""
    index = np.arange(side**2).reshape(side, side)
    across = np.c_[index[:, :-1].ravel(), index[:, 1:].ravel()]
    pairs = np.vstack([across, np.c_[index[:-1].ravel(), index[1:].ravel()]])
    energies = np.random.default_rng(0).normal(size=side**2)
    return kmc.Network.from_saddles(energies, pairs, energies[pairs].max(axis=1) + 0.5)
