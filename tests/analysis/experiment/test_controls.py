"""A key of the model as the control. The tabulated values come from brute force."""

from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump, linear_hump
from tests.analysis.test_cli import sets
from tests.helpers import RUNS, consistent, same_numbers

GAP = {"control": "epsilon", "observable": "excited", "T": 1.2, "X0": 0.5, "X1": 2, "X": 1}
FIELD = {"control": "field", "observable": "magnetisation", "T": 3, "X0": 0.5, "X1": -1, "X": 0}
SQUARE = kmc.Ising(size=3, dimension=2)

# t_w, s_k and K_max
IN_THE_GAP = 13.365371, 19.662203, 0.25721023
IN_THE_FIELD = 3.2484030, 2.7188163, 0.0018165113


def gap(changes=None, **ensemble):
    ensemble = {"trajectories": 20_000, "seed": 1} | ensemble
    return analysis.Study(protocol=GAP, ensemble=ensemble, output={"points": 12}).replace(
        changes or {}
    )


@pytest.mark.parametrize(
    ("model", "protocol", "solve", "expected"),
    [
        (kmc.TLS(), GAP, exact_hump, IN_THE_GAP),
        (kmc.TLS(), GAP, linear_hump, (8.3280928, 19.662203, 0.27715662)),
        (SQUARE, FIELD, exact_hump, IN_THE_FIELD),
        (SQUARE, FIELD, linear_hump, (4.6993727, 2.7466758, 0.0069827586)),
    ],
)
def test_the_tabulated_humps(model, protocol, solve, expected):
    hump = solve(model, **protocol)
    assert (hump.t_w, hump.s_k, hump.K_max) == pytest.approx(expected, rel=1e-6)


def test_a_ring_that_ends_without_a_field_has_no_hump():
    assert not exact_hump(kmc.Ising(size=6), **FIELD).K_max
    assert exact_hump(kmc.Ising(size=6), **FIELD | {"X": 0.2}).K_max


@pytest.mark.parametrize("estimator", ["direct", "reweighted", "conditional"])
def test_the_hump_in_the_gap_by_simulation(estimator):
    found = analysis.summary(analysis.run(gap(estimator=estimator, trajectories=200_000)))["kmc"]
    assert found["estimator"] == estimator
    assert consistent(found["K_max"], found["K_max_error"], IN_THE_GAP[2])
    assert not consistent(found["K_max"], found["K_max_error"], 1.25 * IN_THE_GAP[2])


def test_the_hump_in_the_gap_without_theory():
    found = analysis.summary(analysis.run(gap(theory=False, trajectories=100_000)))
    assert found["exact"] is None
    simulated = [found["kmc"][name] for name in ("t_w", "K_max")]
    errors = [found["kmc"][name] for name in ("t_w_error", "K_max_error")]
    assert consistent(simulated, errors, IN_THE_GAP[::2])
    assert not consistent(simulated[0], errors[0], 8.3280928)


@pytest.mark.parametrize("kernel", ["rejection_free", "multispin"])
def test_the_tabulated_history(kernel):
    stages = [(2, 0, 3), (2, 0.3, 5), (3, 0.3, 2), (3, 0, 2)]
    energies = [-1.5014783, -1.7591682, -1.4018008, -1.2317410]
    magnetisations = [0, 0.10227961, 0.14329689, 0.11670105]
    study = analysis.Study(
        model=SQUARE,
        protocol={"control": "field", "T0": 4, "X0": 0}
        | {"stages": [dict(zip(("T", "X", "duration"), each, strict=True)) for each in stages]},
        ensemble={"trajectories": 32_768, "seed": 1, "kernel": kernel},
        output={"times": [3, 8, 10, 12], "observables": ["magnetisation"]},
    )
    result = analysis.run(study).squeeze("observable")
    assert result.exact.values == pytest.approx(energies, rel=1e-6)
    assert result.observable_exact.values == pytest.approx(magnetisations, abs=1e-8)
    assert consistent(result.kmc, result.kmc_error, energies)
    assert consistent(result.observable_kmc, result.observable_kmc_error, magnetisations)
    without_the_field = np.add(energies, np.multiply(magnetisations, [0, 0.3, 0.3, 0]))
    assert not consistent(result.kmc, result.kmc_error, without_the_field)


class Growing(kmc.Settings, kmc.Chain):
    reach: float = 2.5

    @property
    def level_energies(self):
        return np.zeros(int(self.reach))

    def transitions(self, T):
        return np.ones((int(self.reach),) * 2) - np.eye(int(self.reach))


def test_a_key_of_ones_own_that_changes_the_states_is_refused():
    protocol = {"control": "reach", "T": 1, "X0": 2.5, "stages": [{"X": 3.5, "duration": 1}]}
    with pytest.raises(kmc.InputError, match=r"changes the set of states.* Keep the same states"):
        analysis.run(analysis.Study(model=Growing(), protocol=protocol))


@pytest.mark.parametrize(
    ("file", "setting", "cause", "remedy"),
    [
        ("gap", "protocol.control=epsilo", "is no key", "did you mean epsilon"),
        ("hysteresis", "protocol.control=size", "a whole number", "use one of alpha, field"),
        ("remanence", "protocol.control=negative_fraction", "the set of states", "use one of"),
        ("gap", "protocol.control=barriers", "not one number", "use one of epsilon"),
        ("gap", "protocol.X0=1e101", "X0 = 1e+101 is not allowed", "at most 1e+100"),
        ("gap", "protocol.observable=energy", "changes the energy", 'observable = "excited"'),
        ("gap", "protocol.control=alpha", "is the same at protocol.X0", "use protocol.stages"),
        ("gap", "protocol.T1=0.7", "cannot go with X0", "Give T0, T1 and T; or control"),
        ("tls", "protocol.X0=2", "cannot go with X0", "Give T0, T1 and T; or control"),
    ],
)
def test_refusals(kovacs, file, setting, cause, remedy):
    refused = kovacs("run", RUNS / f"{file}.toml", *sets(setting), "--out", "a")
    assert (refused.status, cause in refused.err, remedy in refused.err) == (2, True, True)
    assert not Path("a/result.nc").exists()


def test_a_control_that_changes_the_energies_needs_an_observable(kovacs):
    text = (RUNS / "gap.toml").read_text("utf-8")
    Path("a.toml").write_text(text.replace('observable = "excited"', ""), "utf-8")
    refused = kovacs("run", "a.toml")
    assert (refused.status, "needs a protocol.observable" in refused.err) == (2, True)


def test_a_control_takes_the_unit_of_its_key():
    k_B = 8.617333262e-5  # eV/K
    in_units = {"units.energy": "eV", "protocol.T": 1.2 / k_B}
    found = analysis.summary(analysis.run(gap(in_units, trajectories=0)))
    assert found["exact"]["K_max"] == pytest.approx(IN_THE_GAP[2], rel=1e-6)
    assert (found["control"], found["units"]["control"]) == ("epsilon", "eV")


@pytest.mark.usefixtures("no_figures")
def test_resuming_and_merging():
    analysis.run(gap(estimator="direct", trajectories=8192), out="a")
    resumed = analysis.run(gap(estimator="direct", trajectories=16_384), out="a", resume=True)
    assert same_numbers(resumed, analysis.run(gap(estimator="direct", trajectories=16_384)))

    other = analysis.run(gap(estimator="direct", trajectories=16_384, seed=2))
    np.testing.assert_allclose(analysis.merge([resumed, other]).kmc, (resumed.kmc + other.kmc) / 2)
    with pytest.raises(kmc.InputError, match=r"protocol\.X1"):
        analysis.merge([resumed, analysis.run(gap({"protocol.X1": 3}, estimator="direct", seed=3))])


@pytest.mark.usefixtures("no_figures")
def test_a_sweep_of_the_controls_values():
    result = analysis.sweep(gap({"sweep.protocol.X1": [2, 3]}, trajectories=0))
    first, second = result.t_w.sel(by="exact").values
    assert first == pytest.approx(IN_THE_GAP[0], rel=1e-6)
    assert second == pytest.approx(exact_hump(kmc.TLS(), **GAP | {"X1": 3}).t_w)


@pytest.mark.long
def test_a_ramp_is_drawn_against_the_control():
    stages = [{"X": -1, "rate": 1}, {"T": 3, "rate": 1}]
    study = analysis.Study(
        model=kmc.Ising(size=4),
        protocol={"control": "field", "T": 2, "X0": 1, "stages": stages},
        ensemble={"trajectories": 0},
        output={"observables": ["magnetisation"], "points": 8},
    )
    result = analysis.run(study, out="a")
    np.testing.assert_allclose(result.X, np.maximum(1 - result.t, -1), atol=1e-12)
    np.testing.assert_allclose(result.temperature, np.maximum(result.t, 2), atol=1e-12)
    assert Path("a/against-X.png").exists()
    assert "field" in Path("a/report.html").read_text("utf-8")
