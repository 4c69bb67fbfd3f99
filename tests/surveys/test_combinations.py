"""Random combinations of every feature, against the dense oracle in tests/combinations."""

from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest

from tests.combinations import inside
from tests.combinations.cases import HISTORIES
from tests.combinations.checks import judge
from tests.combinations.kinds import KINDS
from tests.helpers import counts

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


def survey(seeds, simulated, judge=judge):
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


@pytest.mark.parametrize(
    ("seed", "refusal"),
    [
        (200_555, "passes it by under"),
        pytest.param(200_914, "equilibrium_error", marks=pytest.mark.slow),
        (200_359, ""),
        (200_969, ""),
        (200_108, ""),
        (200_041, ""),
    ],
)
def test_rare_cases_of_simulation(seed, refusal):
    """A driven energy that only dips past its target, a target that is too roughly known, an
    observable with rare events, a φ without noise, a system that is frozen after its wait, and a
    plateau whose last point happens to be low."""
    verdict = judge(seed, True)
    assert (verdict.faults, refusal in verdict.refusal) == ([], True)
    assert bool(verdict.refusal) == bool(refusal)


def test_a_wait_in_which_no_walker_moved_is_warned_of():
    """With bins the curve begins at s = 0."""
    verdict = inside.judge(591, True)
    assert (verdict.faults, verdict.refusal) == ([], "")


def test_combinations_with_theory():
    survey_of_theory(range(1500))


@counts(150, 300)
def test_combinations_with_simulation(count):
    """Cases are drawn to be cheap, so few have a thinned tail. The last three do. The three
    before them are of rare kinds."""
    survey_of_simulation(sorted({*range(count), 155, 209, 249, 200_178, 200_212, 200_219}))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_with_theory():
    survey_of_theory(range(200_000, 208_400))


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_with_simulation():
    survey_of_simulation(range(200_000, 201_600))


@counts(1000, 4000)
def test_the_inside_with_theory(count):
    found = features_in(survey(range(count), False, inside.judge))
    solved = {f"exact {name}" for name in ("population", "contribution", "energy_variance")}
    assert {*inside.NEW_KINDS, *HISTORIES, *solved, "barrier", "epsilon", "energy"} <= found


@counts(100, 1000)
def test_the_inside_with_simulation(count):
    verdicts = survey(range(count), True, inside.judge)
    print(covered := coverage(verdicts))
    wanted = {*inside.NEW_KINDS, "alone", "direct", "reweighted", "conditional", "barrier"}
    assert wanted <= features_in(verdicts)
    for name in ("population", "contribution", "energy_variance"):
        share, cases = covered[name]
        assert share >= 0.95 - 3 * (0.95 * 0.05 / cases) ** 0.5, name
