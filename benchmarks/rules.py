"""Lattice rules as a user would write them, each beside the Numba loop that they would otherwise
write: one system, np.random, and a table of chances."""

import math
import time
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numba
import numpy as np

import analysis
import kmc

SIDE, DURATION = 32, 2000
AROUND = (1, 0), (-1, 0), (0, 1), (0, -1)


class Plaquettes(kmc.Lattice):
    values: ClassVar[tuple] = (-1, 1)

    def energy(self, at):
        return -at[0, 0] * at[1, 0] * at[0, 1] * at[1, 1]

    def proposals(self, at):
        yield kmc.Move({(0, 0): -at[0, 0]})


class Facilitated(kmc.Lattice):
    def energy(self, at):
        return at[0, 0]

    def proposals(self, at):
        if sum(at[site] for site in AROUND) >= 2:
            yield kmc.Move({(0, 0): 1 - at[0, 0]})


class FourColours(kmc.Lattice):
    values: ClassVar[tuple] = (0, 1, 2, 3)

    def energy(self, at):
        return -(at[0, 0] == at[1, 0]) - (at[0, 0] == at[0, 1])

    def proposals(self, at):
        for value in self.values:
            yield kmc.Move({(0, 0): value}, rate=1 / 3)


class Exchanges(kmc.Lattice):
    def energy(self, at):
        return -at[0, 0] * (at[1, 0] + at[0, 1])

    def proposals(self, at):
        for site in (1, 0), (0, 1):
            yield kmc.Move({(0, 0): at[site], site: at[0, 0]}, rate=1 / 2)


class Crowded(kmc.Lattice):
    """It reads the 13 sites within two steps."""

    def energy(self, at):
        return at[0, 0]

    def proposals(self, at):
        near = [(x, y) for x in range(-2, 3) for y in range(-2, 3) if 0 < abs(x) + abs(y) <= 2]
        if (excited := sum(at[site] for site in near)) >= 3:
            yield kmc.Move({(0, 0): 1 - at[0, 0]}, barrier=0.5 * (excited < 5))


@numba.njit(inline="always")
def _random_site():
    """With the rows and the columns beside it."""
    x, y = divmod(int(np.random.random() * SIDE * SIDE), SIDE)  # noqa: NPY002
    return x, y, (x - 1) % SIDE, (x + 1) % SIDE, (y - 1) % SIDE, (y + 1) % SIDE


@numba.njit(inline="always")
def _accepts(rise, chances):
    return rise <= 0 or np.random.random() < chances[rise]  # noqa: NPY002


@numba.njit
def _plaquette_loop(s, chances, attempts):
    for _ in range(attempts):
        x, y, left, right, down, up = _random_site()
        above = s[x, up] * (s[left, y] * s[left, up] + s[right, y] * s[right, up])
        below = s[x, down] * (s[left, y] * s[left, down] + s[right, y] * s[right, down])
        if _accepts(2 * s[x, y] * (above + below), chances):
            s[x, y] = -s[x, y]


@numba.njit
def _facilitated_loop(n, chances, attempts):
    for _ in range(attempts):
        x, y, left, right, down, up = _random_site()
        helped = n[left, y] + n[right, y] + n[x, down] + n[x, up] >= 2
        if helped and _accepts(1 - 2 * n[x, y], chances):
            n[x, y] = 1 - n[x, y]


@numba.njit
def _potts_loop(s, chances, attempts):
    for _ in range(attempts):
        x, y, left, right, down, up = _random_site()
        old = s[x, y]
        new, rise = (old + 1 + int(np.random.random() * 3)) % 4, 0  # noqa: NPY002
        for other in s[left, y], s[right, y], s[x, down], s[x, up]:
            rise += (other == old) - (other == new)
        if _accepts(rise, chances):
            s[x, y] = new


@numba.njit(inline="always")
def _occupied_beside(n, x, y):
    return n[(x - 1) % SIDE, y] + n[(x + 1) % SIDE, y] + n[x, (y - 1) % SIDE] + n[x, (y + 1) % SIDE]


@numba.njit
def _exchange_loop(n, chances, attempts):
    for _ in range(attempts):
        x, y, _, right, _, up = _random_site()
        u, v = (right, y) if np.random.random() < 0.5 else (x, up)  # noqa: NPY002
        step = n[x, y] - n[u, v]
        if step:
            rise = step * (_occupied_beside(n, x, y) - _occupied_beside(n, u, v)) + 1
            if _accepts(rise, chances):
                n[x, y], n[u, v] = n[u, v], n[x, y]


class Pair(NamedTuple):
    """Quenched from infinite temperature to T, with one attempt at each site per unit time."""

    rule: type[kmc.Lattice]
    loop: Callable
    T: float

    def ours(self, kernel: str = "multispin", rule: str = "metropolis") -> Callable[[], float]:
        systems = 8192 if kernel == "multispin" else 16
        study = analysis.Study(
            model=self.rule(size=SIDE, dimension=2, rule=rule),
            protocol={"T0": math.inf, "stages": [{"T": self.T, "duration": DURATION}]},
            ensemble={"trajectories": systems, "seed": 1, "kernel": kernel, "theory": False},
            output={"points": 20},
        )

        def attempts_per_second() -> float:
            seconds = analysis.summary(analysis.run(study, threads=1))["kmc"]["seconds"]
            return systems * SIDE**2 * DURATION / seconds

        return attempts_per_second

    def plain(self, systems: int = 16) -> Callable[[], float]:
        source, chances = np.random.default_rng(1), np.exp(-np.arange(9) / self.T)
        self.loop(np.ones((SIDE, SIDE), np.int64), chances, 1)

        def attempts_per_second() -> float:
            began = time.perf_counter()
            for lattice in source.choice(self.rule.values, (systems, SIDE, SIDE)):
                self.loop(lattice, chances, SIDE**2 * DURATION)
            return systems * SIDE**2 * DURATION / (time.perf_counter() - began)

        return attempts_per_second


PAIRS = {
    "square plaquettes": Pair(Plaquettes, _plaquette_loop, 1.0),
    "two-spin facilitation": Pair(Facilitated, _facilitated_loop, 0.6),
    "Potts, q = 4": Pair(FourColours, _potts_loop, 1.0),
    "lattice gas with exchanges": Pair(Exchanges, _exchange_loop, 0.7),
}


def seconds_to_get_ready() -> float:
    """For a rule that reads 13 sites: its table, its circuits and a first short run."""
    began = time.perf_counter()
    study = analysis.Study(
        model=Crowded(size=SIDE, dimension=2),
        protocol={"T0": math.inf, "stages": [{"T": 1, "duration": 1}]},
        ensemble={"trajectories": 1024, "seed": 1, "kernel": "multispin"},
    )
    analysis.run(study, threads=1)
    return time.perf_counter() - began
