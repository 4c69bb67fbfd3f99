"""Time to an answer: whole runs on one thread, with their theory, trials and pilots."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import analysis
import kmc
from analysis.inputs.model_table import register_models_in
from benchmarks import plain, small
from benchmarks.processes import PLAIN_LOOPS, RUNS
from benchmarks.workloads import PAPER

BUILT_IN = {"T0": 2, "T1": 0.7, "T": 1.2}
BARRIERS = {"density": "uniform", "low": 3, "high": 7}
IN_THE_GAP = {"control": "epsilon", "observable": "excited", "T": 1.2, "X0": 0.5, "X1": 2, "X": 1}
NINE_BARRIERS = {"barriers": np.linspace(3, 7, 9).tolist()}
ROUNDS = 3


def answer(study: analysis.Study) -> tuple[float, xr.Dataset]:
    """The seconds and the result of the median seed. Another run loads the kernels first."""

    def run(seed):
        began = time.perf_counter()
        result = analysis.run(study.replace({"ensemble.seed": seed}), threads=1)
        return time.perf_counter() - began, result

    run(0)
    runs = sorted(map(run, range(1, ROUNDS + 1)), key=lambda each: each[0])
    assert all(analysis.summary(result)["kmc"]["resolved"] for _, result in runs)
    return runs[ROUNDS // 2]


def seconds_for(model, protocol, **ensemble) -> float:
    return answer(analysis.Study(model=model, protocol=protocol, ensemble=ensemble))[0]


def _kinds() -> Iterator[tuple[str, analysis.Study, plain.Plain]]:
    def study(model, protocol, target):
        return analysis.Study(model=model, protocol=protocol, ensemble={"target_error": target})

    def example(name):
        if (file := RUNS / f"{name.replace('-', '_')}.py").exists():
            register_models_in(file)
        return analysis.Study.load(RUNS / f"{name}.toml")

    def from_hot(model, T1, T, target):
        return study(model, {"T0": np.inf, "T1": T1, "T": T}, target)

    two_levels = partial(plain.two_levels, plain.uniform_barrier)
    nine = plain.two_levels(plain.one_of_nine_barriers, 0.01)
    yield "9 barriers", study(NINE_BARRIERS, BUILT_IN, 0.01), nine
    yield "barriers uniform on 3–7", study({"barriers": BARRIERS}, BUILT_IN, 0.01), two_levels(0.01)
    of_the_paper = study({"barriers": BARRIERS, "gamma": 0.1}, PAPER, 0.01)
    yield "the same at γ = 0.1 and the paper's jumps", of_the_paper, two_levels(0.1)
    gaps, rest = np.random.default_rng(0).uniform(0, 2, (2, 100_000))
    defects = kmc.TLS(defects={"barrier": (barriers := 2 + gaps + 2 * rest), "gap": gaps})
    yield "100,000 defects", study(defects, BUILT_IN, 0.01), two_levels(0, gaps, barriers)
    network = kmc.Network.from_saddles([0, 1, 2], [(0, 1), (1, 2)], [3, 5])
    yield "a network of 3 states", study(network, BUILT_IN, 0.01), plain.THREE_STATES
    traps = study(kmc.Trap(size="inf"), {"T0": 1, "T1": 0.3, "T": 0.4}, 0.01)
    yield "endless Gaussian traps", traps, plain.TRAPS
    yield "Ising ring of 1,000", from_hot(kmc.Ising(size=1000), 0, 1.5, 0.02), plain.ISING
    yield "FA ring of 1,000", from_hot(kmc.FredricksonAndersen(size=1000), 0.3, 0.5, 0.02), plain.FA
    yield "East ring of 1,000", from_hot(kmc.East(size=1000), 0.35, 0.5, 0.02), plain.EAST
    yield "4³ ±J glass", from_hot(kmc.SpinGlass(size=4), 1, 1.6, 0.03), plain.glass(4)
    gaussian = from_hot(kmc.SpinGlass(size=4, couplings="gaussian"), 0.5, 1.8, 0.1)
    yield "4³ Gaussian glass", gaussian, plain.glass(4, gaussian=True)
    yield "`spin-glass`", example("spin-glass"), plain.glass(8, metropolis=True)
    yield "`fixed-density`", example("fixed-density"), plain.lattice_gas(13, 0.25)
    for name, quantity in (("parking-lot", "density"), ("xy", "energy")):
        yield f"`{name}`", example(name), plain.of_a_process(PLAIN_LOOPS[name], quantity)
    yield "an urn of 20 balls", from_hot(small.Urn(), 0, 0.5, 0.1), small.URN
    stiffness = {"control": "stiffness", "X0": 0.5, "X1": 4, "X": 1}
    yield "8 harmonic modes", study(small.Modes(), stiffness, 0.03), small.MODES_AT_REST


def answers() -> Iterator[str]:
    yield "| model | error of K_max | seconds | in the theory or the search | plain loop, seconds |"
    yield "|---" * 5 + "|"
    for name, study, loop in _kinds():
        seconds, result = answer(study)
        found, theirs = analysis.summary(result)["kmc"], plain.plain_seconds(loop, study, result)
        error, before = found["K_max_error"] / found["K_max"], 1 - found["seconds"] / seconds
        yield f"| {name} | {abs(error):.1%} | {seconds:.2g} | {before:.0%} | {theirs:.2g} |"


def gap() -> Iterator[str]:
    """Two-level humps to 1%."""
    yield "| barriers | in T, seconds | in the gap, seconds | ratio |\n|---|---|---|---|"
    for name, model in {"3 and 7": {}, "uniform on 3–7": {"barriers": BARRIERS}}.items():
        in_T, in_gap = (
            seconds_for(model, each, target_error=0.01) for each in (BUILT_IN, IN_THE_GAP)
        )
        yield f"| {name} | {in_T:.2g} | {in_gap:.2g} | {in_gap / in_T:.2f} |"


def counts() -> Iterator[str]:
    """The 8³ ±J glass, quenched to T = 1.1 for t = 100."""
    model = kmc.SpinGlass(size=8, rule="metropolis")
    protocol = {"T0": np.inf, "stages": [{"T": 1.1, "duration": 100}]}
    asked = (1000, 3000, 10_000, 16_000, 16_384, 30_000, 100_000)
    seconds = [seconds_for(model, protocol, trajectories=n, theory=False) for n in asked]
    yield "| trajectories | " + " | ".join(f"{count:,}" for count in asked) + " |"
    yield "|---" * (1 + len(asked)) + "|"
    yield "| seconds | " + " | ".join(f"{each:.2f}" for each in seconds) + " |"
    worst = max(each / min(seconds[index:]) for index, each in enumerate(seconds))
    yield f"\nNo count takes over {worst:.2f} times as long as a larger one."


def _table_and_end(cache: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        command, began = (
            [sys.executable, "-m", "analysis", "run", "--out", folder],
            time.perf_counter(),
        )
        with subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
        ) as process:
            next(line for line in process.stdout if line.startswith(b"method"))
            table = time.perf_counter() - began
            process.communicate()
        return table, time.perf_counter() - began


def _first_and_next() -> list[tuple[float, float]]:
    with tempfile.TemporaryDirectory() as cache:
        return [_table_and_end(cache) for _ in range(2)]


def start() -> Iterator[str]:
    rounds = np.array([_first_and_next() for _ in range(5)])
    (_, first), (table, whole) = np.median(rounds, axis=0)
    ratios = rounds[:, 0, 1] / rounds[:, 1, 1]
    yield f"The built-in run prints its table after {table:.1f} s, and ends after {whole:.1f} s."
    yield (
        f"With an empty cache it ends after {first:.1f} s, which is {np.median(ratios):.2f} times "
        f"as long ({ratios.min():.2f} to {ratios.max():.2f})."
    )
