"""The exact solvers against mpmath, on seeded random networks."""

import pytest

from tests.analysis.theory.test_precision import survey

SLOW = [pytest.mark.slow, pytest.mark.timeout(7200)]


@pytest.mark.parametrize(
    "seeds",
    [range(56), pytest.param(range(280), marks=SLOW), pytest.param(range(280, 560), marks=SLOW)],
    ids=str,
)
def test_many_networks(seeds):
    outcomes = survey(seeds)
    assert outcomes["refused"] <= len(seeds) / 20
    assert outcomes["tied"] >= len(seeds) / 28
