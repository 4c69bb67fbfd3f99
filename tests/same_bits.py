"""Seeded runs that reach every kernel, estimator, solver and kind of equilibrium.

    python -m tests.same_bits > before.txt    # and again after a change that should alter nothing

Each line is a run's name and a digest of all its numbers, warnings and notes. The last digits
depend on the CPU and on the libraries, so compare two files from one machine.
"""

import hashlib
import json
import logging
import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import analysis
import kmc

INF = math.inf
UNIFORM = {"density": "uniform", "low": 3, "high": 7}
DEFECTS = {"barrier": [3, 5, 7], "gap": [0.5, 1, 1.2], "volume": [0.1, -0.2, 0.4]}
PAIRS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 5), (5, 0), (1, 1)]


class Chain(kmc.Lattice):
    """Ising spins in a field, as a rule with a quantity of its own."""

    def energy(self, at):
        return 0.3 * at[0] - (at[0] == at[1])

    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]})

    def pairs(self, at):
        return at[0] * at[1]


class Driven(Chain):
    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]}, rate=1 + at[1] * at[0])


class Hopping(Chain):
    def proposals(self, at):
        if at[0] != at[1]:
            yield kmc.Move({0: at[1], 1: at[0]})


def cycle():
    pairs = [(0, 1), (1, 2), (2, 0), (1, 0), (2, 1)]
    return kmc.Network.from_activations(
        [0, 1, 2], pairs, [2, 2.5, 0.5, 1, 1.5], observables={"top": [0, 0.3, 1]}
    )


def jumps(T0, T1, T, **more):
    return {"T0": T0, "T1": T1, "T": T, **more}


def held(T0, *stages):
    return {"T0": T0, "stages": [{"T": T, "duration": time} for T, time in stages]}


def ramped(hot, cold, rate):
    return {"T0": hot, "stages": [{"T": cold, "rate": rate}, {"T": hot, "rate": rate}]}


def in_a_key(key, T, X0, X1, X, observable):
    return {"control": key, "T": T, "X0": X0, "X1": X1, "X": X, "observable": observable}


def through(key, X0, X1, X2, rate):
    stages = [{"X": X1, "duration": 2}, {"T": 1, "rate": rate}, {"X": X2, "rate": rate}]
    return {"control": key, "T0": 2, "X0": X0, "stages": stages}


def spins(kind, size, dimension=1, **more):
    return {"kind": kind, "size": size, "dimension": dimension, **more}


USUAL, MILD, QUENCH = jumps(2, 0.7, 1.2), jumps(4, 1, 2), held(INF, (1, 3), (2.5, 3))
ALONE = {"ensemble.theory": False}
SINGLY, BUNDLED = ({"ensemble.kernel": name} for name in ("rejection_free", "multispin"))
DIRECT, REWEIGHTED, CONDITIONAL = (
    {"ensemble.estimator": name} for name in ("direct", "reweighted", "conditional")
)
MEASURED = {"output.observables": ["magnetisation", "autocorrelation", "length"]}
ENDLESS = {"kind": "trap", "size": "inf"}
GAUSSIAN = {"couplings": "gaussian"}

# Each has a model, a protocol and further settings.
RUNS = {
    "a gap": ({}, in_a_key("epsilon", 1.2, 0.5, 2, 1, "excited"), {}),
    "a gap, reweighted": ({}, in_a_key("epsilon", 1.2, 0.5, 2, 1, "excited"), REWEIGHTED | ALONE),
    "a gap, in a density": (
        {"barriers": UNIFORM},
        in_a_key("epsilon", 1, 2, 0.5, 1, "excited"),
        {},
    ),
    "a gap, in stages": ({}, through("epsilon", 1, 2, 0.5, 0.05), {}),
    "traps, in their width": ({"kind": "trap", "size": 9}, through("width", 1, 2, 0.5, 1), {}),
    "a field": (spins("ising", 3, 2), in_a_key("field", 3, 0.5, -1, 0, "magnetisation"), {}),
    "a field, alone": (spins("ising", 5, 2), in_a_key("field", 4, 1, -1, 0.2, "magnetisation"), {}),
    "a field, in bits": (spins("ising", 6), through("field", 0, 1, -1, 1), BUNDLED),
    "a field, in lists": (spins("ising", 6), through("field", 0, 1, -1, 1), SINGLY | MEASURED),
    "two levels, direct": ({}, USUAL, DIRECT),
    "two levels, reweighted": ({}, jumps(0.7, 2, 1.2), REWEIGHTED),
    "two levels, conditional": ({}, USUAL, CONDITIONAL),
    "two levels, alone": ({}, USUAL, ALONE),
    "two levels, in kelvin": ({}, jumps(2, 0, 1.2, waiting_time=9), {"units.energy": "K"}),
    "two levels, ramps": ({}, ramped(2, 0, 0.01), {}),
    "two levels, from a state": ({}, held(None, (1, 30)) | {"start": "excited-"}, {}),
    "cold barriers": ({"barriers": [2, 5, 8]}, jumps(0.22, 0.18, 0.2), {}),
    "a density of barriers": ({"barriers": UNIFORM}, USUAL, {}),
    "a density, direct ramps": ({"barriers": UNIFORM}, ramped(2, 0.5, 0.02), DIRECT),
    "defects": ({"defects": DEFECTS}, USUAL | {"observable": "volume"}, {}),
    "traps": ({"kind": "trap", "size": 20}, USUAL, {}),
    "traps, ramps": ({"kind": "trap", "size": 20}, ramped(2, 0.7, 0.2), {}),
    "endless traps": (ENDLESS, jumps(2, 0.8, 1.2), {}),
    "aging traps": (
        ENDLESS | {"density": "exponential"},
        jumps(INF, 0.5, 0.7, waiting_time=30, baseline="wait"),
        {},
    ),
    "a cycle": (cycle, USUAL, {}),
    "a cycle, alone": (cycle, USUAL | {"observable": "top"}, ALONE),
    "a cycle, from a number": (cycle, USUAL | {"baseline": 0.4}, {}),
    "ring": (spins("ising", 40), MILD, SINGLY | REWEIGHTED),
    "ring, in bits": (spins("ising", 40, J=-1), MILD, BUNDLED | ALONE),
    "ring, measured": (spins("ising", 8), QUENCH, MEASURED | {"output.snapshots": [1, 5]}),
    "ring, in its length": (spins("ising", 8), jumps(INF, 0.5, 1.5, observable="length"), SINGLY),
    "ring, by Krylov": (spins("east", 13), jumps(2, 0.5, 0.9), {}),
    "square, listed": (spins("ising", 3, 2, field=0.2), jumps(6, 2, 3.5), BUNDLED),
    "square, by products": (spins("spin_glass", 4, 2, seed=1), jumps(5, 1.5, 2.5), SINGLY),
    "square, from order": (spins("ising", 6, 2), held(1.5, (3, 2)), BUNDLED),
    "square, by its formula": (spins("ising", 6, 2), jumps(INF, 1, 3.5), {}),
    "square, in a field": (spins("ising", 5, 2, field=0.4), held(4, (2, 2)), SINGLY),
    "glass, in bits": (spins("spin_glass", 3, 3), jumps(20, 0, 2.5), {}),
    "glass, in lists": (spins("spin_glass", 3, 3), ramped(6, 1, 2), SINGLY | ALONE),
    "glass, in lanes": (spins("spin_glass", 3, 3, **GAUSSIAN), QUENCH, BUNDLED | MEASURED),
    "glass, in a tree": (spins("spin_glass", 3, 3, seed=2, **GAUSSIAN), held(4, (1, 3)), SINGLY),
    "glass, aging": (
        spins("spin_glass", 4, 3),
        jumps(INF, 0.5, 1, waiting_time=20, baseline="wait"),
        {},
    ),
    "a graph": (lambda: kmc.SpinGlass.from_bonds(PAIRS, [1, 2, -3, 1, 2, 3, -1, 2, 1]), MILD, {}),
    "east, in lists": (spins("east", 30), jumps(INF, 0.4, 0.7), SINGLY),
    "east, in bits": (spins("east", 6), jumps(1, 0.3, 0.5), BUNDLED),
    "east, ramps": (spins("east", 6), ramped(2, 0.3, 0.2), BUNDLED),
    "blocked spins": (spins("fa", 3, 2, threshold=2), jumps(INF, 0.5, 1.5), {}),
    "plaquettes": (spins("plaquette", 5, 2), jumps(INF, 1, 2), {}),
    "potts": (spins("potts", 5, 2), held(2, (0.5, 3)), MEASURED),
    "potts, from a number": (spins("potts", 5, 2), jumps(INF, 0.3, 1.2, baseline=-1.2), {}),
    "a rule": (lambda: Chain(size=6), jumps(3, 0.4, 1, observable="pairs"), {}),
    "a long rule": (lambda: Chain(size=24), jumps(3, 0.3, 1), BUNDLED),
    "a driven rule": (lambda: Driven(size=5), jumps(3, 0.4, 1), {}),
    "a long driven rule": (lambda: Driven(size=20), held(2, (0.5, 2)), SINGLY),
    "a rule that conserves": (lambda: Hopping(size=20), QUENCH, SINGLY),
    "no equilibrium": (ENDLESS | {"density": "exponential"}, jumps(2, 0.5, 0.7), {}),
}


def study_of(name):
    model, protocol, changes = RUNS[name]
    return analysis.Study(
        model=model() if callable(model) else model,
        protocol=protocol,
        ensemble={"trajectories": 2048, "seed": 1},
        output={"points": 8},
    ).replace(changes)


def numbers_of(result):
    summary = analysis.summary(result)
    (summary.get("kmc") or {}).pop("seconds", None)
    found = [json.dumps(summary).encode(), result.attrs.get("fingerprint", "").encode()]
    return found + [result[name].values.tobytes() for name in sorted(result.variables)]


def further_numbers(study):
    """Of what a model offers beside runs."""
    model = study.model
    history = kmc.History(**held(INF, (1.5, 300 / model.sites)))
    if study.protocol.stages is None and model.kind == "tls" and not study.protocol.waiting_time:
        few = study.replace({"ensemble.trajectories": 256})
        yield lambda: b"".join(numbers_of(analysis.validity(few, tolerance=0.2, points=2)))
    yield lambda: kmc.sample_paths(model, history, seed=1)[0].energies.tobytes()
    for ask in (model.equilibrium, model.equilibrium_energy, model.energy_variance):
        yield lambda ask=ask: np.array(ask(1.5)).tobytes()


def digest_of(name):
    """A refusal counts by its words."""
    study, found = study_of(name), []
    for ask in (
        lambda: b"".join(numbers_of(analysis.run(study, threads=1))),
        *further_numbers(study),
    ):
        try:
            found.append(hashlib.sha256(ask()).hexdigest()[:10])
        except analysis.InputError as refusal:
            found.append("refused-" + hashlib.sha256(str(refusal).encode()).hexdigest()[:6])
    return f"{name}: {' '.join(found)}"


if __name__ == "__main__":
    logging.getLogger("analysis").setLevel(logging.ERROR)
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(digest_of, sys.argv[1:] or RUNS):
            print(line, flush=True)
