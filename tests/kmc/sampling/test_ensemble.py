import itertools
import tracemalloc

import numpy as np
import pytest

import kmc
from kmc.sampling.driver import Goal, Threads, simulate
from kmc.sampling.trial import ESTIMATORS
from tests.helpers import Eager, make_job, tally_of


def small_job(**options):
    return make_job(kmc.TLS(), [(0.7, 75), (1.2, 100)], [[75], [10, 20, 100]], T0=2, **options)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_threads_do_not_change_a_bit(estimator):
    job = small_job(estimator=estimator, block_size=512)
    one, *others = (tally_of(job, 20_001, threads) for threads in (1, 2, 7))
    for other in others:
        assert one.events == other.events
        assert np.array_equal(one.group_sums, other.group_sums)
        assert np.array_equal(one.squares, other.squares)


def test_neighbouring_and_large_seeds_share_no_stream():
    seeds = [0, 1, 2, 1 + 2**32, 1 + 2**63, 1 + 2**64, 1 + 2**128, 1 + 2**300]
    blocks = [
        small_job(estimator="conditional", seed=seed).block(index, 256).group_sums[:, 0]
        for seed, index in itertools.product(seeds, (0, 1, 2, 2**32))
    ]
    correlations = np.corrcoef(blocks)[np.triu_indices(len(blocks), 1)]
    assert np.abs(correlations).max() < 5 / 256**0.5


def test_a_time_limit_stops_inside_an_endless_trajectory():
    for model, estimator in (
        (kmc.TLS(), "direct"),
        (kmc.East(), "multispin"),
        (kmc.SpinGlass(size=3, couplings="gaussian", seed=1, dimension=2), "direct"),
        (kmc.East(), "direct"),
    ):
        job = make_job(model, [(1, 1), (1, 1e18)], [[1], [1e18]], T0=2, estimator=estimator)
        ensemble = simulate(job, Goal(max_seconds=0.1), Threads(job, 2))
        assert (ensemble.stopped_by, ensemble.count) == ("max_seconds", 0)


def test_memory_does_not_grow_with_trajectories():
    """Every block in flight is finished, which is the most that any scheduling can hold."""

    def peak(count):
        tracemalloc.start()
        simulate(job, Goal(count), Eager(job))
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    job = small_job()
    job.compile()
    assert peak(1_000_000) < 1.5 * peak(100_000)


def test_error_bars_on_rare_events_are_not_trusted():
    def trusted(rate):
        model = kmc.Network([0, 1], lambda T: [[0, rate], [0, 0]])
        return len(tally_of(make_job(model, [(1, 1)], [[1]], start="0"), 10_000).trusted())

    assert [trusted(rate) for rate in (0, 5e-4, 0.1)] == [0, 0, 1]
