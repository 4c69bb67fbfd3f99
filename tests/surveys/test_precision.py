"""The exact solvers against mpmath, on seeded random networks."""

import pytest

from tests.analysis.solvers.test_precision import survey


@pytest.mark.slow
@pytest.mark.timeout(7200)
@pytest.mark.parametrize("first", [0, 280])
def test_many_networks(first):
    outcomes = survey(range(first, first + 280))
    assert outcomes["refused"] <= 14
    assert outcomes["tied"] >= 10
