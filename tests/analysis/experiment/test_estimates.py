"""Do the error bars, the intervals and the verdicts mean what they say?"""

import numpy as np
import pytest
from scipy import stats

import analysis
import kmc
from analysis.experiment.statistics.reading import weighted_chi_square_tail
from analysis.theory import exact_hump, solution
from kmc.sampling.driver import Goal
from kmc.sampling.trial import ESTIMATORS
from tests import oracles
from tests.helpers import (
    BUILT_IN,
    PAPER,
    RUNS,
    consistent,
    energies_of,
    make_job,
    plan_and_task,
    seeded_readings,
)

SEEDS = range(200)


def run(model, protocol, output=None, **ensemble):
    study = analysis.Study(
        model=model, protocol=protocol, ensemble={"seed": 1} | ensemble, output=output
    )
    return analysis.run(study)


def readings(plan, task, estimator, goal, block_size):
    return seeded_readings(plan, task, estimator, goal, block_size, SEEDS)


@pytest.mark.parametrize(
    ("protocol", "gamma", "estimator", "count"),
    [
        (BUILT_IN, 0.01, "direct", 12_000_000),
        (BUILT_IN, 0.01, "reweighted", 2_000_000),
        (PAPER, 1e-4, "reweighted", 1_000_000),
        (PAPER, 1e-4, "conditional", 200_000),
    ],
)
@pytest.mark.mostly_long(every=4)
def test_rates_that_are_two_percent_off_are_rejected(protocol, gamma, estimator, count):
    t_w, s_k, _ = oracles.precise_tls(gamma, **protocol)["exact"]
    stages, marks = [(protocol["T1"], t_w), (protocol["T"], 4 * s_k)], [[t_w], [s_k, 4 * s_k]]
    job = make_job(kmc.TLS(gamma=gamma), stages, marks, T0=protocol["T0"], estimator=estimator)
    mean, error = energies_of(job, count)
    right, wrong = (oracles.tls(gamma * off, alpha=off) for off in (1, 1.02))
    assert consistent(mean, error, right.mean_energy(protocol["T0"], stages, marks))
    assert not consistent(mean, error, wrong.mean_energy(protocol["T0"], stages, marks))


@pytest.mark.parametrize(
    ("model", "protocol", "count"),
    [
        (kmc.TLS(barriers=[3, 9], weights=[1, 1e-3], gamma=1e-4), BUILT_IN, 20_000),
    ],
    ids=["rare barrier"],
)
def test_the_interval_of_s_k_covers_where_it_is_hard(model, protocol, count):
    plan, task = plan_and_task(model, protocol, {"points": 2, "s_max": 250})
    humps = [
        reading.measured() for reading in readings(plan, task, "conditional", Goal(count), count)
    ]
    low, high = np.transpose([hump.s_k_interval for hump in humps if hump.s_k_interval])
    s_k = exact_hump(model, **protocol).s_k
    assert len(low) > 100
    assert np.mean((low <= s_k) & (s_k <= high)) >= 0.95
    assert np.mean(low <= s_k / 3) < 0.05


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.mostly_long(every=2)
def test_the_verdict_tests_t_w(estimator, monkeypatch):
    def verdict():
        result = run(kmc.TLS(), BUILT_IN, trajectories=400_000, estimator=estimator)
        return analysis.summary(result)["kmc"]["agreement"]["exact"]

    assert verdict()["p_value"] > 1e-3
    real = solution._first_crossing
    monkeypatch.setattr(solution, "_first_crossing", lambda *given: (1.2 * real(*given)[0], ()))
    assert verdict()["p_value"] < 1e-5


def test_a_default_run_leaves_a_faint_tail_to_the_theory():
    model = kmc.Network.from_saddles([0, 0.5, 1, 16], [(0, 1), (1, 2), (2, 3)], [1, 2.5, 38])
    result = run(model, BUILT_IN, trajectories=200_000)
    assert result.s[-1] > 1e8
    assert np.isfinite(result.exact).all()
    assert 30 < result.s[np.isfinite(result.kmc)][-1] < 1000
    assert consistent(result.K_max.sel(by="kmc"), result.K_max_error, 0.11418)
    assert not consistent(result.K_max.sel(by="kmc"), result.K_max_error, 0.08)


def test_the_papers_own_hump_is_resolved():
    found = analysis.summary(analysis.run(analysis.Study.load(RUNS / "paper-hump.toml")))["kmc"]
    assert (found["estimator"], found["stopped_by"], found["resolved"]) == (
        "conditional",
        "target_error",
        True,
    )
    assert found["K_max_error"] <= 0.05 * found["K_max"]
    assert found["K_max_error"] * found["trajectories"] ** 0.5 <= 6e-4
    assert consistent(found["K_max"], found["K_max_error"], 6.385176471e-6)
    assert not consistent(found["K_max"], found["K_max_error"], 0)


def test_the_papers_protocol_at_a_temperature_of_0_1():
    result = run(kmc.TLS(gamma=0.1), {"T0": 0.1001, "T1": 0.0999, "T": 0.1}, target_error=0.01)
    assert result.K_max_error <= 0.01 * result.K_max.sel(by="kmc")
    assert consistent(result.K_max.sel(by="kmc") * 1e26, result.K_max_error * 1e26, 5.269076513)
    assert not consistent(result.K_max.sel(by="kmc") * 1e26, result.K_max_error * 1e26, 5.6)


@pytest.mark.parametrize("barriers", [[1, 5], [0, 2, 3, 9]])
@pytest.mark.parametrize("gamma", [0.3, 3])
@pytest.mark.mostly_long(every=2)
def test_leaps_follow_the_master_equation(barriers, gamma):
    """Just long enough to leap over, where the shares of a span still scatter widely."""
    weights, span = [0.03, 1, 2, 1][: len(barriers)], 3.0 * len(barriers) / gamma
    stages, marks = [(0.7, 2 * span), (1.2, 2 * span)], [[1.9 * span, 2 * span], [span, 2 * span]]
    model = kmc.TLS(gamma=gamma, barriers=barriers, weights=weights, alpha=gamma)
    mean, error = energies_of(make_job(model, stages, marks, T0=2, estimator="conditional"), 10**6)
    right, wrong = (oracles.tls(gamma * off, barriers, weights, gamma) for off in (1, 1.3))
    assert consistent(mean, error, right.mean_energy(2, stages, marks))
    assert not consistent(mean, error, wrong.mean_energy(2, stages, marks))


def test_conditional_hump_with_many_barriers():
    model = kmc.TLS(barriers=[2, 3.5, 5, 6.5, 8], weights=[1, 4, 6, 4, 1], gamma=0.002)
    result = run(
        model, BUILT_IN, {"times": [1, 20, 200]}, trajectories=3e6, estimator="conditional"
    )
    assert consistent(result.kmc, result.kmc_error, result.exact)
    assert not consistent(result.kmc, result.kmc_error, 1.01 * result.exact)


def test_reweighted_noise_does_not_grow_as_the_jumps_shrink():
    errors = [
        float(
            run(
                kmc.TLS(),
                {"T0": 1.2 * (1 + j), "T1": 1.2 * (1 - j), "T": 1.2},
                trajectories=20_000,
                estimator="reweighted",
            ).K_max_error
        )
        for j in (1e-2, 1e-4, 1e-6)
    ]
    assert max(errors) < 1.2 * min(errors)


def test_a_hump_in_the_noise_is_not_called_resolved():
    found = analysis.summary(run(kmc.TLS(gamma=0.1), PAPER, trajectories=5000, estimator="direct"))
    simulated = found["kmc"]
    assert (simulated["resolved"], simulated["s_k"]) == (False, None)
    assert simulated["agreement"]["exact"]["verdict"] != "agrees"
    assert simulated["trajectories_needed"] == pytest.approx((1510 / 6.385e-7) ** 2, rel=0.2)
    assert any("trajectories would measure it" in warning for warning in found["warnings"])


def test_zero_variance_does_not_stop_a_run():
    """So cold that no trajectory is ever excited."""
    protocol = {"T0": 0.05, "T1": 0.04, "T": 0.045}
    model = kmc.TLS(v_minus=0, v_plus=0.1, gamma=0)
    found = analysis.summary(
        run(model, protocol, estimator="direct", target_error=0.5, trajectories=50_000)
    )
    assert (found["kmc"]["stopped_by"], found["kmc"]["resolved"]) == ("trajectories", False)
    assert found["kmc"]["K_max_error"] is None


@pytest.mark.parametrize(
    ("model", "protocol", "best"),
    [
        (kmc.TLS(), BUILT_IN, "conditional"),
        (kmc.TLS(), BUILT_IN | {"T0": 1.2 + 1e-14}, "reweighted"),  # too short a wait for twins
        (kmc.East(size=8), {"T0": 1.001, "T1": 0.999, "T": 1}, "reweighted"),
        (kmc.Ising(size=300), {"T0": 4, "T1": 1, "T": 1.5}, "direct"),
    ],
)
def test_auto_picks_the_best_estimator(model, protocol, best):
    assert run(model, protocol, trajectories=200).attrs["estimator"] == best


@pytest.mark.parametrize("terms", [1, 3, 40])
@pytest.mark.parametrize("p", [0.9, 0.5, 0.05, 1e-4])
def test_tail_probability(terms, p):
    tail = weighted_chi_square_tail(np.full(terms, 2.5), 2.5 * stats.chi2.isf(p, terms))
    assert tail == pytest.approx(p, rel=0.08)
