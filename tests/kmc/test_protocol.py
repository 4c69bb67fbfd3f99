"""The corners of a temperature history."""

import numpy as np
import pytest

import analysis
import kmc
from tests import oracles
from tests.helpers import consistent, energies_of, make_job, tally_of

FROZEN = 1e-3  # every rate over a barrier underflows

# The stages, the marks in each, and stages that a faulty engine would have simulated instead.
CASES = {
    "jump between two output times": (
        [(0.7, 30), (3, 30)],
        [[10], [5]],
        [(0.7, 30), (0.7, 30)],
    ),
    "frozen, then hot": (
        [(FROZEN, 1e6), (5, 4)],
        [[1, 1e6], [1, 4]],
        [(FROZEN, 1e6), (FROZEN, 4)],
    ),
    "stage of zero length": (
        [(0.7, 50), (100, 0), (0.7, 50)],
        [[50], [0], [0, 50]],
        [(0.7, 50), (100, 0.2), (0.7, 50)],
    ),
    "output starts late": ([(0.7, 200), (1.2, 90)], [[], [30, 90]], [(0.7, 0), (1.2, 90)]),
}


@pytest.mark.parametrize("estimator", ["direct", "reweighted"])
@pytest.mark.parametrize("case", CASES)
def test_corner(case, estimator):
    stages, marks, faulty = CASES[case]
    job = make_job(kmc.TLS(gamma=0), stages, marks, T0=2, estimator=estimator)
    mean, error = energies_of(job, 300_000)
    assert consistent(mean, error, oracles.tls(0).mean_energy(2, stages, marks))
    assert not consistent(mean, error, oracles.tls(0).mean_energy(2, faulty, marks))


def test_short_fast_stage_after_a_hold_of_1e12():
    stages, marks = [(FROZEN, 1e12), (5, 4e-9)], [[1e12], [1e-9, 4e-9]]
    mean, error = energies_of(make_job(kmc.TLS(gamma=0, alpha=1e9), stages, marks, T0=1), 200_000)
    assert consistent(mean, error, oracles.tls(0, alpha=1e9).mean_energy(1, stages, marks))
    assert not consistent(mean, error, oracles.tls(0).equilibrium(1)[1::2].sum())


@pytest.mark.parametrize("count", [1, 15, 4097, 10_001])
def test_any_count_is_simulated_exactly(count):
    job = make_job(kmc.TLS(gamma=0), [(FROZEN, 1)], [[1]], start="excited+")
    tally = tally_of(job, count)
    assert (tally.count, tally.events) == (count, 0)
    decaying = kmc.Network([1, 0], lambda T: [[0, 1e3], [0, 0]])
    tally = tally_of(make_job(decaying, [(1, 1)], [[1]], start="0"), count)
    assert (tally.events, tally.sums[0, 0], tally.group_sums.sum()) == (count, -count, -count)


def test_times_are_sorted_into_stages():
    def run(times):
        protocol = {"T0": 1, "stages": [{"T": 1, "duration": d} for d in (0.1, 0, 0.7)]}
        tables = {"output": {"times": times}, "ensemble": {"trajectories": 0}}
        return analysis.run(analysis.Study(protocol=protocol, **tables))

    result = run([0.8, 0, 0.1, 0.3])
    assert result.mark_stage.values.tolist() == [0, 0, 2, 2]
    assert result.mark_time[:2].values.tolist() == [0, 0.1]
    np.testing.assert_allclose(result.mark_time[2:], [0.2, 0.7])
    with pytest.raises(kmc.InputError, match=r"output\.times"):
        run([0.81])
