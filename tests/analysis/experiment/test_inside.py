"""The inside of a hump: bins, the energy's variance, and the entropies."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, rel_entr

import analysis
import kmc
from tests.helpers import BUILT_IN, consistent, same_numbers

UNIFORM = {"density": "uniform", "low": 3, "high": 7}
ALL = ["energy_variance", "relative_entropy", "entropy_production"]
BY_BARRIER = {"resolve": "barrier", "bins": [3, 4, 5, 6, 7]}
# For each gamma: s_k; and at s = 0 and s_k, the contributions and the two entropies.
REFERENCE = {
    0: (
        32.45288,
        [[-0.316290, -0.059427, 0.151248, 0.224469], [-0.025991, -0.012595, 0.095895, 0.182082]],
        [[1.018866e-2, 2.319154e-3], [1.147927e-3, 4.343004e-5]],
    ),
    0.01: (
        21.55378,
        [[-0.086907, 0.004380, 0.036897, 0.045630], [-0.007352, 0.004650, 0.020322, 0.028755]],
        [[6.773095e-4, 7.129186e-5], [1.238062e-4, 3.516433e-6]],
    ),
}


def study(model, output, protocol=BUILT_IN, **ensemble):
    ensemble = {"trajectories": 0, "seed": 1} | ensemble
    return analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)


def run(*given, **named):
    return analysis.run(study(*given, **named))


def agrees(result, name, truth=None):
    truth = result[f"{name}_exact"].values if truth is None else truth
    return consistent(result[f"{name}_kmc"].values, result[f"{name}_kmc_error"].values, truth)


@pytest.mark.parametrize("gamma", REFERENCE)
@pytest.mark.parametrize("estimator", ["conditional", "reweighted", "direct"])
@pytest.mark.mostly_long(every=3)
def test_the_reference_values(gamma, estimator):
    s_k, contributions, entropies = REFERENCE[gamma]
    output = BY_BARRIER | {"times": [0, s_k], "observables": ALL}
    model = {"gamma": gamma, "barriers": UNIFORM}
    result = run(model, output, trajectories=400_000, estimator=estimator)
    np.testing.assert_allclose(result.contribution_exact.T, contributions, atol=1e-6)
    np.testing.assert_allclose(result.observable_exact[1:], entropies, rtol=2e-6)
    np.testing.assert_allclose(result.population_exact, 0.25)
    assert result.observable_kmc[1:].isnull().all()
    assert agrees(result, "contribution", np.transpose(contributions))
    assert not agrees(result, "contribution", np.transpose(contributions)[::-1])
    assert agrees(result, "population", 0.25)
    assert not agrees(result, "population", 0.26)
    for by in ("exact", "kmc"):
        np.testing.assert_allclose(result[f"contribution_{by}"].sum("bin"), result[by], atol=1e-9)


def test_a_number_of_bins_covers_the_density_at_t_w_and_at_the_peak():
    result = run({"gamma": 0, "barriers": UNIFORM}, {"resolve": "Barrier", "bins": 4})
    assert result.bin_edges.values.tolist() == [3, 4, 5, 6, 7]
    assert {0, result.s_k.sel(by="exact").item()} <= set(result.s.values)


def test_what_lies_beyond_the_edges_has_bins_of_its_own():
    barriers = stats.norm(5, 0.5)
    result = run({"gamma": 0, "barriers": barriers}, {"resolve": "barrier", "bins": [4, 5]})
    assert result.bin_edges.values.tolist() == [-np.inf, 4, 5, np.inf]
    shares = np.diff(barriers.cdf(result.bin_edges))
    np.testing.assert_allclose(result.population_exact.isel(s=9), shares, rtol=1e-7)


def test_the_entropy_production_is_how_fast_the_relative_entropy_falls():
    times = np.linspace(1, 1.02, 3)
    model = {"kind": "east", "size": 6}
    result = run(model, {"times": times, "observables": ALL}, {"T0": 2, "T1": 0.4, "T": 0.7})
    _, entropy, production = result.observable_exact.values
    assert production[1] == pytest.approx((entropy[0] - entropy[2]) / 0.02, rel=1e-4)


def test_a_driven_cycle_produces_entropy_for_ever():
    cycle = np.roll(np.eye(3), 1, axis=1)
    model = kmc.Network([0, 1, 2], lambda T: 2 * cycle + cycle.T)
    protocol = {"start": "0", "stages": [{"T": 1, "duration": 50}]}
    _, entropy, production = run(model, {"observables": ALL}, protocol).observable_exact.values
    assert (entropy[0], production[0]) == (pytest.approx(np.log(3)), np.inf)
    assert (entropy[-1], production[-1]) == pytest.approx((0, np.log(2)))


def test_traps_that_age_have_a_histogram_and_no_relative_entropy():
    model = {"kind": "trap", "density": "exponential"}
    protocol = {"T0": "inf", "stages": [{"T": 0.5, "duration": 100}]}
    output = {"resolve": "energy", "bins": [-6, -3, -1, 0], "observables": ALL, "times": [0, 100]}
    result = run(model, output, protocol, trajectories=20_000)
    shares = np.diff(np.exp(result.bin_edges))
    np.testing.assert_allclose(result.population_exact[:, 0], shares, atol=1e-7)
    assert agrees(result, "population")
    assert not agrees(result, "population", shares[:, None])
    assert result.observable_exact.sel(observable="energy_variance")[0] == pytest.approx(1)
    assert result.observable_exact.sel(observable="relative_entropy").isnull().all()


def test_removed_states_are_shared_among_the_bins():
    model = {"kind": "trap", "size": 30}
    output = {"resolve": "energy", "bins": 3, "observables": ALL[:1], "points": 8}
    protocol = {"T0": 1, "T1": 0.3, "T": 0.4}
    result = run(model, output, protocol, trajectories=20_000, kernel="coarse_grained")
    assert all(agrees(result, name) for name in ("population", "contribution", "observable"))
    assert not agrees(result, "contribution", 2 * result.contribution_exact.values)


class Walk(kmc.Process):
    """Its place at the time t is Poisson's, with that mean."""

    def initial(self, rng):
        return np.zeros(1)

    def rate(self, state):
        return 1.0

    def jump(self, state, rng):
        state[0] += 1

    def place(self, state):
        return state[0]


def test_a_process_has_a_histogram_and_a_variance():
    output = {"resolve": "place", "bins": 5, "observables": ALL, "times": [20, 30]}
    protocol = {"start": "initial", "stages": [{"duration": 30}]}
    result = run(Walk(), output, protocol, trajectories=20_000)
    edges = result.bin_edges.values[:, None] - 1e-6
    edges[np.isfinite(edges[:, 0]).nonzero()[0][-1]] += 2e-6  # the last edge closes its bin
    shares = np.diff(stats.poisson([20, 30]).cdf(edges), axis=0)
    assert agrees(result, "population", shares)
    assert not agrees(result, "population", shares[:, ::-1])
    variance = result.sel(observable="energy_variance")
    assert agrees(variance, "observable", [20, 30])
    # That of a Gaussian's variance, though the mean is far from where the walk began.
    expected = np.array([20, 30]) * (2 / 20_000) ** 0.5
    np.testing.assert_allclose(variance.observable_kmc_error, expected, rtol=0.1)
    assert "There is no relative_entropy" in str(analysis.summary(result)["warnings"])


@pytest.mark.long
def test_bins_are_stored_resumed_merged_and_drawn(tmp_path):
    output = BY_BARRIER | {"observables": ALL, "points": 12}
    first = study({"barriers": UNIFORM}, output, trajectories=100_000)
    analysis.run(first.replace({"ensemble.trajectories": 30_000}), out="a")
    resumed, whole = analysis.run(first, out="a", resume=True), analysis.run(first)
    assert same_numbers(resumed, whole)
    assert analysis.load("a").contribution_kmc.equals(whole.contribution_kmc)
    assert same_numbers(analysis.run(analysis.replay(whole)), whole)
    assert {"inside.png", "bins.csv"} <= {file.name for file in (tmp_path / "a").iterdir()}
    other = analysis.run(first.replace({"ensemble.seed": 2}))
    merged = analysis.merge([whole, other])
    np.testing.assert_allclose(
        merged.contribution_kmc, (whole.contribution_kmc + other.contribution_kmc) / 2, atol=1e-12
    )


@pytest.mark.parametrize(
    ("model", "output", "words"),
    [
        ({}, {"bins": 3}, "needs output.resolve"),
        ({}, {"resolve": "barrier", "bins": [3, 3]}, "rising edges"),
        ({}, {"resolve": "barrier", "bins": 1000}, "up to 64"),
        ({}, {"resolve": "volume"}, "no quantity named 'volume'"),
        ({}, {"observables": ["relative_entrpy"]}, "did you mean relative_entropy"),
        ({"kind": "ising", "size": 4}, {"resolve": "barrier"}, "needs two-level systems"),
        ({"kind": "ising", "size": 4}, {"resolve": "autocorrelation"}, "not one number"),
    ],
)
def test_bad_bins_are_refused(model, output, words):
    with pytest.raises(analysis.InputError, match=words):
        run(model, output)


@pytest.mark.parametrize("estimator", ["conditional", "reweighted", "direct"])
def test_bins_in_a_hump_of_the_gap(estimator):
    protocol = {"control": "epsilon", "observable": "excited", "T": 1.2, "X": 0.5, "jump": 1}
    output = BY_BARRIER | {"observables": ALL[1:], "points": 6}
    model = {"barriers": UNIFORM}
    result = run(model, output, protocol, trajectories=100_000, estimator=estimator)
    np.testing.assert_allclose(result.contribution_exact.sum("bin"), result.exact, atol=1e-9)
    assert agrees(result, "contribution")
    assert not agrees(result, "contribution", result.contribution_exact.values[::-1])


@pytest.mark.parametrize("barriers", [[1, 2], {"density": "uniform", "low": 1, "high": 2}])
def test_the_inside_of_a_ramp_of_the_gap(barriers):
    """So quick a ramp leaves the state as it was, however the levels move."""
    protocol = {"control": "epsilon", "T": 1, "X0": 1, "stages": [{"X": -1, "rate": 1e8}]}
    output = {"resolve": "energy", "bins": [-2, -1e-3, 1e-3, 2], "observables": ALL, "points": 6}
    result = run({"barriers": barriers}, output, protocol, trajectories=20_000)
    was, settled = expit(-1), expit(-result.X.values)
    variance, entropy, _ = result.observable_exact.values
    np.testing.assert_allclose(variance, result.X**2 * was * (1 - was), atol=1e-7)
    truth = rel_entr(was, settled) + rel_entr(1 - was, 1 - settled)
    np.testing.assert_allclose(entropy, truth, atol=1e-7)
    np.testing.assert_allclose(result.population_exact[:, -1], [was, 1 - was, 0], atol=1e-7)
    assert agrees(result, "population")
    assert agrees(result.sel(observable=ALL[0]), "observable")


def test_a_bin_that_no_sample_has_met_has_an_error():
    output = {"resolve": "barrier", "bins": [2, 5, 14, 20], "times": [0, 90, 1e4]}
    result = run({"gamma": 0, "barriers": stats.lognorm(0.3, scale=5)}, output, trajectories=300)
    assert (abs(result.population_kmc[-1]) < 1e-12).all()
    assert agrees(result, "population")
    assert agrees(result, "contribution")
    assert not agrees(result, "contribution", 0)


def test_a_barrier_that_switches_between_two_values_is_in_its_own_bin():
    """From under the low barrier, the share under the high one is (1 − exp(−2γt))/2."""
    times = np.array([0, 10, 50, 200])
    study = analysis.Study(
        protocol={"start": "ground-", "stages": [{"T": 0.6, "duration": 200}]},
        ensemble={"trajectories": 20_000, "seed": 1, "estimator": "direct"},
        output={"resolve": "barrier", "bins": [2, 5, 8], "times": times.tolist()},
    )
    high = analysis.run(study).isel(bin=1)
    truth = (1 - np.exp(-0.02 * times)) / 2
    assert consistent(high.population_kmc, high.population_kmc_error, truth)
    assert not consistent(high.population_kmc, high.population_kmc_error, 1.1 * truth)
