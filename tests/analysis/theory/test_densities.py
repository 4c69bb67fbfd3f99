"""Continuous disorder: quadrature against references and oracles, and simulation against both."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import truncnorm

import analysis
import kmc
from analysis.theory import exact_hump
from tests import oracles
from tests.helpers import BUILT_IN, consistent, same_numbers


def uniform(low, high):
    return {"density": "uniform", "low": low, "high": high}


GLASS = {"gamma": 0, "barriers": uniform(3, 7), "epsilon": uniform(0.5, 1.5)}
TRAPS = {"kind": "trap", "size": float("inf")}
AGING = TRAPS | {"density": "exponential"}
COLD = {"T0": 1, "T1": 0.3, "T": 0.4}


def run(model, protocol, output=None, **ensemble):
    ensemble = {"trajectories": 0, "seed": 1} | ensemble
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    return analysis.run(study)


@pytest.mark.parametrize(
    ("model", "protocol", "reference", "finite"),
    [
        (TRAPS, COLD, (14533.2873, 1651.9804, 0.138417261), {"kind": "trap"}),
        (GLASS, BUILT_IN, (374.294514, 33.62263, 0.2359591), {"gamma": 0}),
    ],
)
def test_the_reference_humps(model, protocol, reference, finite):
    result = run(model, protocol, trajectories=20_000)
    found = analysis.summary(result)
    assert [found["exact"][name] for name in ("t_w", "s_k", "K_max")] == pytest.approx(
        reference, rel=1e-6
    )
    assert "quadrature" in found["exact"]["method"]
    assert 0 < found["exact"]["relative_error"] < 1e-6
    assert found["kmc"]["agreement"]["exact"]["verdict"] == "agrees"
    assert not found["warnings"]
    simulated = found["kmc"]["K_max"], found["kmc"]["K_max_error"]
    assert consistent(*simulated, reference[2])
    assert not consistent(*simulated, analysis.summary(run(finite, protocol))["exact"]["K_max"])


def test_static_gaussian_barriers_follow_their_integral():
    """Each system relaxes at its own rate, so the mean is one integral."""
    model = {"gamma": 0, "barriers": {"density": "gaussian", "mean": 3, "width": 1}}
    times, density = [0.5, 5, 50, 500, 5000], truncnorm(-3, np.inf, 3, 1).pdf
    protocol = {"T0": 2, "stages": [{"T": 0.5, "duration": 5000}]}
    result = run(model, protocol, {"times": times}, trajectories=200_000)
    left = [
        quad(lambda V, t=t: density(V) * np.exp(-t * np.exp(-2 * V) * (1 + np.exp(-2))), 0, 12)[0]
        for t in times
    ]
    truth = expit(-2) + (expit(-0.5) - expit(-2)) * np.array(left)
    np.testing.assert_allclose(result.exact, truth, atol=1e-8)
    assert consistent(result.kmc, result.kmc_error, truth)
    assert "cut at 0" in analysis.summary(result)["warnings"][0]


@pytest.mark.parametrize("rate", [None, 0.01])
def test_redrawn_barriers_are_the_limit_of_a_list(rate):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    system = oracles.tls(0.02, 5 + 2 * nodes, list(weights))
    length = {"rate": rate} if rate else {"duration": 100}
    stages = [{"T": 0.6} | length, {"T": 1.5} | length]
    model = {"gamma": 0.02, "barriers": uniform(3, 7)}
    result = run(model, {"T0": 2, "stages": stages}, {"points": 11}, trajectories=200_000)
    marks = [result.mark_time.values[result.mark_stage == i] for i in range(2)]
    truth = oracles.through_ramps(system, 2, stages, marks)
    np.testing.assert_allclose(result.exact, truth, atol=1e-8)
    assert consistent(result.kmc, result.kmc_error, truth)
    static = oracles.through_ramps(oracles.tls(0, 5 + 2 * nodes, list(weights)), 2, stages, marks)
    assert not consistent(result.kmc, result.kmc_error, static)


def test_exponential_traps_age_as_the_logarithm():
    """The energy falls by T for each factor of e in time."""
    protocol = {"T0": "inf", "stages": [{"T": 0.5, "duration": 1e6}]}
    result = run(AGING, protocol, {"times": [1e4, 1e6]}, trajectories=5000)
    assert float(result.exact[1] - result.exact[0]) == pytest.approx(-0.5 * np.log(100), rel=0.01)
    assert consistent(result.kmc, result.kmc_error, result.exact.values)


@pytest.mark.parametrize("model", [TRAPS, AGING])
def test_traps_through_a_cycle(model):
    stages = [{"T": 0.4, "rate": 0.01}, {"T": 3, "rate": 0.01}]
    result = run(model, {"T0": 3, "stages": stages}, trajectories=10_000)
    assert float(result.exact[0]) == pytest.approx(-1 / 3 if model is TRAPS else -1.5, abs=1e-7)
    assert consistent(result.kmc, result.kmc_error, result.exact.values)
    assert not consistent(result.kmc, result.kmc_error, 1.05 * result.exact.values)


def test_simulation_alone_needs_no_quadrature(monkeypatch):
    monkeypatch.delattr("kmc.models.two_level.tls.DisorderedTLS._quadrature")
    found = analysis.summary(run(GLASS, BUILT_IN, theory=False, trajectories=50_000))["kmc"]
    assert found["resolved"]
    assert consistent(found["K_max"], found["K_max_error"], 0.2359591)
    assert consistent(found["t_w"], found["t_w_error"], 374.294514)


@pytest.mark.parametrize(("model", "protocol"), [(GLASS, BUILT_IN), (TRAPS, BUILT_IN)])
def test_a_density_is_stored_replayed_and_pickled(model, protocol):
    result = run(model, protocol, trajectories=2000)
    study = analysis.replay(analysis.load(analysis.save(result, "result.nc")))
    assert same_numbers(result, analysis.run(study))
    assert pickle.loads(pickle.dumps(study.model)).describe() == study.model.describe()


def test_the_classes_take_densities():
    hump = exact_hump(kmc.TLS(**GLASS), **BUILT_IN)
    assert hump.t_w == pytest.approx(374.294514, rel=1e-6)
    assert kmc.Trap(size=np.inf).equilibrium_energy(0.5) == pytest.approx(-2)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (['model.barriers={density="uniform", low=-1, high=7}'], "raise low"),
        (['model.epsilon={density="uniform", low=-0.5, high=1}'], "model.epsilon reaches negative"),
        (['model.barriers={density="gaussian", mean=1, width=1}'], "raise mean"),
        (['model.barriers={density="uniform", low=3, high=3}'], "no width"),
        (['model.barriers={density="uniform", mean=3, width=1}'], "low and high only"),
        (['model.barriers={density="cauchy"}'], "uniform"),
        (["model.kind=trap", "model.size=inf", "model.density=exponential"], "no equilibrium"),
    ],
)
def test_bad_densities_are_refused(kovacs, settings, words):
    outcome = kovacs("run", *(f"--set={setting}" for setting in settings))
    assert outcome.status == 2
    assert words in outcome.err


@pytest.mark.parametrize(
    ("model", "protocol", "warned"),
    [
        ({"kind": "trap"}, COLD, True),
        ({"kind": "trap"}, BUILT_IN, False),
        ({"kind": "ising", "size": 10}, {"T0": 2, "T1": 0.5, "T": 0.7}, True),
        ({"kind": "ising", "size": 1000}, {"T0": 2, "T1": 0.5, "T": 0.7}, False),
        ({"kind": "east", "size": 6}, {"T0": 2, "T1": 0.4, "T": 0.5}, True),
    ],
)
def test_a_model_that_is_too_small_is_warned_of(model, protocol, warned):
    warnings = analysis.summary(run(model, protocol))["warnings"]
    assert any("raise model.size" in warning for warning in warnings) == warned
