"""The exact solvers against mpmath, on seeded random networks."""

from tests.analysis.solvers.test_precision import survey
from tests.helpers import counts


@counts(56, 560)
def test_many_networks(count):
    outcomes = survey(range(count))
    assert outcomes["refused"] <= count / 20
    assert outcomes["tied"] >= count / 28
