"""A user's own table of two-level defects."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit

import analysis
import kmc
from tests.helpers import BUILT_IN, RUNS, consistent, same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")


def random_defects(count):
    source = np.random.default_rng(count)
    gap = source.uniform(0, 2, count)
    return {
        "barrier": 2 + gap + np.linspace(0, 5, count),
        "gap": gap,
        "prefactor": source.lognormal(size=count),
        "weight": source.random(count),
        "volume": gap + source.normal(size=count),
    }


def by_hand(defects, T0, T1, T):
    """t_w, and the upper levels' chances at a time s."""
    gap, weight = defects["gap"], defects["weight"] / defects["weight"].sum()

    def relaxed(chances, T, time):
        rate = defects["prefactor"] * np.exp(-defects["barrier"] / T) * (1 + np.exp(-gap / T))
        return expit(-gap / T) + (chances - expit(-gap / T)) * np.exp(-rate * time)

    def K(chances):
        return weight * gap @ (chances - expit(-gap / T)) / height

    start, height = expit(-gap / T0), weight * gap @ (expit(-gap / T0) - expit(-gap / T))
    t_w = brentq(lambda t: K(relaxed(start, T1, t)), 0, 1e9, rtol=1e-14)
    return t_w, K, lambda s: relaxed(relaxed(start, T1, t_w), T, s), weight


def run(model, protocol=BUILT_IN, **ensemble):
    study = analysis.Study(model=model, protocol=protocol, ensemble={"seed": 1} | ensemble)
    return analysis.run(study)


@pytest.mark.parametrize(
    ("count", "estimator"),
    [(12, "direct"), (12, "reweighted"), (12, "conditional"), (20_000, "conditional")],
)
@pytest.mark.mostly_long(every=3)
def test_defects_are_solved_and_simulated(count, estimator):
    defects = random_defects(count)
    t_w, K, chances, weight = by_hand(defects, **BUILT_IN)
    result = run(kmc.TLS(defects=defects), trajectories=300_000, estimator=estimator)
    top = minimize_scalar(lambda x: -K(chances(np.exp(x))), (0, 3))
    found = analysis.summary(result)["exact"]
    assert (found["t_w"], found["K_max"]) == pytest.approx((t_w, -top.fun), rel=1e-9)

    states, sampled = np.array([chances(s) for s in result.s.values]), result.kmc_trusted.values
    truth, volume = np.array(list(map(K, states))), states @ (weight * defects["volume"])
    np.testing.assert_allclose(result.exact, truth, atol=1e-11)
    np.testing.assert_allclose(result.observable_exact[0], volume, atol=1e-11)
    simulated = result.kmc[sampled], result.kmc_error[sampled]
    assert consistent(*simulated, truth[sampled])
    assert not consistent(*simulated, 1.5 * truth[sampled])
    observed = result.observable_kmc[0, sampled], result.observable_kmc_error[0, sampled]
    assert consistent(*observed, volume[sampled])
    assert not consistent(*observed, 1.05 * volume[sampled])


def test_a_file_in_other_units_is_the_same_model():
    Path("wells.csv").write_text("Gap (meV);name;Barrier (eV);weight\n30;a;0,7;\n45;b;0,8;3\n")
    tables = {"protocol": {"T0": 320, "T1": 280, "T": 300}, "units": {"energy": "eV"}}
    rows = [[0.7, 0.03, 1, 1], [0.8, 0.045, 1, 3]]
    from_file, from_rows = (
        analysis.run(
            analysis.Study(model={"defects": given}, ensemble={"trajectories": 0}, **tables)
        )
        for given in ("wells.csv", rows)
    )
    np.testing.assert_allclose(from_file.exact, from_rows.exact, rtol=1e-9, atol=1e-13)
    assert from_file.K_max.sel(by="exact") > 0.01
    assert "Ignored the column 'name'" in from_file.attrs["warnings"]


@pytest.mark.long
def test_defects_work_with_every_command(kovacs):
    file, few = RUNS / "defects.toml", ["--set=ensemble.target_error=0.05"]
    assert kovacs("run", file, *few, "--out", "a").status == 0
    assert kovacs("run", "--out", "a", "--resume", "--set=ensemble.target_error=0.005").status == 0
    assert same_numbers(analysis.load("a"), analysis.run(analysis.replay(analysis.load("a"))))
    assert kovacs("run", file, *few, "--set=ensemble.seed=2", "--out", "b").status == 0
    assert kovacs("merge", "a", "b", "--out", "c").status == 0
    assert kovacs("validity", file, "--points=3", "--json").json["max_jump"] > 0
    swept = kovacs("sweep", file, *few, "--set=sweep.protocol.T1=[270, 280]", "--out", "d")
    assert (swept.status, np.isfinite(analysis.load("d").K_max).all()) == (0, True)
    table = f"--set=model.defects={RUNS / 'defects.csv'}"
    assert kovacs("run", table, "--set=ensemble.trajectories=0").status == 2
    in_kelvin = [f"--set=protocol.{each}" for each in ("T0=320", "T1=280", "T=300")]
    theory = "--set=ensemble.trajectories=0", "--set=units.energy=eV"
    assert kovacs("run", table, *theory, *in_kelvin).status == 0
    model = analysis.Study.load(file).model
    assert pickle.loads(pickle.dumps(model)).fingerprint([]) == model.fingerprint([])


def test_an_edited_table_of_defects_is_not_resumed(kovacs):
    Path("wells.csv").write_text("barrier,gap\n3,1\n7,1\n")
    settings = "--set=model.defects=wells.csv", "--set=ensemble.trajectories=1000", "--out", "a"
    assert kovacs("run", *settings).status == 0
    Path("wells.csv").write_text("barrier,gap\n3,1\n6,1\n")
    assert kovacs("run", *settings, "--resume").status == 2


@pytest.mark.parametrize(
    ("text", "setting", "cause"),
    [
        ("barrier,gap\n3,1\n\n-2,1\n", "alpha=1", "line 4: barrier -2 is negative"),
        ("barrier,gap\n3,-1\n", "alpha=1", "line 2: gap -1 is negative"),
        ("barrier,gap,prefactor\n3,1,0\n", "alpha=1", "line 2: prefactor 0 should be positive"),
        ("barrier,gap\n3,x\n", "alpha=1", "line 2: gap 'x'"),
        ("barrier,asymmetry\n3,1\n", "alpha=1", "line 1"),
        ("barrier,gap,wieght\n3,1,1\n", "alpha=1", "misspelling of weight"),
        ("barrier,gap\n3,0\n", "alpha=1", "gap and weight are above 0"),
        ("barrier,gap\n" + "3,1\n" * 21, "alpha=1", "line 22: more than the limit of 20 rows"),
        ("barrier,gap\n" + "3,1\n" * 5000, "alpha=1", "line 22: more than the limit of 20 rows"),
        ("barrier,gap\n3,1\n", "gamma=0.1", "static; remove model.gamma"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_tables_get_their_line_and_cause(kovacs, monkeypatch, text, setting, cause):
    monkeypatch.setattr("analysis.inputs.files.MAX_DEFECTS", 20)
    Path("wells.csv").write_text(text)
    refused = kovacs("run", "--set=model.defects=wells.csv", f"--set=model.{setting}")
    assert (refused.status, refused.err.count("\n")) == (2, 1)
    assert cause in refused.err


@pytest.mark.parametrize(
    ("defects", "cause"),
    [
        ({"barrier": [3, np.nan], "gap": 1}, "index 1: barrier nan should be finite"),
        ({"barrier": [3, 4]}, "no column gap"),
        ({"barrier": [3, 4], "gap": [1, 2, 3]}, "of one length"),
        ({"barrier": np.ones(1_000_001), "gap": 1}, "limit of 1,000,000"),
    ],
)
def test_bad_arrays(defects, cause):
    with pytest.raises(kmc.InputError, match=cause):
        kmc.TLS(defects=defects)
