"""Continuous disorder: quadrature against references and oracles, and simulation against both."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import expit
from scipy.stats import lognorm, norm, rv_histogram, truncnorm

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
        (TRAPS, COLD, (14533.2873, 1651.9804, 0.138417261), {"kind": "trap", "seed": 0}),
        (GLASS, BUILT_IN, (374.294514, 33.62263, 0.2359591), {"gamma": 0}),
    ],
)
@pytest.mark.mostly_long(every=2)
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
@pytest.mark.mostly_long(every=2)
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
@pytest.mark.mostly_long(every=2)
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
        (['model.barriers={density="gaussian", mean=1, width=-1}'], "does not allow"),
        (['model.barriers={density="gaussian", mean=-99, width=1}'], "no weight left"),
        (['model.barriers={density="uniform", low=7, high=3}'], "above high"),
        (['model.barriers={density="uniform", mean=3, width=1}'], "give it low and high"),
        (['model.barriers={density="lognorm", scale=5}'], "give it s"),
        (['model.barriers={density="lognorm", s="wide"}'], "should be a number"),
        (['model.barriers={density="lognormal"}'], "did you mean lognorm"),
        (['model.barriers={density="poisson", mu=3}'], "a continuous one"),
        (['model.epsilon={density="cauchy"}'], "model.epsilon has too heavy a tail"),
        (["model.size=0"], "model.size"),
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
        ({"kind": "trap", "seed": 0}, COLD, True),
        ({"kind": "trap"}, COLD, False),
        ({"kind": "trap", "size": 200}, BUILT_IN, False),
        ({"kind": "ising", "size": 10}, {"T0": 2, "T1": 0.5, "T": 0.7}, True),
        ({"kind": "ising", "size": 1000}, {"T0": 2, "T1": 0.5, "T": 0.7}, False),
        ({"kind": "east", "size": 6}, {"T0": 2, "T1": 0.4, "T": 0.5}, True),
    ],
)
@pytest.mark.mostly_long(every=2)
def test_a_model_that_is_too_small_is_warned_of(model, protocol, warned):
    warnings = analysis.summary(run(model, protocol))["warnings"]
    assert any("raise model.size" in warning for warning in warnings) == warned


def gaussian(mean, width, **cuts):
    return {"density": "gaussian", "mean": mean, "width": width, **cuts}


WIDE = {"T0": 1.5, "T1": 0.7, "T": 1}


@pytest.mark.parametrize(
    ("barriers", "epsilon", "gamma", "reference"),
    [
        (gaussian(8, 1.5), uniform(0, 3), 0, (81566.92, 2152.072, 0.2099698)),
        (lognorm(0.3, scale=5), 1, 0, (583.9157, 91.80767, 0.2540512)),
        ({"density": "expon", "loc": 3, "scale": 2}, 1, 0, (274.8978, 68.72633, 0.2635653)),
        (gaussian(4, 3, low=0, high=10), 1, 0, (171.3205, 32.70070, 0.3464142)),
        (uniform(3, 7), norm(), 0, (683.9197, 85.51183, 0.2243495)),
        (uniform(3, 7), gaussian(0.5, 1), 0.01, (324.7409, 41.07419, 0.02974325)),
    ],
)
@pytest.mark.mostly_long(every=2)
def test_any_disorder(barriers, epsilon, gamma, reference):
    result = run({"barriers": barriers, "epsilon": epsilon, "gamma": gamma}, WIDE, trajectories=1e5)
    found = analysis.summary(result)
    assert [found["exact"][name] for name in ("t_w", "s_k", "K_max")] == pytest.approx(
        reference, rel=1e-6
    )
    assert found["exact"]["relative_error"] < 1e-7
    simulated = found["kmc"]["K_max"], found["kmc"]["K_max_error"]
    assert consistent(*simulated, reference[2])
    assert not consistent(*simulated, found["linear"]["K_max"])
    assert analysis.replay(result).model == kmc.TLS(barriers=barriers, epsilon=epsilon, gamma=gamma)


def test_a_density_without_a_width_is_one_value():
    narrow = kmc.TLS(barriers=uniform(3, 7), epsilon=gaussian(1, 0), gamma=0)
    assert exact_hump(narrow, **BUILT_IN).K_max == pytest.approx(0.2393921, rel=1e-6)
    assert exact_hump(kmc.TLS(barriers=uniform(5, 5)), **BUILT_IN).K_max == 0


def test_a_distribution_that_no_run_file_could_hold_is_refused():
    with pytest.raises(analysis.InputError, match=r"that scipy\.stats names"):
        kmc.TLS(barriers=rv_histogram(([1, 2], [3, 4, 5]))())


def test_the_sign_of_a_gap_leaves_the_hump_as_it_is():
    below, above = (exact_hump(kmc.TLS(epsilon=gap), **BUILT_IN) for gap in (-1, 1))
    assert (below.t_w, below.K_max) == pytest.approx((above.t_w, above.K_max), rel=1e-12)


@pytest.mark.parametrize("barriers", [[1, 2], uniform(1, 2)])
@pytest.mark.mostly_long(every=2)
def test_a_ramp_takes_the_gap_through_zero(barriers):
    protocol = {"T": 0.5, "control": "epsilon", "X0": 1, "stages": [{"X": -1, "rate": 0.05}]}
    output = {"points": 9, "observables": ["excited"]}
    result = run({"gamma": 0, "barriers": barriers}, protocol, output, trajectories=50_000)

    def excited(V):
        def flow(t, q):
            gap = 1 - 0.05 * t
            return np.exp(-2 * V) * (
                (1 - q) * np.exp(-2 * max(gap, 0)) - q * np.exp(2 * min(gap, 0))
            )

        return solve_ivp(flow, (0, 40), [expit(-2)], t_eval=result.t, rtol=1e-10, atol=1e-12).y[0]

    nodes, weights = np.polynomial.legendre.leggauss(8)
    heights = (barriers, [1, 1]) if isinstance(barriers, list) else (1.5 + nodes / 2, weights)
    truth = np.dot(heights[1], list(map(excited, heights[0]))) / 2
    np.testing.assert_allclose(result.observable_exact[0], truth, atol=1e-7)
    assert consistent(result.observable_kmc[0], result.observable_kmc_error[0], truth)
    assert not consistent(result.observable_kmc[0], result.observable_kmc_error[0], 1.05 * truth)


def test_a_trap_is_the_density_until_it_has_a_size_or_a_seed():
    density = analysis.Study(model={"kind": "trap"}, protocol=COLD)
    assert exact_hump(density.model, **COLD).t_w == pytest.approx(14533.2873, rel=1e-6)
    sample = density.replace({"model.seed": 0}).model
    assert sample == pickle.loads(pickle.dumps(sample)) == kmc.Trap(seed=0)
    assert exact_hump(sample, **COLD).t_w == pytest.approx(556, rel=1e-3)


def sweep_of_samples(seeds, others=None, **ensemble):
    model = {"gamma": 0, "barriers": gaussian(8, 1.5), "epsilon": uniform(0, 3), "size": 100}
    sweep = {"model.seed": {"from": 1, "to": seeds, "points": seeds}} | (others or {})
    ensemble, output = {"trajectories": 0, "seed": 1} | ensemble, {"points": 8}
    study = analysis.Study(
        model=model, protocol=WIDE, ensemble=ensemble, output=output, sweep=sweep
    )
    return analysis.sweep(study)


@pytest.mark.long
def test_samples_scatter_around_their_density():
    result = sweep_of_samples(40, {"model.size": [100, 1000]}).sel(by="exact")
    assert result.K_max_mean.dims == ("model.size",)
    np.testing.assert_allclose(result.t_w_spread, result.t_w.std("model.seed", ddof=1))
    assert consistent(result.K_max_mean[1], result.K_max_mean_error[1], 0.2099698)
    spreads = np.array([0.018, 0.0055])  # of many samples; that of 40 is known to 11%
    assert consistent(result.K_max_spread, 0.11 * spreads, spreads)
    assert not consistent(result.K_max_spread, 0.11 * spreads, spreads[::-1])
    result = sweep_of_samples(3)
    assert analysis.plot(result).axes[0].get_ylabel() == "samples"
    assert analysis.summary(result)["averages"][0]["samples"] == 3


def test_the_thermal_error_is_no_part_of_the_spread():
    result = sweep_of_samples(60, trajectories=200, estimator="conditional")
    exact, kmc = (result.sel(by=by) for by in ("exact", "kmc"))
    assert exact.K_max_thermal_error == 0
    whole = float(kmc.K_max.var(ddof=1))
    assert float(kmc.K_max_spread**2 + kmc.K_max_thermal_error**2) == pytest.approx(whole)
    error = (2 * (whole**2 - float(exact.K_max_spread) ** 4) / 59) ** 0.5
    assert consistent(float(kmc.K_max_spread) ** 2, error, float(exact.K_max_spread) ** 2)


@pytest.mark.parametrize(
    "model",
    [
        {"gamma": 0.05, "barriers": uniform(0, 2), "epsilon": gaussian(0.5, 1)},
        {"defects": {"barrier": [0, 1], "gap": [2, 0.5], "prefactor": [1, 3]}},
        TRAPS,
    ],
)
def test_paths_follow_densities_and_defects(model):
    stages = [{"T": 0.6, "duration": 3}]
    result = run(model, {"T0": 5, "stages": stages}, {"times": [0, 3]})
    model = analysis.Study(model=model, protocol=BUILT_IN).model
    paths = kmc.sample_paths(model, kmc.History(T0=5, stages=stages), count=2000, seed=1)
    ends = [np.append(path.start_energy, path.energies)[-1] for path in paths]
    mean, error = np.mean(ends), np.std(ends) / len(ends) ** 0.5
    assert consistent(mean, error, float(result.exact[1]))
    assert not consistent(mean, error, float(result.exact[0]))
    path = max(paths, key=lambda path: len(path.times))
    energies = path.states if model.kind == "trap" else path.states[:, 0] * path.states[:, 2]
    np.testing.assert_array_equal(path.energies, energies)


def test_a_jump_sets_both_temperatures_and_sweeps_on_a_logarithmic_axis():
    sweep, ensemble = {"protocol.jump": [0.02, 0.05, 0.1]}, {"trajectories": 0}
    study = analysis.Study(protocol=BUILT_IN, ensemble=ensemble, sweep=sweep)
    result = analysis.sweep(study)
    right = exact_hump(kmc.TLS(), T0=1.2 * 1.05, T1=1.2 * 0.95, T=1.2).K_max
    assert result.K_max.sel(by="exact")[1] == pytest.approx(right)
    assert analysis.plot(result).axes[0].get_xscale() == "log"
    by_gap = {"T": 1, "control": "epsilon", "X": 1, "jump": 0.5, "observable": "excited"}
    assert analysis.Study(protocol=by_gap).jumps.values == (1.5, 0.5, 1)
    for protocol in (BUILT_IN | {"jump": 0.1}, {"T": 1, "jump": 0}, {"T": 1, "jump": 2}):
        with pytest.raises(analysis.InputError, match=r"protocol\.jump"):
            analysis.Study(protocol=protocol)
