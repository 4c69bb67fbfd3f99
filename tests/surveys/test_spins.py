"""One suite for both kernels of spins."""

from math import inf

import numpy as np
import pytest
from scipy.special import ive

import kmc
from analysis.experiment.statistics.samples import widening
from tests.helpers import consistent, kernels_of, make_job, tally_of
from tests.kmc.models.test_spins import KERNELS


@pytest.mark.parametrize("kernel", KERNELS)
def test_intervals_cover_where_replicas_are_most_alike(kernel):
    t, size = np.array([1.0, 10]), 12 * (1024 if kernel == "multispin" else 1)
    truth, scores = ive(0, 2 * t) + ive(1, 2 * t) - 1, []
    for seed in range(200):
        job = make_job(kmc.Ising(size=400), [(0, 10)], [t], T0=inf, estimator=kernel, seed=seed)
        tally = job.block(0, size)
        mean = tally.mean[0] + job.estimator.task.origin[0]
        scores.append((mean - truth) / tally.error[0] / widening(tally.independent))
    covered = (np.abs(scores) < 1.96).mean(axis=0)
    assert ((covered >= 0.91) & (covered <= 0.99)).all()
    assert ((np.abs(np.array(scores) + 2) < 1.96).mean(axis=0) < 0.8).all()


@pytest.mark.parametrize(
    "model",
    [
        kmc.SpinGlass(size=3),
        kmc.SpinGlass(size=3, couplings="gaussian", seed=1),
        kmc.East(size=3, dimension=3),
        kmc.FredricksonAndersen(size=3, dimension=3),
    ],
    ids=["bimodal", "gaussian", "east", "fa"],
)
def test_plain_paths_agree_with_the_kernels_in_three_dimensions(model):
    paths = kmc.sample_paths(
        model, kmc.History(T0=inf, stages=[{"T": 0.6, "duration": 3}]), count=300, seed=1
    )
    last, flips = np.transpose([(path.energies[-1], len(path.times)) for path in paths])
    for kernel in kernels_of(model):
        job = make_job(model, [(0.6, 3)], [[3]], T0=inf, estimator=kernel)
        tally = tally_of(job, 2**20 if kernel == "multispin" else 2**14)
        mean = tally.mean[0] + job.estimator.task.origin[0], tally.events / tally.count
        for ours, theirs in zip(mean, (last, flips), strict=True):
            assert consistent(theirs.mean(), theirs.std() / 280**0.5, ours)
            assert not consistent(theirs.mean(), theirs.std() / 280**0.5, 1.2 * ours)
