"""Processes, and rules with a start or a hard core: in random combinations, and where an answer is
known."""

import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.special import i0, i1, lambertw

import analysis
from tests.analysis.experiment.test_processes import FILLING, study
from tests.combinations import starts
from tests.combinations.cases import HISTORIES
from tests.combinations.checks import Verdict, check
from tests.helpers import BUILT_IN, RUNS, consistent, counts, same_numbers
from tests.kmc.models.test_faulty_processes import FOUND_BY_RUNNING, require_one_short_error
from tests.oracles import precise_tls
from tests.processes import Decay, RandomBonds, TwoLevels, example
from tests.surveys.test_combinations import coverage, features_in, survey

FEATURES = {*starts.KINDS, *HISTORIES, "T = 0", "T = inf", "named start", "measures", "units"}
FEATURES |= {"baseline of a wait", "another quantity"}
UNSOLVED = {"process", "drawn starts", "drawn starts and a hard core"}


@counts(50, 120)
def test_starts_and_hard_cores_with_theory(count):
    assert FEATURES - features_in(survey(range(count), False, starts.judge)) == UNSOLVED


def survey_of_simulation(seeds):
    verdicts = survey(seeds, True, starts.judge)
    print(covered := coverage(verdicts))
    assert (FEATURES | {"rejection_free", "multispin"}) - features_in(verdicts) == set()
    for name in ("kmc", "observable"):
        assert 0.91 <= covered[name][0] <= 0.99, name
    share, cases = covered["kmc t_w"]
    assert share >= 0.95 - 3 * (0.95 * 0.05 / cases) ** 0.5


def test_processes_and_starts_with_simulation():
    survey_of_simulation(range(100))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_processes_and_starts():
    survey(range(120, 1200), False, starts.judge)
    survey_of_simulation(range(100, 700))


@pytest.mark.parametrize(
    "seed", [216, 254, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (263, 431))]
)
def test_rare_waits(seed):
    """Processes that wait at T1 = 0, where their `initial` is frozen; and a mean that levels off
    just past a target that is only roughly known."""
    verdict = starts.judge(seed, True)
    assert (verdict.faults, verdict.refusal) == ([], "")
    assert verdict.figures


def test_the_checks_reject_a_process_that_is_twice_as_cold():
    """Some cases differ little when they are colder, so each gets many samples."""
    caught = []
    for case in (starts.draw(seed, True) for seed in range(24)):
        if case.kind == "process" and case.history == "stages":
            model = case.drawn.model
            colder = model.model_copy(
                update={"activations": [2 * each for each in model.activations]}
            )
            wrong = replace(case, drawn=replace(case.drawn, model=colder)).study
            result = analysis.run(wrong.replace({"ensemble.trajectories": 30_000}))
            check(verdict := Verdict(0, True), case, result)
            caught.append(bool(verdict.faults))
    assert np.mean(caught) >= 0.5


@pytest.mark.parametrize("fault", FOUND_BY_RUNNING[2:])
def test_a_mistake_that_only_a_run_shows(fault):
    require_one_short_error(*fault)


def require_figures(found, truth):
    t_w, _, K_max = map(float, truth)
    assert consistent(
        [found["t_w"], found["K_max"]], [found["t_w_error"], found["K_max_error"]], [t_w, K_max]
    )
    assert not consistent(found["t_w"], found["t_w_error"], 2 * t_w)
    assert not consistent(found["K_max"], found["K_max_error"], 0)


@pytest.mark.parametrize(
    "protocol", [BUILT_IN, pytest.param({"T0": 0.7, "T1": 2.0, "T": 1.2}, marks=pytest.mark.slow)]
)
def test_the_two_level_system_as_a_process(protocol, no_figures):
    """Its hump, and the linear one from small jumps, which a resumed run goes on with."""
    truth = precise_tls(0.01, **protocol)
    analysis.run(study(TwoLevels(high=0), protocol, 50_000), out="a")
    found = analysis.summary(
        analysis.run(study(TwoLevels(high=0), protocol, 400_000), out="a", resume=True)
    )
    require_figures(found["kmc"], truth["exact"])
    assert found["kmc"]["s_k_interval"][0] / 1.2 < 19.662203 < 1.2 * found["kmc"]["s_k_interval"][1]
    linear = found["linear"]
    assert linear["method"] == "φ from simulated small jumps"
    assert consistent(linear["K_max"], linear["K_max_error"], float(truth["linear"][2]))
    assert consistent(linear["t_w"], linear["t_w_error"], float(truth["linear"][0]))
    assert not consistent(linear["t_w"], linear["t_w_error"], 2 * float(truth["linear"][0]))


class Overshooting(Decay):
    """Its quantity adds up a quick count and a slow one, and so has a hump."""

    sign: float = 1.0

    def initial(self, rng):
        return np.zeros(2, int)

    def rate(self, state):
        return 1.1 * self.arriving + state[0] + state[1] / 10

    def jump(self, state, rng):
        quick = self.arriving + state[0]
        which = 0 if rng.random() * self.rate(state) < quick else 1
        state[which] += 1 if rng.random() * (self.arriving + state[which]) < self.arriving else -1

    def count(self, state):
        return state[0] + self.sign * state[1]


def test_a_hump_of_the_other_sign_in_a_field():
    """The means are linear in the control: φ(t) = (exp(−t) + sign·exp(−t/10))/(1 + sign)."""
    protocol = {"control": "arriving", "X0": 8, "X1": 2, "X": 5}
    result = analysis.run(study(Overshooting(sign=-0.5), protocol, 30_000))

    def phi(t):
        return 2 * np.exp(-t) - np.exp(-t / 10)

    times, found = np.linspace(0, 20, 200_001), analysis.summary(result)
    t_w = times[np.argmax(phi(times) < 0.5)]
    hump = 2 * phi(times + t_w) - phi(times)
    assert hump.min() < -0.3
    for method in ("kmc", "linear"):
        require_figures(found[method], (t_w, 0, hump.min()))


def test_a_slow_variable_that_the_energy_does_not_show(monkeypatch):
    """Every system begins under the low barrier, and the energy settles long before half of them
    have come to the high one."""
    model, protocol = (
        TwoLevels(gamma=3e-4, high=0),
        {"T0": 2, "stages": [{"T": 0.7, "duration": 200}]},
    )
    output = {"times": [200]}
    truth = analysis.run(study({"gamma": 3e-4}, protocol, 0, output=output)).exact
    result = analysis.run(study(model, protocol, 10_000, output=output))
    assert consistent(result.kmc, result.kmc_error, truth)
    monkeypatch.setattr("analysis.experiment.search.settling.QUICK", 0)  # it looks no further
    hasty = analysis.run(study(model, protocol, 10_000, output=output))
    assert not consistent(hasty.kmc, hasty.kmc_error, truth)


def test_the_parking_lot_against_an_independent_simulation(cheap_pilots):
    stages = [{"X": 0.002, "duration": 20}, {"X": 0.05, "duration": 100}]
    protocol, times = {"control": "leaving", "X0": 1, "stages": stages}, [0, 20, 23, 30, 50, 120]
    model = example("parking_lot.py", "parking_lot")
    result = analysis.run(study(model, protocol, 1000, output={"times": times}))
    z = lambertw(1).real
    truth = np.array([z / (1 + z), 0.73077, 0.68889, 0.68089, 0.68514, 0.68771])
    errors = np.hypot(result.kmc_error, 1.3e-4)
    assert consistent(result.kmc, errors, truth)
    assert not consistent(result.kmc, errors, truth - 0.01)


@pytest.mark.parametrize(
    ("file", "kind", "energy"),
    [("xy.py", "xy", -i1(1) / i0(1)), ("oscillators.py", "oscillators", 0.5)],
)
def test_the_stationary_energy_of_an_example(file, kind, energy):
    stages = [{"T": 3, "duration": 1}, {"T": 1, "duration": 400 if kind == "oscillators" else 60}]
    result = analysis.run(study(example(file, kind), {"start": "initial", "stages": stages}, 1000))
    assert consistent(result.kmc[-1], result.kmc_error[-1], energy)
    assert not consistent(result.kmc[-1], result.kmc_error[-1], 1.04 * energy)


def test_the_p_spin_example_against_its_list_of_states():
    model = example("p_spin.py", "pspin", size=9)
    spins = 2 * (np.arange(512)[:, None] >> np.arange(9) & 1) - 1
    first, second, J = model._terms.transpose(2, 0, 1)
    totals = -(spins[..., None] * spins[:, first] * spins[:, second] * J).sum(axis=(1, 2)) / 3
    protocol = {"start": "initial", "stages": [{"T": 2, "duration": 100}]}
    result = analysis.run(study(model, protocol, 4000))
    for T, agrees in (2, True), (1.7, False):
        mean = np.average(totals, weights=np.exp(-totals / T)) / 9
        assert consistent(result.kmc[-1], result.kmc_error[-1], mean) == agrees


def test_validity_of_a_process(cheap_pilots):
    """Its means are linear in the control, so linear response is exact at any jump."""
    protocol = {"control": "arriving", "X0": 8, "X1": 2, "X": 5}
    patient = study(Overshooting(), protocol, 20_000).replace({"ensemble.max_seconds": 1e4})
    found = analysis.summary(analysis.validity(patient, tolerance=0.5))
    assert found["error_interval"][0] == 0
    assert found["error_interval"][1] < 0.5
    assert "At arriving = 5 " in found["finding"]
    assert found["stationary_until"] > 100


def test_a_process_from_a_file_on_a_cluster(kovacs, no_figures):
    Path("a.toml").write_text(
        'model.kind = "pspin"\nensemble = { trajectories = 3000, seed = 1 }\n'
        'protocol = { start = "initial", stages = [{ T = 1, duration = 5 }] }'
    )
    command = ["run", "a.toml", "--models", RUNS / "p_spin.py"]
    assert kovacs(*command, "--out", "here").status == 0
    assert kovacs(*command, "--out", "there", "--scheduler", "local", "--threads", "1").status == 0
    assert same_numbers(analysis.load("here"), analysis.load("there"))


def test_a_start_that_is_drawn_on_a_cluster():
    own = study(
        RandomBonds(size=20), {"start": "initial", "stages": [{"T": 1, "duration": 5}]}, 3000
    )
    assert same_numbers(analysis.run(own), analysis.run(own, scheduler="local", threads=1))


def test_memory_does_not_grow_with_trajectories():
    def peak(trajectories):
        tracemalloc.start()
        analysis.run(study(Decay(), FILLING, trajectories, output={"points": 4}), threads=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(100)
    assert peak(2_000_000) < 1.3 * peak(200_000)
