"""Cooling and heating at a rate: solved, simulated and shown."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

import analysis
import kmc
from analysis.theory.solvers import ramps
from tests import oracles
from tests.helpers import RUNS, consistent, same_numbers


def cycle(rate, hot=2.0, cold=0.3):
    return {"T0": hot, "stages": [{"T": cold, "rate": rate}, {"T": hot, "rate": rate}]}


def run(protocol, model=None, output=None, **ensemble):
    ensemble = {"trajectories": 0, "seed": 1} | ensemble
    return analysis.run(
        analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    )


def truth(system, protocol, result):
    stages = protocol["stages"]
    marks = [result.mark_time.values[result.mark_stage == i] for i in range(len(stages))]
    return oracles.through_ramps(system, protocol["T0"], stages, marks)


@pytest.mark.parametrize(
    ("rate", "energies", "top", "place"),
    [
        (1e-3, [0.30204771, 0.18635994, 0.28410558, 0.37690328], 0.28069, 0.875),
        (1e-4, [0.29614687, 0.11267774, 0.29450150, 0.37747925], 0.48596, 0.595),
    ],
)
@pytest.mark.mostly_long(every=2)
def test_the_reference_cycles(rate, energies, top, place):
    result = run(cycle(rate), trajectories=10_000)
    chosen = result.isel(t=[20, 40, 60, 80])
    np.testing.assert_allclose(chosen.temperature, [1.15, 0.3, 1.15, 2])
    np.testing.assert_allclose(chosen.exact, energies, atol=6e-9, rtol=0)
    assert consistent(chosen.kmc, chosen.kmc_error, energies)
    (overshoot,) = analysis.summary(result)["exact"]["overshoots"]
    assert overshoot["stage"] == 2
    assert overshoot["heat_capacity"] == pytest.approx(top, abs=6e-6)
    assert overshoot["T"] == pytest.approx(place, abs=1e-3)


def test_a_slow_ramp_follows_equilibrium():
    result = run(cycle(1e-13, cold=0.6))
    excited = expit(-1 / result.temperature.values)
    np.testing.assert_allclose(result.exact, excited, atol=1e-9)
    np.testing.assert_allclose(result.equilibrium, excited, atol=1e-14)
    capacity = excited * (1 - excited) / result.temperature.values**2
    np.testing.assert_allclose(result.heat_capacity_exact[1:], capacity[1:], rtol=1e-6)


def test_a_fast_ramp_is_a_jump():
    hold, output = {"T": 0.7, "duration": 100}, {"times": [1, 10, 99]}
    ramp = run(
        {"T0": 2, "stages": [{"T": 0.7, "rate": 1e12}, hold]}, None, output, trajectories=1e5
    )
    jump = oracles.tls().mean_energy(2, [(0.7, 100)], [output["times"]])
    np.testing.assert_allclose(ramp.exact, jump, atol=1e-11)
    assert consistent(ramp.kmc, ramp.kmc_error, jump)


BONDS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], [1.0, -0.4, 0.7, 1.3, 0.2]
TRAPS = [-2.0, -1.0, 0.3, -0.5]


def glauber(T):
    """Neither Arrhenius nor monotonic."""
    return np.array([[0, expit(-1 / T)], [expit(1 / T), 0]]) * (1.1 + np.sin(5 * T))


CASES = {
    "tls": (kmc.TLS(barriers=[0.5, 2, 3], gamma=0.05), oracles.tls(0.05, (0.5, 2, 3))),
    "traps": (kmc.Trap(energies=TRAPS), oracles.traps(TRAPS)),
    "function": (kmc.Network([0, 1], glauber), oracles.System([0, 1], glauber)),
    "east": (kmc.East(size=5), oracles.ring("east", 5)),
    "fa": (kmc.FredricksonAndersen(size=5), oracles.ring("fa", 5)),
    "ising": (kmc.Ising(size=6), oracles.ring("ising", 6)),
    "metropolis": (
        kmc.Ising(size=5, J=-0.7, rule="metropolis"),
        oracles.ising_graph(oracles.lattice_bonds(5, 1), [-0.7] * 5, "metropolis"),
    ),
    "bonds": (kmc.SpinGlass.from_bonds(*BONDS), oracles.ising_graph(*BONDS)),
}
# Few events fall in each window, so that any error in thinning would show.
MIXED = {
    "T0": 3.0,
    "stages": [{"T": 0.25, "rate": 0.4}, {"T": 0.6, "duration": 2}, {"T": 2.5, "rate": 0.2}],
}


@pytest.mark.parametrize(
    ("name", "kernel"),
    [(name, "rejection_free") for name in CASES]
    + [(name, "multispin") for name in ("east", "fa", "ising", "metropolis")],
)
@pytest.mark.mostly_long(every=12)
def test_every_kernel_follows_a_ramp(name, kernel):
    model, system = CASES[name]
    count = 2**20 if kernel == "multispin" else 2**16
    result = run(MIXED, model, {"points": 13}, trajectories=count, kernel=kernel)
    expected = truth(system, MIXED, result)
    np.testing.assert_allclose(result.exact, expected, atol=2e-8)
    assert consistent(result.kmc, result.kmc_error, expected)
    colder = MIXED | {"stages": [MIXED["stages"][0] | {"rate": 0.6}, *MIXED["stages"][1:]]}
    marks = [result.mark_time.values[result.mark_stage == i] for i in range(3)]
    marks[0] = marks[0] * 0.4 / 0.6
    wrong = oracles.through_ramps(system, colder["T0"], colder["stages"], marks)
    assert not consistent(result.kmc, result.kmc_error, wrong)

    inner = np.flatnonzero(np.isfinite(result.heat_capacity_kmc))
    assert list(inner) == [1, 2, 3, 9, 10, 11]
    T = result.temperature.values
    slopes = (expected[inner + 1] - expected[inner - 1]) / (T[inner + 1] - T[inner - 1])
    assert consistent(
        result.heat_capacity_kmc[inner], result.heat_capacity_kmc_error[inner], slopes
    )


@pytest.mark.long
def test_a_ramp_to_zero_and_back():
    protocol = cycle(0.05, cold=0)
    for name in ("tls", "east"):
        model, system = CASES[name]
        result = run(protocol, model, {"points": 9}, trajectories=50_000)
        np.testing.assert_allclose(result.exact, truth(system, protocol, result), atol=2e-8)
        assert consistent(result.kmc, result.kmc_error, result.exact.values)


@pytest.mark.long
def test_a_large_ring_in_closed_form_and_in_bundles():
    result = run(cycle(0.1, 3, 0.5), kmc.Ising(size=600), {"points": 9}, trajectories=16_384)
    assert analysis.summary(result)["kmc"]["kernel"] == "multispin"
    assert consistent(result.kmc, result.kmc_error, result.exact.values)
    assert not consistent(result.kmc, result.kmc_error, 1.01 * result.exact.values)


def test_a_ramp_after_a_named_start():
    protocol = {"start": "0", "stages": [{"T": 2, "duration": 1e3}, {"T": 0.3, "rate": 0.1}]}
    result = run(protocol, CASES["traps"][0], {"points": 9}, trajectories=2000)
    settled = {"T0": 2, "stages": protocol["stages"]}
    np.testing.assert_allclose(
        result.exact[4:], truth(CASES["traps"][1], settled, result)[4:], atol=1e-8
    )


def test_plain_paths_follow_a_ramp():
    model, system = CASES["east"]
    stages = [{"T": 0.3, "rate": 0.5}]
    paths = kmc.sample_paths(model, kmc.History(T0=3, stages=stages), count=300, seed=1)
    last = [np.append(path.start_energy, path.energies)[-1] for path in paths]
    mean, error = np.mean(last), np.std(last) / np.sqrt(len(last))
    assert consistent(mean, error, oracles.through_ramps(system, 3, stages, [[5.4]]))
    assert not consistent(mean, error, system.mean_energy(3, [(0.3, 5.4)], [[5.4]]))


@pytest.mark.long
def test_a_ramp_is_stored_resumed_and_drawn(kovacs):
    file, few = RUNS / "ramps.toml", "--set=ensemble.trajectories="
    assert "largest exact dE/dT" in kovacs("run", file, f"{few}2000", "--out", "a").out
    assert Path("a/history.png").exists()
    assert "heat_capacity_exact" in Path("a/curves.csv").read_text()
    study = analysis.replay(analysis.load("a")).replace({"ensemble.trajectories": 5000})
    assert kovacs("run", "--out", "a", "--resume", f"{few}5000").status == 0
    assert same_numbers(analysis.load("a"), analysis.run(study))
    energy, capacity = analysis.plot("a").axes
    assert "temperature" in energy.get_xlabel()
    assert "heat capacity" in capacity.get_ylabel()


@pytest.mark.parametrize(
    ("setting", "remedy"),
    [
        ("protocol.stages=[{T=0.3, rate=0}]", "give a duration in its place"),
        ("protocol.stages=[{T=0.3, rate=-1}]", "for cooling too"),
        ("protocol.stages=[{T=0.3, rate=1, duration=1}]", "either a duration or a rate"),
        ("protocol.stages=[{T=0.3}]", "either a duration or a rate"),
        ("protocol.stages=[{T=0.3, rate=1e-300}]", "raise its rate"),
        ("protocol.stages=[{T=inf, rate=1}]", "two finite ends"),
        ("protocol.T0=inf", "first jump with a stage"),
        ("protocol.start=ground-", "from no temperature"),
        ("ensemble.estimator=reweighted", "takes no ramps"),
    ],
)
def test_bad_ramps(kovacs, setting, remedy):
    found = kovacs("run", RUNS / "ramps.toml", "--set", setting)
    assert found.status == 2
    assert remedy in found.err


def test_a_history_catches_a_hump_long_before_its_end():
    hump = analysis.theory.exact_hump(kmc.TLS(), T0=2, T1=0.7, T=1.2)
    protocol = {"T0": 2, "stages": [{"T": 0.7, "duration": hump.t_w}, {"T": 1.2, "duration": 1e8}]}
    result = run(protocol)
    after = result.exact.values[result.mark_stage == 1]
    K = (after - expit(-1 / 1.2)) / (expit(-1 / 2) - expit(-1 / 1.2))
    assert K[0] < 0.2 * hump.K_max < 0.95 * hump.K_max < K.max()
    chosen = run(protocol, output={"s_min": 1e-3})
    assert [chosen.mark_time.values[chosen.mark_stage == k][1 - k] for k in (0, 1)] == [1e-3] * 2


def test_endless_traps_start_a_ramp_in_equilibrium():
    """Exponential traps have E = −T/(T − 1)."""
    model = kmc.Trap(size="inf", density="exponential")
    result = run({"T0": 3, "stages": [{"T": 0.5, "rate": 0.1}]}, model)
    assert result.exact[0] == pytest.approx(-1.5, rel=1e-6)
    assert analysis.summary(result)["exact"]["curve_error"] < 1e-4


def test_a_last_step_of_one_ulp():
    stages = [
        {"T": 89.00154273161726, "rate": 0.143124102500844},
        {"T": 99.22469291024898, "rate": 0.0003872769832375779},
    ]
    study = analysis.Study(
        model={"kind": "trap", "size": "inf", "density": "gaussian", "alpha": 1e-3},
        protocol={"T0": 228.51747458117947, "stages": stages},
        ensemble={"trajectories": 0},
        output={"points": 40},
        units={"energy": "kJ/mol"},
    )
    exact = analysis.run(study).exact
    assert np.isfinite(exact).all()
    assert exact[0] == pytest.approx(-1 / (8.314462618e-3 * 228.51747458117947), rel=1e-6)


def test_a_scipy_that_renames_radaus_parts_is_noticed(monkeypatch):
    class Renamed(ramps.Radau):
        def __init__(self, *given, **options):
            super().__init__(*given, **options)
            self._solve_lu = vars(self).pop("solve_lu")

    protocol = {"T0": 3, "stages": [{"T": 2, "rate": 0.1}]}
    model = kmc.Trap(size="inf", density="exponential")
    monkeypatch.setattr(ramps, "Radau", Renamed)
    with pytest.raises(kmc.InputError, match="has no 'solve_lu'"):
        run(protocol, model)
