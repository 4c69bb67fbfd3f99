"""Every run ends, and says how far its stationary states were tested."""

import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests.helpers import consistent


def summary_of(model, protocol, **ensemble):
    study = analysis.Study(model=model, protocol=protocol, ensemble={"seed": 1} | ensemble)
    return analysis.summary(analysis.run(study))


@pytest.mark.long
def test_a_curve_that_only_falls_ends_a_run_with_a_target():
    protocol = {"T0": math.inf, "T1": 3, "T": 3.5, "waiting_time": 0.5, "baseline": "wait"}
    found = summary_of(kmc.Ising(size=16, dimension=2), protocol, target_error=0.05)
    assert (found["kmc"]["stopped_by"], found["kmc"]["resolved"]) == ("no_hump", False)
    assert "sees no hump above" in " ".join(found["warnings"])


def test_so_does_a_single_rate_that_is_simulated_alone(monkeypatch):
    monkeypatch.setattr("analysis.experiment.run._PATIENT_SECONDS", 0.2)
    ensemble = {"target_error": 0.05, "theory": False, "estimator": "direct"}
    found = summary_of(kmc.Trap(energies=[0, -1]), {"T0": 2, "T1": 0.5, "T": 1}, **ensemble)
    assert (found["kmc"]["stopped_by"], found["kmc"]["resolved"]) == ("no_hump", False)


def test_a_cold_lattice_gives_its_exact_answer_at_once():
    found = summary_of(kmc.East(size=9), {"T0": 1, "T1": 0.085, "T": 0.1})
    assert found["kmc"] is None
    assert found["exact"]["K_max"] > 0
    assert "Nothing was simulated" in " ".join(found["warnings"])


class Sheet(kmc.Process):
    """Folds with rates over ten decades. Each yields once, so its rate ends."""

    load: float = 0.0

    @property
    def _rates(self):
        return np.geomspace(1e-6, 1e4, 40)

    def initial(self, rng):
        return np.zeros(40)

    def rate(self, state):
        return (self._rates * (state != self.load)).sum()

    def jump(self, state, rng):
        left = rng.random() * self.rate(state)
        for fold in range(39, -1, -1):
            left -= self._rates[fold] * (state[fold] != self.load)
            if left <= 0:
                state[fold] = self.load
                return

    def strain(self, state):
        return state.mean()


@pytest.mark.long
def test_a_rate_that_ends_is_costed_by_its_jumps():
    protocol = {"control": "load", "X0": 0, "X1": 2, "X": 1, "baseline": "wait"}
    found = summary_of(Sheet(), protocol | {"waiting_time": 100}, target_error=0.01)["kmc"]
    rates, s = Sheet()._rates[:, None], np.geomspace(10, 1000, 201)
    waited = 2 * -np.expm1(-100 * rates)
    hump = 1 - (1 + (waited - 1) * np.exp(-rates * s)).mean(axis=0) / waited.mean()
    assert "stationary_until" not in found
    assert found["s_k_interval"][0] / 1.1 < s[hump.argmax()] < 1.1 * found["s_k_interval"][1]
    assert consistent(found["K_max"], found["K_max_error"], hump.max())
    assert not consistent(found["K_max"], found["K_max_error"], 0.9 * hump.max())


def test_too_many_values_of_a_control_are_refused_before_any_is_built(monkeypatch):
    monkeypatch.setattr("kmc.sampling.walkers._MAX_TABLE_ROWS", 100)
    monkeypatch.setattr("kmc.core.protocol.Timeline.of_model", None)
    stages = [{"T": 1, "X": 1 + x, "duration": 1} for x in range(30)]
    with pytest.raises(kmc.InputError, match="30 values of epsilon"):
        summary_of(kmc.TLS(), {"control": "epsilon", "T0": 1, "X0": 1, "stages": stages})


def test_a_scheduler_on_another_python_is_sent_no_function():
    class Client:
        def get_versions(self):
            return {"scheduler": {"host": {"python": "3.2.1.final.0"}}, "workers": {}}

    ours = "{}.{}".format(*sys.version_info)
    with pytest.raises(kmc.InputError, match=rf"runs Python 3\.2\.1.*Python {ours}"):
        analysis.run(analysis.Study.load(), scheduler=Client())


def test_a_sweep_in_which_no_point_is_done_fails(kovacs, no_figures):
    Path("sweep.toml").write_text(
        '[protocol]\nT0 = 2\nT1 = 0.7\nT = 1.2\n[sweep]\n"protocol.T1" = [1.5, 1.6]'
    )
    done = kovacs("sweep", "sweep.toml", "--out", "a")
    assert (done.status, "no point of the sweep" in done.err) == (2, True)
    assert (analysis.load("a").status == "failed").all()


class Creep(kmc.Process):
    """A quick strain, and beside it a slow one that the first quantity does not show."""

    load: float = 1.0
    slow: float = 1e-7

    def initial(self, rng):
        return np.zeros(2)

    def rate(self, state):
        return 1.0

    def jump(self, state, rng):
        state[0] = self.load + 0.1 * rng.standard_normal()
        state[1] += self.slow * (self.load - state[1])

    def strain(self, state):
        return state[0]

    def creep(self, state):
        return state[1]


LOADED = {"control": "load", "X0": 1, "stages": [{"X": 2, "duration": 3}]}


def test_a_drift_in_any_recorded_quantity_is_refused(cheap_pilots):
    with pytest.raises(kmc.InputError, match="its creep still depends on its past"):
        summary_of(Creep(), LOADED, trajectories=100)


def test_a_settled_state_is_reported_with_the_time_of_its_test(cheap_pilots, no_figures):
    study = analysis.Study(model=Creep(slow=0.5), protocol=LOADED, ensemble={"trajectories": 100})
    result = analysis.run(study, out="a")
    until = analysis.summary(analysis.load("a"))["kmc"]["stationary_until"]
    assert until >= result.burn_in > 0
    assert re.search(
        rf"stationary up to t = .*{re.escape(f'{until:.2g}')}",
        Path("a/report.html").read_text("utf-8"),
    )
    swept = analysis.sweep(study.replace({"sweep.protocol.stages[1].X": [2]}))
    assert analysis.summary(swept)["stationary_until"] == until
    drawn = summary_of(kmc.TLS(), {"T0": 2, "T1": 0.7, "T": 1.2}, trajectories=100)
    assert drawn["kmc"].get("stationary_until") is None


def test_linear_response_with_the_wrong_wait_does_not_agree():
    model = {"barriers": {"density": "gaussian", "mean": 8, "width": 1.5}, "gamma": 0}
    model["epsilon"] = {"density": "uniform", "low": 0, "high": 3}
    found = summary_of(model, {"T0": 1.02, "T1": 0.98, "T": 1}, trajectories=20_000)
    assert found["exact"]["t_w"] > 1.1 * found["linear"]["t_w"]
    assert found["kmc"]["agreement"]["linear"]["verdict"] == "disagrees"
    close = summary_of(model, {"T0": 1.001, "T1": 0.999, "T": 1}, trajectories=20_000)
    assert close["kmc"]["agreement"]["linear"]["verdict"] == "agrees"


class Warming(kmc.Process):
    """A queue whose stationary count is Poisson's with the mean `arriving`, and relaxes as
    exp(−t)."""

    arriving: float = 1.0
    drawn: bool = True

    def initial(self, rng):
        return np.array([rng.poisson(self.arriving) * self.drawn])

    def rate(self, state):
        return self.arriving + state[0]

    def jump(self, state, rng):
        state[0] += 1 if rng.random() * self.rate(state) < self.arriving else -1

    def count(self, state):
        return state[0]


def from_a_stated_start(model, settling_time, **protocol):
    protocol |= {"control": "arriving", "X0": 8, "settling_time": settling_time}
    study = analysis.Study(
        model=model, protocol=protocol, ensemble={"trajectories": 4000, "seed": 1}
    )
    return analysis.run(study)


@pytest.mark.parametrize(("drawn", "settling_time"), [(True, 0), (False, 12)])
def test_a_stated_settling_time_replaces_the_search(drawn, settling_time, cheap_pilots):
    result = from_a_stated_start(
        Warming(drawn=drawn), settling_time, stages=[{"X": 2, "duration": 3}]
    )
    assert result.attrs.get("burn_in", 0) == settling_time
    assert analysis.summary(result)["kmc"]["stationary_until"] > 8
    assert consistent(result.kmc, result.kmc_error, 2 + 6 * np.exp(-result.t))
    assert not consistent(result.kmc, result.kmc_error, 2 + 5.5 * np.exp(-result.t))


def test_a_wait_from_a_start_that_is_drawn(cheap_pilots):
    found = analysis.summary(from_a_stated_start(Warming(), 0, X1=2, X=5))["kmc"]
    assert consistent(found["t_w"], found["t_w_error"], math.log(2))
    assert not consistent(found["t_w"], found["t_w_error"], 1.0)


@pytest.mark.parametrize("settling_time", [0, 1.5])
@pytest.mark.parametrize("protocol", [{"X1": 2, "X": 5}, {"stages": [{"X": 2, "duration": 3}]}])
def test_a_drift_after_the_stated_time_is_refused(settling_time, protocol, cheap_pilots):
    with pytest.raises(kmc.InputError, match=r"settling_time = .* is too short"):
        from_a_stated_start(Warming(drawn=False), settling_time, **protocol)


def test_a_settling_time_that_cannot_apply_is_named():
    protocol = {"T0": 3, "settling_time": 5, "stages": [{"T": 2, "duration": 1}]}
    with pytest.raises(kmc.InputError, match="initial of its own"):
        summary_of(kmc.SpinGlass(size=4), protocol)
    assert (
        "settling_time has no effect"
        in summary_of(kmc.TLS(), protocol, trajectories=99)["warnings"][0]
    )


class Lagging(Creep):
    """Its creep is too noisy for a short test to see that it has not settled."""

    def initial(self, rng):
        return np.array([0.0, 0.0, rng.standard_normal()])

    def creep(self, state):
        return state[1] + 3 * state[2]


def test_an_observables_error_allows_for_a_start_that_has_not_quite_settled(cheap_pilots):
    study = analysis.Study(
        model=Lagging(slow=0.03),
        protocol=LOADED,
        ensemble={"trajectories": 40_000, "seed": 1},
        output={"times": [0]},
    )
    result = analysis.run(study)
    creep, error = result.observable_kmc.item(), result.observable_kmc_error.item()
    assert consistent(creep, error, 1)
    assert not consistent(creep, 3 / 40_000**0.5, 1)


def test_merged_runs_keep_the_larger_error_of_their_starts(cheap_pilots):
    study = analysis.Study(
        model=Lagging(slow=0.03),
        protocol=LOADED,
        ensemble={"trajectories": 200},
        output={"times": [0]},
    )
    close, rough = (analysis.run(study.replace({"ensemble.seed": seed})) for seed in (1, 2))
    rough.attrs["observable_start_error"] = '{"creep": 7.0}'
    for runs in ([close, rough], [rough, close]):
        assert analysis.merge(runs).observable_kmc_error.item() == pytest.approx(7, rel=0.01)
