"""A key of the model as the control, in random combinations and on a cluster."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import analysis
from analysis.experiment.machine import Machine
from analysis.studies import experiment_of
from analysis.studies.validity import growing
from tests.analysis.experiment.test_controls import FIELD, IN_THE_FIELD, SQUARE, gap
from tests.combinations import controls
from tests.combinations.checks import Verdict
from tests.combinations.keys import TUNABLES
from tests.helpers import RUNS, consistent, counts, register_file, same_numbers
from tests.surveys.test_combinations import coverage, features_in, survey

FEATURES = {*TUNABLES, *controls.HISTORIES, "X = 0", "both signs", "ramp of X", "ramp of T"}
FEATURES |= {"ramp through 0", "T = 0", "T = inf", "units", "named start", "baseline"}
OF_SIMULATION = {"alone", "direct", "reweighted", "conditional", "rejection_free", "multispin"}


def survey_of_theory(seeds):
    assert FEATURES - features_in(survey(seeds, False, controls.judge)) == {"average_over_disorder"}


def survey_of_simulation(seeds):
    verdicts = survey(seeds, True, controls.judge)
    print(covered := coverage(verdicts))
    assert (FEATURES | OF_SIMULATION) - features_in(verdicts) == set()
    for name in ("kmc", "observable"):
        assert 0.91 <= covered[name][0] <= 0.99, name
    for name in ("kmc K_max", "kmc t_w"):
        share, cases = covered[name]
        assert share >= 0.95 - 3 * (0.95 * 0.05 / cases) ** 0.5, name


@counts(100, 200)
def test_controls_with_theory(count):
    survey_of_theory(range(count))


def test_controls_with_simulation():
    survey_of_simulation(range(160))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_controls():
    survey_of_theory(range(200, 2000))
    survey_of_simulation(range(160, 1000))


@pytest.mark.parametrize("seed", [455, 561])
def test_rare_cases_of_simulation(seed):
    """An observable that no replica moved, and a chain that falls apart at one value."""
    verdict = controls.judge(seed, True)
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.parametrize(("simulated", "factor"), [(False, 1.01), (True, 2)])
def test_the_checks_reject_a_history_at_another_pace(simulated, factor):
    def slower(stage):
        factors = {"duration": factor, "rate": 1 / factor}
        return {key: value * factors.get(key, 1) for key, value in stage.items()}

    caught = []
    for seed in range(16):
        case = controls.draw(seed, simulated)
        if "stages" in case.protocol:
            protocol = case.protocol | {"stages": list(map(slower, case.protocol["stages"]))}
            ensemble = case.ensemble | {"theory": not simulated}
            result = analysis.run(replace(case, protocol=protocol, ensemble=ensemble).study)
            result["mark_time"] = result.mark_time / factor
            controls.check(verdict := Verdict(seed, simulated), case, result)
            caught.append(bool(verdict.faults))
    assert len(caught) >= 5
    assert np.mean(caught) >= 0.5


@pytest.mark.parametrize("kernel", ["rejection_free", "multispin"])
def test_the_curve_in_a_field_by_simulation(kernel):
    """The hump is too low to resolve here. The whole curve, with its wait, tests the kernel."""
    ensemble = {"trajectories": 200_000, "seed": 1, "kernel": kernel}
    study = analysis.Study(model=SQUARE, protocol=FIELD, ensemble=ensemble)
    result = analysis.run(study)
    assert consistent(result.kmc, result.kmc_error, result.exact)
    _, s_k, K_max = IN_THE_FIELD
    at_the_peak = (np.interp(s_k, result.s, each) for each in (result.kmc, result.kmc_error))
    assert consistent(*at_the_peak, K_max)
    too_late = {"protocol.waiting_time": 1.1 * IN_THE_FIELD[0], "ensemble.trajectories": 0}
    wrong = analysis.run(study.replace(too_late | {"output.times": result.s.values.tolist()}))
    assert not consistent(result.kmc, result.kmc_error, wrong.exact)


def test_a_cluster_gives_the_same_bits():
    """For a ramp of a key of one's own, in a file that the workers do not have."""
    Path("mine.py").write_bytes((RUNS / "molecule.py").read_bytes())
    register_file(Path("mine.py"))
    Path("mine.py").unlink()
    stages = [{"X": 0.4, "rate": 0.01}, {"T": 2, "duration": 10}]
    study = analysis.Study(
        model={"kind": "molecule"},
        protocol={"control": "force", "T": 1, "X0": 1.2, "stages": stages},
        ensemble={"trajectories": 30_000, "seed": 1},
    )
    assert same_numbers(analysis.run(study, scheduler="local", threads=1), analysis.run(study))


@pytest.mark.parametrize(
    ("in_the_gap", "infinitesimal_start"), [(True, True), (True, False), (False, False)]
)
def test_both_ways_to_phi(in_the_gap, infinitesimal_start, monkeypatch):
    monkeypatch.setattr(growing, "_STENCIL_COST", np.inf if infinitesimal_start else 0)
    alone = {"theory": False, "seed": 1, "trajectories": 1e6}
    study = (
        gap(**alone) if in_the_gap else analysis.Study(model=SQUARE, protocol=FIELD, ensemble=alone)
    )
    times = np.geomspace(0.3, 30, 10)
    measure = growing.Response(
        experiment_of(study), growing.Budget(study, Machine(), 1e4), times, 0.1
    )
    measure.grow(1.0)
    phi, _ = measure.read()
    small_jump = {
        "control": study.protocol.control,
        "T": study.protocol.T,
        "X0": study.protocol.X + 1e-4,
    }
    small_jump["stages"] = [{"X": study.protocol.X, "duration": 1e5}]

    def relaxation(times):
        output = {"times": [0, *times, 1e5], "observables": [study.protocol.observable]}
        exact = analysis.Study(
            model=study.model, protocol=small_jump, ensemble={"trajectories": 0}, output=output
        )
        first, *values, last = analysis.run(exact).observable_exact.values[0]
        return (np.array(values) - last) / (first - last)

    assert measure.is_infinitesimal == infinitesimal_start
    assert consistent(phi.mean, phi.error, relaxation(times))
    assert not consistent(phi.mean, phi.error, relaxation(1.3 * times))


def test_validity_in_the_gap_without_theory():
    truth = analysis.summary(analysis.validity(gap(), tolerance=0.1, points=2))
    intervals, values = [], []
    for seed in range(1, 6):
        alone = gap(theory=False, trajectories=50_000, max_seconds=1e4, seed=seed)
        found = analysis.summary(analysis.validity(alone, tolerance=0.1))
        for name in ("max_jump", "error", "t_w_error"):
            intervals.append(found[f"{name}_interval"])
            values.append(truth[name])
    (low, high), values = np.transpose(intervals), np.array(values)
    least = 0.95 - 3 * (0.95 * 0.05 / len(values)) ** 0.5
    assert np.mean((low <= values) & (values <= high)) >= least
    assert np.mean((low <= values / 2) & (values / 2 <= high)) < 1 - least
