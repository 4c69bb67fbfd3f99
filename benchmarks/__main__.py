"""python -m benchmarks [SECTION...] prints Markdown tables; see SECTIONS."""

import logging
import os
import sys
import tempfile
import time
from collections.abc import Iterator

import numpy as np
from llvmlite.binding import get_host_cpu_features, get_host_cpu_name

import analysis
import kmc
from analysis.theory import exact_hump
from benchmarks import workloads
from benchmarks.answers import answers, counts, gap, start
from benchmarks.apart import in_new_process, peak_megabytes
from benchmarks.processes import PROCESSES
from benchmarks.rules import PAIRS, seconds_to_get_ready
from benchmarks.stiff import copies_row, stiff  # noqa: F401 (for a new process)

logging.getLogger("analysis").setLevel(logging.ERROR)  # most workloads are too short for a hump

ROUNDS = 7
TARGETS = {
    "AVX2 alone": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"},
    "generic CPU": {"NUMBA_CPU_NAME": "generic"},
}


def _ratio_row(name: str, workload: workloads.Workload, against: workloads.Workload) -> str:
    """The two take turns, so that a busy machine slows both."""
    ours, theirs = np.transpose([(workload(), against()) for _ in range(ROUNDS)]) / 1e6
    ratios = ours / theirs
    return (
        f"| {name} | {np.median(ours):.0f} | {np.median(theirs):.1f} | "
        f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f}) |"
    )


def headline_row(name: str) -> str:
    return _ratio_row(name, workloads.headline(), workloads.peer())


def _header(peer: str) -> str:
    return f"| workload | million events/s | {peer} | ratio (range) |\n|---|---|---|---|"


def speed() -> Iterator[str]:
    yield _header("rebop")
    yield headline_row("two-level system")
    for name, environment in TARGETS.items():
        if "AVX2" not in name or get_host_cpu_features().get("avx2"):
            yield in_new_process(f"headline_row('two-level system, {name}')", environment)


def glass_row(name: str, kernel: str = "multispin", couplings: str = "bimodal") -> str:
    """With the time that each needs for an error of 1e-4 on the last energy."""
    systems = 16 if kernel != "multispin" else 8192 if couplings == "bimodal" else 128
    rounds = [
        (
            workloads.our_glass(kernel, systems, seed, couplings),
            workloads.peer_glass(8, seed, couplings),
        )
        for seed in range(ROUNDS)
    ]
    ours, theirs = np.transpose(
        [[each.attempts_per_second / 1e6 for each in pair] for pair in rounds]
    )
    times = np.mean([[each.seconds_to(1e-4) for each in pair] for pair in rounds], axis=0)
    energies = np.mean([[each.energy for each in pair] for pair in rounds], axis=0)
    ratios = ours / theirs
    return (
        f"| {name} | {np.median(ours):.0f} | {np.median(theirs):.0f} | {np.median(ratios):.1f} "
        f"({ratios.min():.1f} to {ratios.max():.1f}) | {times[0]:.2g} s | {times[1]:.3g} s | "
        f"{energies[0]:.4f}, {energies[1]:.4f} |"
    )


def glass() -> Iterator[str]:
    yield "| kernel | million attempts/s | peer's | ratio | time to 1e-4 | peer's | energies |"
    yield "|---" * 7 + "|"
    yield glass_row("multispin")
    if get_host_cpu_features().get("avx2"):
        yield in_new_process("glass_row('multispin, AVX2 alone')", TARGETS["AVX2 alone"])
    yield glass_row("rejection-free", "rejection_free")
    yield glass_row("Gaussian couplings", couplings="gaussian")
    if get_host_cpu_features().get("avx2"):
        call = "glass_row('Gaussian couplings, AVX2 alone', couplings='gaussian')"
        yield in_new_process(call, TARGETS["AVX2 alone"])


def _attempts(**keys) -> workloads.Workload:
    return lambda: workloads.our_glass(**keys).attempts_per_second


def field() -> Iterator[str]:
    yield "| 16³ ±J glass in a field of 0.1 | million attempts/s | without | ratio (range) |"
    yield "|---" * 4 + "|"
    for rule in ("metropolis", "glauber"):
        yield _ratio_row(rule, _attempts(rule=rule, field=0.1), _attempts(rule=rule))


def recording() -> Iterator[str]:
    """What observables add to the time of the glass."""
    yield "| recorded at 20 points | time, over that with the energy alone |\n|---|---|"
    for names in (["magnetisation", "autocorrelation"], ["magnetisation_squared"], ["length"]):
        ratios = [
            workloads.our_glass(observables=names).seconds / workloads.our_glass().seconds
            for _ in range(3)
        ]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        yield f"| {', '.join(names)} | {np.median(ratios):.2f} ({spread}) |"


def rule_row(name: str, label: str = "", **options: str) -> str:
    pair = PAIRS[name]
    return _ratio_row(f"{name}{label}", pair.ours(**options), pair.plain())


def rules() -> Iterator[str]:
    yield "| rule | million attempts/s | plain loop | ratio (range) |\n|---|---|---|---|"
    for name in PAIRS:
        yield rule_row(name)
        if get_host_cpu_features().get("avx2"):
            yield in_new_process(f"rule_row({name!r}, ', AVX2 alone')", TARGETS["AVX2 alone"])
    yield rule_row("square plaquettes", ", glauber", rule="glauber")
    yield rule_row("square plaquettes", ", rejection_free", kernel="rejection_free")
    yield f"\nA rule that reads 13 sites is ready in {seconds_to_get_ready():.1f} s."


def potts() -> Iterator[str]:
    yield "| 24² Potts model | million attempts/s | with q = 8 | ratio (range) |\n|---|---|---|---|"
    eight = workloads.potts(8)
    for q in (10, 20):
        yield _ratio_row(f"q = {q}", workloads.potts(q), eight)


def compile_row(name: str) -> str:
    return f"| {name} | {PROCESSES[name].seconds_to_compile():.1f} s |"


def processes() -> Iterator[str]:
    yield "| process | million attempts/s | beside | ratio (range) |\n|---|---|---|---|"
    for name, pair in PROCESSES.items():
        yield _ratio_row(f"{name}, beside a plain loop", pair.ours(), pair.plain())
        yield _ratio_row("the same for t = 20", pair.ours(duration=20), pair.plain(duration=20))
        yield _ratio_row("two threads, beside one", pair.ours(2), pair.ours())
    yield "\n| process | compiled and tried in |\n|---|---|"
    yield from (in_new_process(f"compile_row({name!r})") for name in PROCESSES)


def threads() -> Iterator[str]:
    yield _header("one thread")
    yield _ratio_row("two threads", workloads.headline(2), workloads.headline(1))


def models() -> Iterator[str]:
    peer = workloads.peer()
    yield _header("rebop")
    yield _ratio_row("two-level system, barriers uniform on 3–7", workloads.density(), peer)
    yield _ratio_row("sample_paths of the 16³ glass", workloads.paths(), peer)
    if landscape := workloads.landscape():
        yield _ratio_row("landscape pygt_9state", landscape, peer)
    yield _ratio_row("random network, 1,000 states", workloads.random_network(), peer)
    for kind in ("ising", "east", "fa"):
        for size, kernel in (
            (1000, "multispin"),
            (1000, "rejection_free"),
            (100_000, "rejection_free"),
        ):
            yield _ratio_row(
                f"{kind}, {size:,} spins, {kernel}", workloads.ring(kind, size, kernel), peer
            )


def estimators() -> Iterator[str]:
    """Runs that cannot reach 1% in five seconds are scaled up by (error / 1%)²."""
    names = ("direct", "reweighted", "conditional")
    yield f"| gamma | {' | '.join(names)} |\n|---|---|---|---|"
    for gamma in (0.1, 0.01, 0.001):
        cells = []
        for name in names:
            ensemble = {"estimator": name, "target_error": 0.01, "max_seconds": 5, "seed": 1}
            study = analysis.Study(
                model={"gamma": gamma},
                protocol=workloads.PAPER,
                ensemble=ensemble,
                output=workloads.GRID,
            )
            found = analysis.summary(analysis.run(study, threads=1))
            simulated, seconds = found["kmc"], found["kmc"]["seconds"]
            if simulated["stopped_by"] == "target_error":
                cells.append(f"{seconds:.2g} s")
            else:
                excess = simulated["K_max_error"] / (0.01 * found["exact"]["K_max"])
                cells.append(f"{seconds * excess**2:.1e} s, extrapolated")
        yield f"| {gamma} | {' | '.join(cells)} |"


def run_row(trajectories: float) -> str:
    study = analysis.Study.load(
        None, {"ensemble.trajectories": trajectories, "ensemble.estimator": "direct"}
    )
    seconds = analysis.summary(analysis.run(study))["kmc"]["seconds"]
    name = f"built-in run, direct, {trajectories:.0e} trajectories"
    return f"| {name} | {seconds:.1f} s | {peak_megabytes()} |"


def glass_memory_row(trajectories: float) -> str:
    seconds = workloads.our_glass(systems=int(trajectories)).seconds
    label = f"16³ spin glass, one thread, {trajectories:.0e} trajectories"
    return f"| {label} | {seconds:.1f} s | {peak_megabytes()} |"


def lattice_row() -> str:
    model, began = workloads.lattice(), time.perf_counter()
    hump = exact_hump(model, T0=2, T1=0.7, T=1)
    name = f"exact hump of a 317×317 lattice, to {hump.relative_error:.0e}"
    return f"| {name} | {time.perf_counter() - began:.1f} s | {peak_megabytes()} |"


def map_row(drawn: bool) -> str:
    study = analysis.Study(model=kmc.TLS(gamma=0.1), protocol=workloads.PAPER)
    with tempfile.TemporaryDirectory() as folder:
        validity, began = analysis.validity, time.perf_counter()
        validity(study, points=50, out=folder if drawn else None)
        seconds = time.perf_counter() - began
    name = "the same, stored and drawn" if drawn else "validity with a 50×50 map"
    return f"| {name} | {seconds:.1f} s | {peak_megabytes()} |"


def scale() -> Iterator[str]:
    yield "| job, on all cores | time | peak memory |\n|---|---|---|"
    for call in (
        "run_row(1e6)",
        "run_row(1e7)",
        "run_row(1e8)",
        "glass_memory_row(1e4)",
        "glass_memory_row(1e5)",
        "lattice_row()",
        "map_row(False)",
        "map_row(True)",
    ):
        yield in_new_process(call)


SECTIONS = {
    section.__name__: section
    for section in (
        answers,
        stiff,
        gap,
        counts,
        start,
        glass,
        field,
        recording,
        rules,
        potts,
        processes,
        speed,
        threads,
        models,
        estimators,
        scale,
    )
}

if __name__ == "__main__":
    print(f"CPU: {get_host_cpu_name()}, {os.cpu_count()} cores. Medians of {ROUNDS} rounds.")
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n## {section}\n")
        for row in SECTIONS[section]():
            print(row, flush=True)
