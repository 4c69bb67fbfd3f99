"""Humps from a baseline, and in another quantity than the energy."""

import csv
from math import inf
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import linear_hump
from tests.helpers import BUILT_IN, RUNS, consistent

pytestmark = pytest.mark.usefixtures("no_figures")
TRAPS = {"kind": "trap", "size": inf, "density": "exponential"}
AGING = {"T0": inf, "T1": 0.5, "T": 0.7}
BASELINE, S_K, HEIGHT, K_MAX = -3.8044235, 55.52564, 0.12295775, 0.04384422
CONTACTS = {"t_w": 4.8679812, "s_k": 1.3908745, "K_max": 0.053534166}


def run(model, protocol, out=None, **ensemble):
    study = analysis.Study(model=model, protocol=protocol, ensemble={"seed": 1} | ensemble)
    return analysis.summary(analysis.run(study, out=out))


def agrees(found, name, truth, wrong=1.5):
    value, error = found[name], found[f"{name}_error"]
    return consistent(value, error, truth) and not consistent(value, error, wrong * truth)


@pytest.mark.parametrize("theory", [True, False])
@pytest.mark.parametrize("how", [{"waiting_time": 1000, "baseline": "wait"}], ids=["wait"])
@pytest.mark.mostly_long(every=2)
def test_aging_traps(how, theory):
    found = run(TRAPS, AGING | how, "a", trajectories=60_000, theory=theory)
    if theory:
        figures = [found["exact"][name] for name in ("t_w", "baseline", "s_k", "height", "K_max")]
        np.testing.assert_allclose(figures, [1000, BASELINE, S_K, HEIGHT, K_MAX], rtol=1e-6)
        assert found["kmc"]["agreement"]["exact"]["p_value"] > 1e-3
    elif "waiting_time" not in how:
        assert agrees(found["kmc"], "t_w", 1000)
    kmc, (low, high) = found["kmc"], found["kmc"]["s_k_interval"]
    assert (kmc["resolved"], low < S_K < high) == (True, True)
    assert agrees(kmc, "K_max", K_MAX)
    assert agrees(kmc, "height", HEIGHT)
    assert kmc["baseline"] == pytest.approx(BASELINE, abs=0.03)
    assert [each for each in found["warnings"] if "linear" in each] == []
    rows = list(csv.DictReader(Path("a/curves.csv").read_text("utf-8-sig").splitlines()))
    K, height = ([float(row[name] or "nan") for row in rows] for name in ("kmc", "kmc_height"))
    np.testing.assert_allclose(height, np.multiply(K, kmc["height"] / kmc["K_max"]), rtol=1e-9)


@pytest.mark.parametrize("theory", [True, False])
@pytest.mark.mostly_long(every=2)
def test_a_hump_in_a_column_of_a_network(theory):
    changes = {"protocol.observable": "Contacts", "ensemble.target_error": 0.08}
    result = analysis.run(
        analysis.Study.load(RUNS / "network.toml", changes | {"ensemble.theory": theory})
    )
    found = analysis.summary(result)
    if theory:
        assert {name: found["exact"][name] for name in CONTACTS} == pytest.approx(CONTACTS, 1e-6)
    else:
        assert agrees(found["kmc"], "t_w", CONTACTS["t_w"])
        assert agrees(found["linear"], "t_w", 3.7476203, 1.2)
    assert agrees(found["kmc"], "K_max", CONTACTS["K_max"])
    assert list(result.observable.values) == ["energy"]


def test_linear_response_in_an_observable_comes_from_its_correlation_with_the_energy():
    model = analysis.Study.load(RUNS / "network.toml").model
    hump, s = linear_hump(model, **BUILT_IN, observable="contacts"), np.array([0.3, 2, 9])
    phi = analysis.theory.correlation(model, 1.2, [0, hump.t_w, *s, *(s + hump.t_w)], A="contacts")
    _, x, early, late = np.split(phi / phi[0], [1, 2, 5])
    assert x == pytest.approx(0.5 / 1.3)
    np.testing.assert_allclose(hump(s), (late - x * early) / (1 - x), rtol=1e-7)


@pytest.mark.parametrize("theory", [True])
def test_a_curve_that_only_rises_has_no_hump(theory):
    protocol = BUILT_IN | {"waiting_time": 1e3, "baseline": "wait"}
    found = run({"v_plus": 3}, protocol, trajectories=3000, theory=theory)
    assert not found["kmc"]["resolved"]
    assert not theory or (found["exact"]["s_k"], found["exact"]["K_max"]) == (None, 0)


GLASS = ["model.kind=spin_glass", "model.size=4", "protocol.T0=inf"]
ENDLESS = ["model.kind=trap", "model.size=inf", "model.density=exponential", "protocol.T0=inf"]


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (["protocol.baseline=0.01"], "never reaches protocol.baseline; give one nearer"),
        (["protocol.baseline=0.01", "ensemble.theory=false"], "it stalls near 0.1"),
        ([*GLASS, "protocol.baseline=-3"], "it stalls near -1."),
        ([*ENDLESS, "protocol.T=0.8", "protocol.baseline=-900", "ensemble.theory=false"], "stalls"),
        ([*ENDLESS, "protocol.T=0.8"], "measure the hump from a protocol.baseline"),
        ([*GLASS, "protocol.baseline=0"], "K* has no scale"),
        (["protocol.baseline=wait"], "add a protocol.waiting_time"),
        (["protocol.baseline=0.3", "protocol.waiting_time=1"], "would both end the wait"),
        (["protocol.baseline=true"], 'a number, "wait" or "equilibrium"'),
        (["protocol.baseline=nan"], 'a number, "wait" or "equilibrium"'),
        (["protocol.observable=volume"], "no quantity named 'volume'; use one of energy"),
        ([*GLASS, "output.observables=magnetism"], "did you mean magnetisation?"),
        ([*GLASS, "protocol.observable=autocorrelation"], "list it in output.observables"),
        ([*GLASS, "protocol.observable=length"], "not one number for each state"),
        (["model.kind=ising", "protocol.observable=magnetisation"], "K* has no scale"),
        (["model.kind=east", "output.observables=length"], 'record "correlation" instead'),
        (["output.snapshots=[0]"], "this is none"),
        (
            ["model.kind=east", "model.size=1e6", f"output.snapshots={list(range(9))}"],
            "8 snapshots",
        ),
        (["model.kind=east", f"output.snapshots={list(range(17))}"], "at most 16"),
        (["model.kind=east", "output.snapshots=[1e15]"], "list earlier times"),
    ],
)
@pytest.mark.mostly_long(every=4)
def test_refusals_name_a_remedy(kovacs, settings, said, cheap_pilots):
    refused = kovacs("run", *(f"--set={setting}" for setting in settings))
    assert (refused.status, said in refused.err) == (2, True), refused.err


def test_the_default_baseline_can_be_spelled_out():
    spelled = analysis.Study(
        protocol=BUILT_IN | {"baseline": "Equilibrium", "observable": "energy"}
    )
    assert spelled.settings() == analysis.Study(protocol=BUILT_IN).settings()
    with pytest.raises(kmc.InputError, match="linear response is about equilibrium"):
        analysis.validity(analysis.Study(protocol=BUILT_IN | {"baseline": 0.3}))
