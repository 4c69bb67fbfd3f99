"""Stiff landscapes on the coarse-grained kernel: whole runs on one thread."""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import analysis
from analysis.experiment.machine import Machine
from analysis.experiment.pilots import PilotRunner
from analysis.experiment.planning.solved import plan_solved
from analysis.experiment.run import sample
from analysis.store.findings import Simulated
from analysis.store.journal import Journal
from analysis.store.plan import Plan
from analysis.studies import experiment_of
from benchmarks.answers import BUILT_IN, NINE_BARRIERS, ROUNDS, seconds_for
from benchmarks.apart import in_new_process, peak_megabytes
from benchmarks.copies import crossed_copies

# The landscapes of PyGT, and T0, T1 and T.
LANDSCAPES = [
    ("pygt_9state", 2, 0.8, 1),
    ("pygt_9state", 2, 1.2, 1.5),
    ("pygt_9state", 1, 0.4, 0.6),
    ("pygt_32state", 0.5, 0.15, 0.2),
]


def _folder(name: str) -> Path:
    return Path(os.environ.get("KOVACS_TEST_DATA", "")) / name


def _study(name: str, *temperatures: float, **ensemble) -> analysis.Study:
    protocol = dict(zip(("T0", "T1", "T"), temperatures, strict=True))
    model = {"kind": "landscape", "folder": _folder(name)}
    return analysis.Study(model=model, protocol=protocol, ensemble=ensemble)


def _after_the_theory(study: analysis.Study, plan: Plan) -> tuple[float, Simulated]:
    """All else that a run does: trials, graph transformation, its test, and sampling."""
    machine, journal, began = Machine(threads=1), Journal(), time.perf_counter()
    experiment = experiment_of(study)
    runner = PilotRunner(experiment, machine, journal)
    run = sample(plan, None, experiment, machine, journal, runner, [], 0)
    return time.perf_counter() - began, run.summary.kmc


def _landscape_row(landscape: tuple, plan: Plan, beside: float) -> str:
    """Each round has a model of its own, of which nothing is transformed yet."""
    rounds = [
        _after_the_theory(_study(*landscape, target_error=0.02), replace(plan, seeds=(seed,)))
        for seed in range(1 + ROUNDS)
    ]
    seconds, found = np.median([each for each, _ in rounds[1:]]), rounds[1][1]
    name = f"`{landscape[0]}`; {', '.join(map(str, landscape[1:]))}"
    return _row(name, 0.02, seconds, beside, found.model_dump(), plan.exact_K_max)


def _row(name: str, target: float, seconds: float, beside: float, found: dict, exact: float) -> str:
    assert found["resolved"]
    return (
        f"| {name} | {target:.0%} | {seconds:.3g} | {seconds / beside:.0f} | `{found['kernel']}` | "
        f"{found['K_max']:.4f} ± {found['K_max_error']:.4f} | {exact:.4f} |"
    )


def _nine_barriers() -> float:
    return seconds_for(NINE_BARRIERS, BUILT_IN, target_error=0.01)


def copies_row(copies: int, exact: float) -> str:
    """In a process of its own, so that the peak of the memory is this run's."""
    one = _study(*LANDSCAPES[0])
    model, beside = crossed_copies(one.model, copies), _nine_barriers()
    alone = {"target_error": 0.03, "theory": False, "seed": 1}
    study = analysis.Study(model=model, protocol=one.settings()["protocol"], ensemble=alone)
    began = time.perf_counter()
    found = analysis.summary(analysis.run(study, threads=1))["kmc"]
    seconds = time.perf_counter() - began
    name = f"{len(model.level_energies):,} states, simulated alone, in {peak_megabytes()}"
    return _row(name, 0.03, seconds, beside, found, exact)


def stiff() -> Iterator[str]:
    if not all(_folder(name).is_dir() for name, *_ in LANDSCAPES):
        yield "KOVACS_TEST_DATA does not name the folder that holds the landscapes of PyGT."
        return
    yield "| landscape; T0, T1, T | target | seconds | times the 9 barriers | by | K_max | exact |"
    yield "|---" * 7 + "|"
    plans = [
        plan_solved(experiment_of(_study(*landscape, target_error=0.02)))
        for landscape in LANDSCAPES
    ]
    for landscape, plan in zip(LANDSCAPES, plans, strict=True):
        yield _landscape_row(landscape, plan, _nine_barriers())
    yield in_new_process(f"copies_row(101, {plans[0].exact_K_max})")
