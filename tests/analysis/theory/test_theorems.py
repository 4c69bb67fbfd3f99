"""The paper's theory, on random networks and on the two-level system."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson

import analysis
import kmc
from analysis.theory import TwoLevelTheory, correlation, exact_hump, linear_hump, modes, response
from tests import oracles
from tests.helpers import BUILT_IN, consistent, linear_error

T = 1.0


@st.composite
def networks(draw):
    """A connected network with detailed balance, and its oracle."""
    source, size = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(3, 9))
    energies, weights = source.uniform(0, 3, size), source.integers(1, 4, size)
    pairs = [(i, source.integers(i)) for i in range(1, size)] + [(0, size - 1)]
    saddles = source.uniform(3, 6, size)
    edges = [(a, b, saddle, 1) for (a, b), saddle in zip(pairs, saddles, strict=True)]
    return (
        kmc.Network.from_saddles(energies, pairs, saddles, degeneracies=weights),
        oracles.saddle_network(energies, edges, weights),
    )


def jumps(x, size):
    return {"T0": T + (1 - x) * size, "T1": T - x * size, "T": T}


@given(networks(), st.floats(0.02, 0.98))
@pytest.mark.long
def test_linear_hump_is_bounded_by_phi_and_has_one_maximum(pair, x):
    phi, hump = modes(pair[0], T), linear_hump(pair[0], **jumps(x, 0.01))
    s = hump.s_k * np.geomspace(1e-3, 10, 300)
    K = hump(s)
    assert phi.phi(hump.t_w) == pytest.approx(x)
    np.testing.assert_allclose(K, phi.hump(s, hump.t_w), atol=1e-9)
    assert (K > 0).all()
    assert (phi.phi(s + hump.t_w) >= K).all()
    assert np.count_nonzero(np.diff(np.sign(np.diff(K)))) == 1


@given(networks(), st.floats(0.1, 0.9))
def test_exact_tends_to_linear_at_first_order(pair, x):
    small, smaller = (
        linear_error(exact_hump(pair[0], **jumps(x, size)), linear_hump(pair[0], **jumps(x, size)))
        for size in (1e-4, 1e-5)
    )
    assert small / smaller == pytest.approx(10, rel=0.05)


@given(networks())
def test_modes_give_the_energy_autocorrelation(pair):
    model, oracle = pair
    phi, t, p = modes(model, T), np.array([0, 0.5, 5, 50]), oracle.equilibrium(T)
    centred = oracle.energies - p @ oracle.energies
    truth = np.array([centred @ oracle.propagator(T, time) @ (p * centred) for time in t])
    np.testing.assert_allclose(correlation(model, T, t), truth, atol=1e-12)
    np.testing.assert_allclose(phi.phi(t) * model.energy_variance(T), truth, atol=1e-10)
    assert (phi.weights > 0).all()

    h = 1e-4
    before, now, after = (phi.phi(2 + step) for step in (-h, 0, h))
    assert phi.D1(2) == pytest.approx((before - after) / (2 * h) / now, rel=1e-5)
    assert phi.D2(2) == pytest.approx(
        (before - 2 * now + after) * 2 / h / (before - after), rel=1e-2
    )
    assert (np.diff(phi.D1(t)) < 0).all()
    assert (np.diff(phi.D2(t)) < 0).all()


@given(networks())
def test_limiting_forms_of_the_hump(pair):
    phi = modes(pair[0], T)
    slowest, gap = phi.rates[0], phi.rates[1] - phi.rates[0]
    s = np.array([0.3, 1, 3]) / phi.rates[1]
    np.testing.assert_allclose(phi.short_wait_hump(s), phi.hump(s, 1e-5 / phi.rates[-1]), rtol=1e-3)
    long = max(12 / slowest, 25 / gap)
    if slowest * long < 600:
        np.testing.assert_allclose(phi.long_wait_hump(s, long), phi.hump(s, long), rtol=1e-3)
        np.testing.assert_allclose(phi.long_time_hump(long, s[0]), phi.hump(long, s[0]), rtol=1e-3)


@pytest.mark.parametrize("start", [None, [1, 0, 0, 0]], ids=["in equilibrium", "out of it"])
def test_response_integrates_to_the_effect_of_a_small_step(start):
    model, oracle, A = kmc.TLS(alpha=5, gamma=0.1), oracles.tls(0.1, alpha=5), [0, 1, 4, 9]
    p = oracle.equilibrium(T) if start is None else oracle.propagator(T, 2) @ start
    warmer, cooler = (A @ oracle.propagator(T + step, 3) @ p for step in (1e-5, -1e-5))
    kicks = np.linspace(2, 5, 21)
    values = [response(model, T, 5 - age, A=A, start=start, age=age) for age in kicks]
    assert simpson(values, x=kicks) == pytest.approx((warmer - cooler) / 2e-5, rel=1e-5)


@pytest.mark.parametrize("gamma", [0, 1e-3, 0.1])
def test_two_level_formulas(gamma):
    theory, oracle = TwoLevelTheory(kmc.TLS(gamma=gamma), 1.2), oracles.tls(gamma)
    vectors = theory.eigenvectors
    for rate, vector in zip(theory.eigenvalues, vectors, strict=True):
        np.testing.assert_allclose(
            oracle.propagator(1.2, 7) @ vector, np.exp(-7 * rate) * vector, atol=1e-13
        )
    np.testing.assert_allclose(vectors / oracle.equilibrium(1.2) @ vectors.T, np.eye(3), atol=1e-13)

    t_w, s_k, K_max = oracles.precise_tls(gamma, **BUILT_IN)["linear"]
    assert (theory.s_k, theory.K_max(t_w)) == pytest.approx((s_k, K_max), rel=1e-10)
    np.testing.assert_allclose(theory.K0(9) * theory.K1([1, 50]), theory.modes.hump([1, 50], 9))
    assert theory.K0(0) == pytest.approx(theory.K0(1e-8))


@pytest.mark.parametrize(("gamma", "limit"), [(100, "fast_limit"), (1e-8, "static_limit")])
def test_two_level_limits(gamma, limit):
    theory = TwoLevelTheory(kmc.TLS(gamma=gamma), 1.2)
    np.testing.assert_allclose(getattr(theory, limit).rates, theory.modes.rates, rtol=1e-3)
    np.testing.assert_allclose(getattr(theory, limit).weights, theory.modes.weights, rtol=1e-3)


def test_without_detailed_balance():
    pairs = [(0, 1), (1, 2), (2, 0)]
    cycle = kmc.Network.from_activations([0, 1, 2], pairs, [1, 0.7, 0])
    assert np.iscomplexobj(modes(cycle, T).rates)
    tiny = jumps(0.5, 1e-5)
    assert linear_error(exact_hump(cycle, **tiny), linear_hump(cycle, **tiny)) < 1e-3

    ensemble = {"trajectories": 1e6, "seed": 1, "estimator": "reweighted"}
    result = analysis.run(
        analysis.Study(model=cycle, protocol=BUILT_IN, ensemble=ensemble, output={"points": 8})
    )
    assert consistent(result.kmc, result.kmc_error, result.exact)
    assert not consistent(result.kmc, result.kmc_error, 0)
    assert any("no longer hold" in warning for warning in analysis.summary(result)["warnings"])
