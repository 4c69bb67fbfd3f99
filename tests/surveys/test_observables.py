"""What is recorded on lattices, and their snapshots."""

from math import inf

import numpy as np
import pytest
import xarray as xr

import analysis
import kmc
from tests.analysis.experiment.test_observables import ALL, KERNELS, study
from tests.helpers import consistent

pytestmark = pytest.mark.usefixtures("no_figures")


def test_a_hump_in_a_rules_own_quantity_needs_no_list_of_states():
    """Its equilibria are simulated. A long ring is like a short one, which is solved."""

    class Paired(kmc.FredricksonAndersen):
        def pairs(self, at):
            return at[0] * at[1]

    jumps = {"T0": inf, "T1": 0.4, "T": 0.9, "observable": "pairs"}
    truth = analysis.theory.exact_hump(Paired(size=16), **jumps)
    sampled = analysis.Study(
        model=Paired(size=60),
        protocol=jumps,
        ensemble={"trajectories": 2**16, "seed": 1},
        output={"points": 10},
    )
    found = analysis.summary(analysis.run(sampled))["kmc"]
    for name in "t_w", "K_max":  # the short ring is good to 2%
        value, error = getattr(truth, name), found[f"{name}_error"]
        assert consistent(found[name], np.hypot(error, 0.02 * value), value)
        assert not consistent(found[name], error, 1.4 * value)


def test_they_come_back_from_a_cluster():
    class Paired(kmc.FredricksonAndersen):
        def pairs(self, at):
            return at[0] * at[1]

    own = study(Paired(size=30), ["pairs", "autocorrelation"], "multispin", snapshots=[3])
    names = ["observable_kmc", "observable_kmc_error", "snapshots"]
    there = analysis.run(own, scheduler="local", threads=1)
    xr.testing.assert_equal(there[names], analysis.run(own)[names])


@pytest.mark.parametrize("kernel", KERNELS)
def test_their_intervals_over_200_seeds(kernel):
    model = kmc.Ising(size=3, dimension=2)
    truth = analysis.run(study(model, count=0)).observable_exact.values
    results = (analysis.run(study(model, ALL, kernel, 1000, seed=seed)) for seed in range(200))
    scores = np.array([(r.observable_kmc - truth) / r.observable_kmc_error for r in results])
    print(covered := (np.abs(scores) < 1.96).mean(axis=(0, 2)))
    assert 0.91 <= covered.min() <= covered.max() <= 0.99
    assert (np.abs(scores + 2) < 1.96).mean() < 0.6
