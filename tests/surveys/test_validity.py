"""Validity from the exact solution: the terms, the limits, the verdict and the map."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest

from tests.combinations import validity as survey
from tests.combinations.kinds import KINDS


def surveyed(seeds, in_a_key=False):
    with ProcessPoolExecutor(2) as pool:
        verdicts = list(pool.map(partial(survey.judge, in_a_key=in_a_key), seeds, chunksize=5))
    faulty = [f"seed {verdict.seed}: {verdict.faults}" for verdict in verdicts if verdict.faults]
    assert not faulty, "\n".join(faulty)
    withheld, pairs = ([x for v in verdicts for x in v.scores[n]] for n in ("withheld", "any pair"))
    refused = sum(bool(verdict.refusal) for verdict in verdicts)
    print(f"{len(withheld)} terms, {sum(withheld)} withheld; {len(pairs)} pairs; {refused} refused")
    assert len(withheld) > 1.5 * len(seeds)
    assert np.mean(withheld) < 0.02
    assert len(pairs) > 0.6 * survey.PAIRS * len(seeds)
    # The limit is not merely low: pairs on its edge come close to the tolerance.
    assert np.median([max(v.scores["any pair"]) for v in verdicts if v.scores["any pair"]]) > 0.9
    return set().union(*(verdict.features for verdict in verdicts if verdict.figures))


def survey_in_temperature(seeds):
    features = surveyed(seeds)
    assert KINDS.keys() - features == {"average_over_disorder", "weak_field"}
    assert {"another quantity", "given wait", "units", "T = 0"} <= features


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_combinations():
    """Cold landscapes are seldom drawn with finite jumps. The last seed is one."""
    survey_in_temperature([*range(250), 421])


def test_some_combinations():
    assert {"another quantity", "units", "tls", "ising"} <= surveyed(range(30))


def test_combinations_in_a_key():
    features = surveyed(range(24), in_a_key=True)
    assert {"X = 0", "both signs", "units", "tls", "ising", "molecule", "rule"} <= features


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_many_more_combinations():
    survey_in_temperature(range(1000, 3000))
    surveyed(range(24, 300), in_a_key=True)
