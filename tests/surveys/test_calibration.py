"""Every way to a number, as a user calls it: over many seeds, its misses must have the mean 0 and
the size of its errors. `python -m tests.mutants` shows that each of these can fail."""

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump, linear_hump
from tests import oracles
from tests.combinations import lumped
from tests.curves import true_hump
from tests.helpers import calibrated, counts
from tests.processes import Decay

STRONG = {"T0": 0.2, "T1": 2, "T": 0.9}  # a hump that even direct sampling resolves quickly
CYCLE = [(0.8, 2), (3, 2)] * 3


def runs(count, model, protocol, times, **ensemble):
    output = {"times": list(times)}
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    return [
        analysis.run(study.replace({"ensemble.seed": seed}), threads=1) for seed in range(count)
    ]


def scores(result, truth, name="kmc"):
    return ((result[name] - truth) / result[f"{name}_error"]).values


def score(found, name, truth):
    return (found[name] - truth) / found[f"{name}_error"]


def require_calibrated(each, least=1.0, most=1.0):
    assert calibrated(each, least, most)
    assert not calibrated([np.add(run, 1) for run in each], least, most)
    assert not calibrated([np.multiply(run, 4 / 3) for run in each], least, most)


@counts(120, 1000)
@pytest.mark.parametrize("estimator", ["direct", "reweighted", "conditional"])
def test_an_estimator(estimator, count):
    t_w, _, K_max = map(float, oracles.precise_tls(1e-3, **STRONG)["exact"])
    s, oracle = [3, 30, 100], oracles.tls(1e-3)
    start, end = (oracle.equilibrium(T) @ oracle.energies for T in (0.2, 0.9))
    curve = (oracle.mean_energy(0.2, [(2, t_w), (0.9, 100)], [[], s]) - end) / (start - end)
    results = runs(count, kmc.TLS(gamma=1e-3), STRONG, s, trajectories=4096, estimator=estimator)
    require_calibrated(
        [[*scores(r, curve), score(analysis.summary(r)["kmc"], "K_max", K_max)] for r in results]
    )


@counts(80, 600)
@pytest.mark.parametrize(("kernel", "samples"), [("rejection_free", 400), ("multispin", 2**15)])
def test_a_kernel_of_spins(kernel, samples, count):
    stages = [{"T": T, "duration": duration} for T, duration in CYCLE]
    truth = oracles.ring("ising", 8).mean_energy(3, CYCLE, [[1.5]] * len(CYCLE))
    times, protocol = 1.5 + 2 * np.arange(len(CYCLE)), {"T0": 3, "stages": stages}
    ensemble = {"trajectories": samples, "kernel": kernel, "theory": False}
    results = runs(count, kmc.Ising(size=8), protocol, times, **ensemble)
    # Student's factor widens the errors of few bundles.
    require_calibrated([scores(result, truth) for result in results], least=0.85)


@counts(100, 600)
def test_the_coarse_grained_kernel(count):
    known = lumped.hubs([24, 5, 1], [0, -1, -2])
    ensemble = {"trajectories": 2000, "kernel": "coarse_grained", "theory": False}
    results = runs(count, known.model, known.protocol, known.times, **ensemble)
    # Its errors allow for a bias too.
    require_calibrated([scores(result, known.energies) for result in results], least=0.85)


@counts(60, 600)
def test_the_kernel_of_a_process(count):
    protocol = {"start": "initial", "stages": [{"duration": 12}]}
    times = np.array([0.5, 3, 6, 9, 12])
    results = runs(count, Decay(), protocol, times, trajectories=1000)
    require_calibrated([scores(result, 2 * -np.expm1(-times)) for result in results])


@counts(80, 600)
def test_simulation_alone(count):
    model, s = kmc.TLS(gamma=1e-3), [3, 30, 100]
    exact, linear = exact_hump(model, **STRONG), linear_hump(model, **STRONG)
    found = []
    for result in runs(count, model, STRONG, s, trajectories=20_000, theory=False):
        summary = analysis.summary(result)
        figures = [
            score(summary[method], name, getattr(truth, name))
            for method, truth in (("kmc", exact), ("linear", linear))
            for name in ("t_w", "K_max")
        ]
        found.append([*scores(result, exact(s)), *figures])
    # Its errors allow for interpolating too.
    require_calibrated(found, least=0.8)


@counts(40, 200)
def test_simulated_validity(count):
    model, jumps = kmc.TLS(gamma=1e-3), {"T0": 1.5, "T1": 0.9, "T": 1.2}
    exact, linear = exact_hump(model, **jumps), linear_hump(model, **jumps)
    ensemble = {"theory": False, "trajectories": 2000, "max_seconds": 1e4}
    study, found = analysis.Study(model=model, protocol=jumps, ensemble=ensemble), []
    for seed in range(count):
        result = analysis.validity(study.replace({"ensemble.seed": seed}), tolerance=0.9, threads=1)
        summary = analysis.summary(result)
        hump = result.sel(s=exact.s_k * np.array([0.1, 1, 3]), method="nearest")
        low, high = summary["t_w_error_interval"]
        wait = ((low + high) / 2 - abs(linear.t_w / exact.t_w - 1)) / ((high - low) / 3.92)
        curves = [
            *scores(hump, exact(hump.s.values)),
            *scores(hump, linear(hump.s.values), "linear"),
        ]
        waits = score(summary["kmc"], "t_w", exact.t_w), score(summary["linear"], "t_w", linear.t_w)
        found.append([*curves, *waits, wait])
    # Its curves allow for the stencil of φ, which makes their errors about 1.2 times the scatter.
    require_calibrated(found, least=0.6, most=0.75)


@counts(100, 600)
def test_a_prediction(count):
    """Its ends are given, so its errors come from the noise and not from its prior."""
    t, found = np.geomspace(1e-3, 100, 40), []
    for seed in range(count):
        source = np.random.default_rng([37, seed])
        beta, x = source.uniform(0.5, 0.7), source.uniform(0.3, 0.7)
        t_w, K_max = true_hump(lambda t, beta=beta: np.exp(-(t**beta)), x)
        data = t, np.exp(-(t**beta)) + source.normal(0, 0.005, len(t))
        result = analysis.predict(T0=2, T1=1, T=1 + x, data=data, initial=1, final=0)
        linear = analysis.summary(result)["linear"]
        found.append([score(linear, "t_w", t_w), score(linear, "K_max", K_max)])
    # Its intervals hold 97% of the draws, and the prior is wider than these curves. So its errors
    # are about 1.3 times the scatter.
    require_calibrated(found, least=0.5, most=0.6)
