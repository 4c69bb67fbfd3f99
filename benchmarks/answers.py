"""Time to an answer: whole runs on one thread, with their theory, trials and pilots."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import numba
import numpy as np

import analysis
import kmc
from analysis.inputs.model_table import register_models_in
from benchmarks.processes import PLAIN_LOOPS, RUNS
from benchmarks.workloads import PAPER
from kmc.core.activity import working_seconds

BUILT_IN = {"T0": 2, "T1": 0.7, "T": 1.2}
BARRIERS = {"density": "uniform", "low": 3, "high": 7}
IN_THE_GAP = {"control": "epsilon", "observable": "excited", "T": 1.2, "X0": 0.5, "X1": 2, "X": 1}
NINE_BARRIERS = {"barriers": np.linspace(3, 7, 9).tolist()}
COLD_EAST = {"T0": np.inf, "T1": 0.35, "T": 0.5}
ROUNDS = 3


def answer(model, protocol, **ensemble) -> tuple[float, dict]:
    """The median seconds, and what the first seed found. A brief run loads the kernels first."""

    def run(**settings):
        study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble | settings)
        began = time.perf_counter()
        found = analysis.summary(analysis.run(study, threads=1))["kmc"]
        return time.perf_counter() - began, found

    run(seed=0)
    seconds, found = zip(*(run(seed=seed) for seed in range(1, ROUNDS + 1)), strict=True)
    assert all(each["resolved"] for each in found)
    return float(np.median(seconds)), found[0]


@numba.njit
def _plain_east(size: int, T1: float, T: float, t_w: float, s_k: float) -> float:
    """What a user would write: one ring, random sites, and the energy at one time."""
    spins = (np.random.random(size) < 0.5).astype(np.int8)  # noqa: NPY002
    for temperature, duration in ((T1, t_w), (T, s_k)):
        chance = 1 / (1 + np.exp(1 / temperature))
        for _ in range(int(duration * size)):
            site = np.random.randint(size)  # noqa: NPY002
            if spins[site - 1]:
                spins[site] = np.random.random() < chance  # noqa: NPY002
    return spins.mean()


def plain_east_seconds(found: dict, target: float, rings: int = 64) -> float:
    """From some rings, scaled up to as many as the target needs."""
    T1, T = COLD_EAST["T1"], COLD_EAST["T"]
    _plain_east(10, T1, T, 1.0, 1.0)
    began = time.perf_counter()
    energies = [_plain_east(1000, T1, T, found["t_w"], found["s_k"]) for _ in range(rings)]
    each = (time.perf_counter() - began) / rings
    height = found["K_max"] * (0.5 - 1 / (1 + np.exp(1 / T)))
    return each * np.var(energies, ddof=1) / (target * height) ** 2


def _made_up_defects(count: int) -> kmc.TLS:
    gaps, rest = np.random.default_rng(0).uniform(0, 2, (2, count))
    return kmc.TLS(defects={"barrier": 2 + gaps + 2 * rest, "gap": gaps})


def _kinds() -> dict[str, tuple]:
    network = kmc.Network.from_saddles([0, 1, 2], [(0, 1), (1, 2)], [3, 5])
    hot = {"T0": np.inf}
    return {
        "9 barriers": (NINE_BARRIERS, BUILT_IN, 0.01),
        "barriers uniform on 3–7": ({"barriers": BARRIERS}, BUILT_IN, 0.01),
        "the same at γ = 0.1 and the paper's jumps": (
            {"barriers": BARRIERS, "gamma": 0.1},
            PAPER,
            0.01,
        ),
        "100,000 defects": (_made_up_defects(100_000), BUILT_IN, 0.01),
        "a network of 3 states": (network, BUILT_IN, 0.01),
        "endless Gaussian traps": (kmc.Trap(size="inf"), {"T0": 1, "T1": 0.3, "T": 0.4}, 0.01),
        "Ising ring of 1,000": (kmc.Ising(size=1000), hot | {"T1": 0, "T": 1.5}, 0.02),
        "FA ring of 1,000": (kmc.FredricksonAndersen(size=1000), hot | {"T1": 0.3, "T": 0.5}, 0.02),
        "East ring of 1,000": (kmc.East(size=1000), COLD_EAST, 0.02),
        "4³ ±J glass": (kmc.SpinGlass(size=4), hot | {"T1": 1, "T": 1.6}, 0.03),
        "4³ Gaussian glass": (
            kmc.SpinGlass(size=4, couplings="gaussian"),
            hot | {"T1": 0.5, "T": 1.8},
            0.1,
        ),
    }


def answers() -> Iterator[str]:
    yield "| model | target | seconds | by | beside |\n|---|---|---|---|---|"
    listed = None
    for name, (model, protocol, target) in _kinds().items():
        seconds, found = answer(model, protocol, target_error=target)
        listed, beside = listed or seconds, ""
        if name.startswith("barriers"):
            beside = f"{seconds / listed:.1f} times the 9 barriers"
        if protocol is COLD_EAST:
            plain = plain_east_seconds(found, target)
            beside = f"{seconds / plain:.2f} of a plain loop's {plain:.0f} s"
        how = found["kernel"] if found["kernel"] == "multispin" else found["estimator"]
        yield f"| {name} | {target:.0%} | {seconds:.2g} | `{how}` | {beside} |"


def gap() -> Iterator[str]:
    """Two-level humps to 1%."""
    yield "| barriers | in T, seconds | in the gap, seconds | ratio |\n|---|---|---|---|"
    for name, model in {"3 and 7": {}, "uniform on 3–7": {"barriers": BARRIERS}}.items():
        in_T, in_gap = (
            answer(model, each, target_error=0.01)[0] for each in (BUILT_IN, IN_THE_GAP)
        )
        yield f"| {name} | {in_T:.2g} | {in_gap:.2g} | {in_gap / in_T:.2f} |"


def counts() -> Iterator[str]:
    """The 8³ ±J glass, quenched to T = 1.1 for t = 100."""
    model = kmc.SpinGlass(size=8, rule="metropolis")
    protocol = {"T0": np.inf, "stages": [{"T": 1.1, "duration": 100}]}
    asked = (1000, 3000, 10_000, 16_000, 16_384, 30_000, 100_000)
    seconds = [answer(model, protocol, trajectories=n, theory=False)[0] for n in asked]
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


def _plain_seconds(example: str, study: analysis.Study, result, rounds: int = 200) -> float:
    """A plain loop that is handed the settling time, t_w, s_k and the equilibrium, and reads the
    peak alone."""
    found, model = analysis.summary(result)["kmc"], study.model
    durations = result.attrs["burn_in"], found["t_w"], found["s_k"]
    stages = list(zip(study.protocol.jumps().values, durations, strict=True))

    def trajectory() -> float:
        state = model.initial(np.random.default_rng())
        for value, duration in stages:
            PLAIN_LOOPS[example](state, float(value), duration)
        return getattr(model, "energy" if example == "xy" else "density")(state)

    trajectory()
    began = time.perf_counter()
    values = [trajectory() for _ in range(rounds)]
    return (
        (time.perf_counter() - began) / rounds * np.var(values, ddof=1) / found["height_error"] ** 2
    )


def alone() -> Iterator[str]:
    """Examples whose equilibria are simulated, to their own targets."""
    yield "| example | error of K_max | seconds | in the search | beside |\n|---|---|---|---|---|"
    for example in ("parking-lot", "xy", "fixed-density", "spin-glass"):
        if (file := RUNS / f"{example.replace('-', '_')}.py").exists():
            register_models_in(file)
        study, began = analysis.Study.load(RUNS / f"{example}.toml"), working_seconds()
        result = analysis.run(study, threads=1)
        seconds, found, beside = working_seconds() - began, analysis.summary(result)["kmc"], ""
        if example in PLAIN_LOOPS:
            plain = _plain_seconds(example, study, result)
            beside = f"{seconds / plain:.0f} times a plain loop's {plain:.2g} s"
        error, share = found["K_max_error"] / found["K_max"], 1 - found["seconds"] / seconds
        yield f"| `{example}` | {error:.1%} | {seconds:.2g} | {share:.0%} | {beside} |"
