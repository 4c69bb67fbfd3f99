"""Runs of chains whose rates span many decades."""

import json
import math
import re

import numpy as np
import pytest

import analysis
import kmc
from analysis.experiment import kernel_choice
from analysis.experiment.resolution import Bias
from kmc.core import graph_transformation
from kmc.sampling.estimator import Resolution
from kmc.sampling.trial import Aim, choose
from tests.combinations import lumped
from tests.helpers import PAPER, consistent, plan_and_task, same_numbers

COLD = {"T0": 1.0, "T1": 0.06, "T": 0.09}
WARM = {"T0": 4.0, "T1": 1.0, "T": 2.0}
RAMP = {"T0": 1.0, "stages": [{"T": 0.2, "rate": 1e-15}]}


def basins(size=12, links=2):
    """A ring with chords, and barriers from 0 to 4."""
    source, index = np.random.default_rng(5), np.arange(size)
    chords = source.integers(size, size=((links - 1) * size // 2, 2))
    pairs, energies = np.vstack([np.c_[index, np.roll(index, 1)], chords]), source.random(size)
    tops = energies[pairs].max(axis=1) + source.uniform(0, 2 * links, len(pairs))
    return kmc.Network.from_saddles(energies, pairs, tops, observables={"index": index})


def stiff_study(protocol=COLD, **ensemble):
    return analysis.Study(model=basins(), protocol=protocol, ensemble={"seed": 1} | ensemble)


def resolution_of(result):
    return Resolution(**json.loads(result.attrs["resolution"]))


def test_a_stiff_run_is_coarse_grained_and_says_so():
    result = analysis.run(stiff_study(target_error=0.03))
    found = analysis.summary(result)
    assert (found["kmc"]["kernel"], found["warnings"]) == ("coarse_grained", [])
    assert re.search("every jump would take .* not exact", " ".join(found["notes"]))
    assert found["kmc"]["K_max_error"] <= 0.03 * found["exact"]["K_max"]
    sampled = np.isfinite(result.kmc.values)
    curve, error = result.kmc[sampled], result.kmc_error[sampled]
    assert (error > 0).all()
    assert consistent(curve, error, result.exact[sampled])
    assert not consistent(curve, error, 1.2 * result.exact[sampled])
    index = result.sel(observable="index").isel(s=sampled)
    assert consistent(index.observable_kmc, index.observable_kmc_error, index.observable_exact)


@pytest.mark.parametrize(
    "asked",
    [{"theory": False, "trajectories": 2000}, {"target_error": 0.01, "kernel": "coarse_grained"}],
)
@pytest.mark.mostly_long(every=2)
def test_a_run_is_replayed(asked, cheap_pilots):
    model, protocol = kmc.TLS(v_minus=0, v_plus=30, gamma=1e-9), {"T0": 2, "T1": 0.3, "T": 1}
    ensemble = asked | {"seed": 1, "estimator": "direct"}
    result = analysis.run(analysis.Study(model=model, protocol=protocol, ensemble=ensemble))
    assert analysis.summary(result)["kmc"]["kernel"] == "coarse_grained"
    assert same_numbers(analysis.run(analysis.replay(result)), result)


@pytest.mark.long
def test_the_direct_quench_has_errors_where_one_state_is_left():
    result = analysis.run(stiff_study(theory=False, trajectories=500))
    assert np.ptp(result.quench_kmc[-2:].values) == 0
    assert (result.quench_kmc_error > 0).all()
    assert " ".join(analysis.summary(result)["notes"]).count("not exact") == 1


@pytest.mark.parametrize(("kernel", "is_noted"), [("auto", True), ("rejection_free", False)])
@pytest.mark.mostly_long(every=2)
def test_a_coarse_direct_quench_is_noted_in_a_run_that_follows_every_jump(
    kernel, is_noted, cheap_pilots
):
    cool = {"T0": 1.0, "T1": 0.2, "T": 0.3}
    result = analysis.run(stiff_study(cool, theory=False, trajectories=200, kernel=kernel))
    found = analysis.summary(result)
    assert found["kmc"]["kernel"] == "rejection_free"
    notes = found.get("notes", [])
    assert any(re.search("direct quench .* not exact", x) for x in notes) == is_noted


def test_a_wait_that_never_ends_is_refused():
    below_every_state = COLD | {"baseline": -5.0}
    with pytest.raises(kmc.InputError, match=r"never reaches protocol\.baseline"):
        analysis.run(stiff_study(below_every_state, theory=False, trajectories=200))


def test_a_mild_run_follows_every_jump():
    result = analysis.run(stiff_study(WARM, target_error=0.05))
    assert analysis.summary(result)["kmc"]["kernel"] == "rejection_free"
    assert "resolution" not in result.attrs


def test_a_rough_resolution_is_refined_or_refused(monkeypatch):
    """Without the test of the resolution, the same run is wrong."""
    study = stiff_study(trajectories=100_000, kernel="coarse_grained")
    monkeypatch.setattr(kernel_choice, "_first_resolution", lambda sampling: Resolution(2.0))
    refined = analysis.run(study).dropna("s", subset=["kmc"])
    assert resolution_of(refined).tolerance < 0.1
    assert consistent(refined.kmc, refined.kmc_error, refined.exact)

    monkeypatch.setattr(kernel_choice, "_FINEST", 2.0)
    with pytest.raises(kmc.InputError, match="cannot vouch for its result"):
        analysis.run(study)

    monkeypatch.setattr(kernel_choice, "_DOUBTFUL", math.inf)
    rough = analysis.run(study).dropna("s", subset=["kmc"])
    assert resolution_of(rough).tolerance == 2
    assert not consistent(rough.kmc, refined.kmc_error, rough.exact)
    assert rough.kmc_error.max() > 2 * refined.kmc_error.max()
    assert "allows for the bias" in " ".join(analysis.summary(rough)["warnings"])


@pytest.mark.parametrize("counts", [[96, 20, 4], [960, 200, 40]])
def test_a_hub_with_many_like_exits(counts):
    known = lumped.hubs(counts, [0, -1, -2])
    found, error = known.simulated(kernel="auto")
    assert consistent(found, error, known.energies)
    assert not consistent(found, error, known.energies + 0.04)


def test_the_hump_of_a_hub():
    model = lumped.hubs([960, 200, 40], [0, -1, -2]).model
    ensemble = {"theory": False, "target_error": 0.05, "seed": 1}
    protocol = {"T0": 2, "T1": 0.3, "T": 0.5}
    result = analysis.run(analysis.Study(model=model, protocol=protocol, ensemble=ensemble))
    found = analysis.summary(result)["kmc"]
    values, errors = [found["K_max"], found["t_w"]], [found["K_max_error"], found["t_w_error"]]
    assert consistent(values, errors, [0.1504, 1.92e6])
    assert not consistent(values, errors, [0.209, 1.92e6])


def test_a_one_way_cycle_keeps_its_phase():
    known = lumped.cycle(1000, turns=10)
    assert known.energies[0] == pytest.approx(0.821, abs=5e-4)
    found, error = known.simulated(trajectories=4000)
    assert consistent(found, error, known.energies)
    assert not consistent(found, error, 0.9 * known.energies)


def test_noise_at_many_marks_is_no_reason_to_refine():
    noise, apart = np.ones((1, 1000)), np.abs(np.random.default_rng(1).normal(size=(1, 1000)))
    assert apart.max() > 3
    assert Bias(apart, noise, None).clear() == 0
    assert Bias(apart, noise, None).clear([apart.argmax()]) == apart.max()
    assert Bias(apart + 2, noise, None).clear() == apart.max() + 2


def test_threads_resuming_and_merging(no_figures):
    first = analysis.run(stiff_study(trajectories=3000), out="a", threads=1)
    assert same_numbers(first, analysis.run(stiff_study(trajectories=3000), threads=2))
    longer = analysis.run(stiff_study(trajectories=6000), out="a", resume=True)
    assert analysis.summary(longer)["kmc"]["trajectories"] == 6000
    assert np.array_equal(longer.mark_bias, first.mark_bias)
    assert analysis.summary(longer)["notes"] == analysis.summary(first)["notes"]

    other = analysis.run(stiff_study(trajectories=20_000, seed=2))
    for runs in ([first, other], [other, first]):
        merged = analysis.merge(runs)
        assert np.array_equal(merged.mark_bias, np.maximum(first.mark_bias, other.mark_bias))
        assert (merged.K_max_error > merged.mark_bias[0, merged.peak_mark] / merged.scale).all()


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"protocol": RAMP}, "takes no ramps"),
        ({"model": kmc.East(size=8)}, "lists its states"),
        ({"ensemble": {"estimator": "conditional"}}, "only the reweighted or the direct"),
    ],
)
def test_what_the_kernel_cannot_do(tables, cause):
    tables = {"model": basins(), "protocol": COLD, "ensemble": {}} | tables
    tables["ensemble"]["kernel"] = "coarse_grained"
    with pytest.raises(kmc.InputError, match=cause):
        analysis.run(analysis.Study(**tables))


def test_a_target_out_of_reach_is_refused_before_the_resolution_is_tested():
    with pytest.raises(kmc.InputError, match="would take about"):
        analysis.run(stiff_study(target_error=1e-6, kernel="coarse_grained"))


def test_a_cheaper_sample_does_not_make_up_for_a_noisier_one(monkeypatch):
    """Only the conditional estimator resolves so slight a hump, whatever its samples cost."""
    monkeypatch.setattr("kmc.sampling.trial._STIFF", 0)
    monkeypatch.setattr("kmc.sampling.trial._WORTH_A_BIAS", 1e-3)
    plan, task = plan_and_task(kmc.TLS(gamma=0.1), PAPER)
    marks, aim = [plan.hump.peak_mark], Aim(1e-30, patience=0)
    assert choose(task, marks, aim=aim).estimator.name == "conditional"
    assert choose(task, marks, "direct", aim=aim).estimator.kernel == "coarse_grained"


@pytest.mark.long
def test_validity_is_not_simulated_with_a_bias():
    with pytest.raises(kmc.InputError, match="kovacs validity"):
        analysis.validity(stiff_study(theory=False, kernel="coarse_grained"))


def test_a_transformation_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(graph_transformation, "MAX_BYTES", 1000)
    with pytest.raises(kmc.InputError, match=r"would need over .* GiB"):
        analysis.run(stiff_study(trajectories=100, kernel="coarse_grained"))
    with pytest.raises(kmc.InputError, match=r"would take about .* would need over .* GiB"):
        analysis.run(stiff_study(target_error=0.001))


@pytest.mark.parametrize(
    ("protocol", "kernel", "why"),
    [(COLD | {"T1": 0.04}, "rejection_free", "events"), (RAMP, "auto", "takes no ramps")],
)
def test_what_is_solved_but_too_slow_gives_its_exact_answer(protocol, kernel, why):
    result = analysis.run(stiff_study(protocol, kernel=kernel))
    found = analysis.summary(result)
    assert found["kmc"] is None
    assert np.array_equal(result.exact, analysis.run(stiff_study(protocol, trajectories=0)).exact)
    assert re.search(f"Nothing was simulated.* would take about .*{why}", str(found["warnings"]))


@pytest.mark.parametrize("asked", [{"trajectories": 1e6}, {"target_error": 0.001}])
def test_a_refusal_quotes_the_exact_figures(asked):
    exact = analysis.summary(analysis.run(stiff_study(trajectories=0)))["exact"]
    with pytest.raises(kmc.InputError, match=r"would take about") as refusal:
        analysis.run(stiff_study(kernel="rejection_free", **asked))
    for name in ("t_w", "s_k", "K_max"):
        assert f"{name} = {exact[name]:.7g}" in str(refusal.value)


def test_a_refusal_in_mid_run_quotes_them_too(monkeypatch):
    monkeypatch.setattr("analysis.experiment.run.expected_samples", lambda *_: 16)
    with pytest.raises(kmc.InputError, match=r"would take about .* K_max = "):
        analysis.run(stiff_study(WARM, target_error=1e-8))
