"""Random combinations of every feature, against the dense oracle in tests/combinations."""

from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import analysis
from tests.combinations.cases import HISTORIES, draw
from tests.combinations.checks import Verdict, check, judge
from tests.combinations.kinds import KINDS

MOST_REFUSED, MOST_BLIND = 0.08, 0.04
FEATURES = {*KINDS, *HISTORIES, "T = 0", "T = inf", "equal temperatures", "units", "named start"}
FEATURES |= {
    "two states",
    "baseline of a wait",
    "baseline of a number",
    "another quantity",
    "measures",
}
OF_SIMULATION = {"alone", "direct", "reweighted", "conditional", "rejection_free", "multispin"}
OF_SIMULATION |= {"thinned tail", "few replicas"}
EXTREMES = ("hard_core", "pinned", "weak_field", "cold_landscape")


def survey(seeds, simulated):
    with ProcessPoolExecutor(2) as pool:
        verdicts = list(pool.map(partial(judge, simulated=simulated), seeds, chunksize=5))
    refusals = Counter(verdict.refusal[:23] for verdict in verdicts if verdict.refusal)
    blind = sum(verdict.blind for verdict in verdicts)
    print(f"{len(verdicts)} cases, {sum(verdict.figures for verdict in verdicts)} figures")
    print(f"{blind} beyond the oracle, {refusals.total()} refused: {refusals.most_common(5)}")
    faulty = [f"seed {verdict.seed}: {verdict.faults}" for verdict in verdicts if verdict.faults]
    assert not faulty, "\n".join(faulty)
    assert refusals.total() <= MOST_REFUSED * len(verdicts)
    assert blind <= MOST_BLIND * len(verdicts)
    return [verdict for verdict in verdicts if verdict.figures]


def features_in(verdicts):
    return set().union(*(verdict.features for verdict in verdicts))


def coverage(verdicts):
    """For each figure: the share of its 95% intervals that hold the truth, and the cases behind
    it. The points of a curve share their samples, so each case has one vote."""
    shares = defaultdict(list)
    for verdict in verdicts:
        for name, scores in verdict.scores.items():
            shares[name] += [np.mean(np.abs(scores) < 1.96)] if scores else []
    return {name: (np.mean(each), len(each)) for name, each in shares.items() if each}


def survey_of_theory(seeds):
    assert FEATURES - features_in(survey(seeds, False)) == {"average_over_disorder", "weak_field"}


def survey_of_simulation(seeds):
    verdicts = survey(seeds, True)
    print(covered := coverage(verdicts))
    assert (FEATURES | OF_SIMULATION) - features_in(verdicts) == set()
    assert 0.91 <= covered["kmc"][0] <= 0.99
    for name in ("kmc K_max", "kmc t_w", "heat capacity", "observable"):
        share, cases = covered[name]
        assert share >= 0.95 - 3 * (0.95 * 0.05 / cases) ** 0.5, name


@pytest.mark.parametrize(("seeds", "simulated"), [(range(25), False), (range(5), True)])
def test_a_few_combinations(seeds, simulated):
    verdicts = [judge(seed, simulated) for seed in seeds]
    assert [verdict.faults for verdict in verdicts if verdict.faults] == []
    assert np.mean([verdict.figures > 0 for verdict in verdicts]) >= 0.8


@pytest.mark.parametrize("seed", [100_354, 100_374, 104_041, 104_691])
def test_rare_cases_of_the_longest_survey(seed):
    """Two ramps whose slopes are all but noise, energies that are rounded, and endless traps."""
    verdict = judge(seed, False, without=["rule", "further", "in_a_field", *EXTREMES])
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.parametrize("seed", [143, 795, 1444])
def test_rare_cases_of_the_survey(seed):
    """Two states that absorb at T = 0, the length of a rule whose values are 0 and 1, and traps
    that rise to a plateau."""
    verdict = judge(seed, False, without=["in_a_field", *EXTREMES])
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.survey
@pytest.mark.parametrize(
    ("seed", "refusal"),
    [(200_555, "passes it by under"), (200_914, "equilibrium_error"), (200_359, ""), (200_969, "")],
)
def test_rare_cases_of_simulation(seed, refusal):
    """A driven energy that only dips past its target, a target that is too roughly known, an
    observable with rare events, and a φ without noise."""
    verdict = judge(seed, True)
    assert (verdict.faults, refusal in verdict.refusal) == ([], True)
    assert bool(verdict.refusal) == bool(refusal)


@pytest.mark.parametrize("seed", [12, 102, 167, 549, 757, 773])
def test_rare_extremes(seed):
    """A bond that cuts the states in two, a ramp beside a hard core, tails of cold landscapes, and
    modes that are all but parallel."""
    verdict = judge(seed, False, without=KINDS.keys() - EXTREMES)
    assert (verdict.faults, verdict.figures > 0) == ([], True)


@pytest.mark.parametrize(
    ("seeds", "simulated"),
    [(range(20), False), pytest.param(range(12), True, marks=pytest.mark.survey)],
)
def test_the_checks_reject_a_run_at_other_temperatures(seeds, simulated):
    """By 0.1% for the solvers, and by half for simulation without them."""
    factor, caught = 2 if simulated else 1.001, []

    def cooled(table):
        stages = {"stages": list(map(cooled, table["stages"]))} if "stages" in table else {}
        return {key: v / factor if key[0] == "T" else v for key, v in table.items()} | stages

    for seed in seeds:
        case, verdict = (
            draw(seed, simulated, ["rule", "further", "in_a_field", *EXTREMES]),
            Verdict(seed, simulated),
        )
        if case.history not in ("kovacs", "given wait", "stages") or "T0" not in case.protocol:
            continue
        ensemble = case.ensemble | {"theory": not simulated}
        colder = cooled(case.protocol)
        try:
            result = analysis.run(replace(case, protocol=colder, ensemble=ensemble).study)
        except analysis.InputError:
            continue
        check(verdict, case, result)
        caught.append(bool(verdict.faults))
    assert len(caught) >= 5
    assert np.mean(caught) >= 0.5


@pytest.mark.survey
def test_combinations_with_theory():
    survey_of_theory(range(1500))


@pytest.mark.survey
def test_combinations_with_simulation():
    """Cases are drawn to be cheap, so few have a thinned tail. The last three do."""
    survey_of_simulation([*range(300), 200_178, 200_212, 200_219])


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_with_theory():
    survey_of_theory(range(200_000, 208_400))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_with_simulation():
    survey_of_simulation(range(200_000, 201_600))
