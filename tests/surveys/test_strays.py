"""Measured curves with rows that no decay explains, and the lines that refusals offer."""

import numpy as np

from analysis.inputs.curves.strays import stray_rows
from tests.curves import random_case


def test_random_curves_lose_only_their_strays():
    found = []
    for seed in range(30_000, 30_500):
        case, source = random_case(seed), np.random.default_rng(seed)
        assert not stray_rows(case.t, case.values).any(), seed
        row, spoilt = source.integers(1, len(case.t)), case.values.copy()
        spoilt[row] += np.ptp(spoilt) * source.choice([-1, 1]) * 10 ** source.uniform(0.3, 6)
        found.append(np.flatnonzero(stray_rows(case.t, spoilt)).tolist() == [row])
    assert np.mean(found) > 0.9
