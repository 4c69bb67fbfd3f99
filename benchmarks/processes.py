"""Two processes from runs/, each beside the Numba loop that a user would otherwise write: one
system, np.random, and a clock."""
# ruff: noqa: NPY002

import math
import runpy
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

import analysis
from benchmarks.workloads import Workload

RUNS = Path(__file__).parent.parent / "runs"
DURATION, POINTS = 1000.0, 20
LEAVING, T = 0.05, 0.5


@numba.njit
def _parking_loop(cells, leaving, duration):
    length, clock, attempts = len(cells), 0.0, 0
    while True:
        clock += np.random.exponential(1 / (length * (1 + leaving)))
        if clock > duration:
            return attempts
        attempts += 1
        cell, x = int(np.random.random() * length), np.random.random() * (1 + leaving)
        if x >= 1:
            cells[cell] = -1.0
        else:
            behind, ahead = cells[cell - 1], cells[cell + 1 - length]
            if (cells[cell] < 0) & (behind <= x) & ((ahead < 0) | (ahead >= x)):
                cells[cell] = x


@numba.njit
def _xy_loop(angles, T, duration):
    size, clock, attempts = len(angles), 0.0, 0
    while True:
        clock += np.random.exponential(1 / size)
        if clock > duration:
            return attempts
        attempts += 1
        site = int(np.random.random() * size)
        old, left, right = angles[site], angles[site - 1], angles[site + 1 - size]
        new = old + np.random.uniform(-math.pi, math.pi)
        rise = math.cos(old - left) + math.cos(old - right)
        rise -= math.cos(new - left) + math.cos(new - right)
        if rise <= 0 or np.random.random() < math.exp(-rise / T):
            angles[site] = new


PLAIN_LOOPS = {"parking-lot": _parking_loop, "xy": _xy_loop}


@cache
def _model(file: str, name: str):
    return runpy.run_path(str(RUNS / file))[name]()


class Pair(NamedTuple):
    file: str
    name: str
    stage: dict
    loop: Callable
    parameter: float

    def study(self, trajectories: int, duration: float = DURATION) -> analysis.Study:
        protocol = {"start": "initial", "stages": [self.stage | {"duration": duration}]}
        return analysis.Study(
            model=_model(self.file, self.name),
            protocol=protocol | ({"control": "leaving"} if "X" in self.stage else {}),
            ensemble={"trajectories": trajectories, "seed": 1},
            output={"points": POINTS},
        )

    def ours(self, threads: int = 1, duration: float = DURATION) -> Workload:
        study = self.study(round(64 * threads * DURATION / duration), duration)

        def run() -> float:
            found = analysis.summary(analysis.run(study, threads=threads))["kmc"]
            return found["events"] / found["seconds"]

        return run

    def plain(self, duration: float = DURATION) -> Workload:
        initial, source = _model(self.file, self.name).initial, np.random.default_rng(1)
        self.loop(initial(source), self.parameter, 0.0)

        def run() -> float:
            began, count = time.perf_counter(), round(16 * DURATION / duration)
            attempts = sum(
                self.loop(initial(source), self.parameter, duration) for _ in range(count)
            )
            return attempts / (time.perf_counter() - began)

        return run

    def seconds_to_compile(self) -> float:
        """In a fresh Python, from the study to the end of its first trial."""
        study, began = self.study(1), time.perf_counter()
        study.conditions  # noqa: B018 (this checks the model)
        return time.perf_counter() - began


PROCESSES = {
    "parking lot": Pair("parking_lot.py", "ParkingLot", {"X": LEAVING}, _parking_loop, LEAVING),
    "XY model": Pair("xy.py", "XY", {"T": T}, _xy_loop, T),
}
