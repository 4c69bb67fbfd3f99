"""Error bars from bundles, whose replicas share one clock."""

import numpy as np
import pytest

import kmc
from tests import oracles
from tests.analysis.experiment.test_bundles import bundled


@pytest.mark.parametrize(
    ("trajectories", "least_known"),
    [(2**15, 0), (2**19, 0.45)],
)
def test_heat_capacities_cover_or_have_no_error_bar(trajectories, least_known):
    """Half of the points are in the second ramp, where the clock hardly ticks."""
    stages = [{"T": 1, "rate": 0.5}, {"T": 0.2, "rate": 3}]
    results = [
        bundled(kmc.Ising(size=6), {"T0": 4, "stages": stages}, trajectories, seed)
        for seed in range(12)
    ]
    marks = [results[0].mark_time.values[results[0].mark_stage == k] for k in (0, 1)]
    energies, T = (
        oracles.through_ramps(oracles.ring("ising", 6), 4, stages, marks),
        results[0].temperature.values,
    )
    truth = (energies[2:] - energies[:-2]) / (T[2:] - T[:-2])
    values, errors = (
        np.array([result[name].values[1:-1] for result in results])
        for name in ("heat_capacity_kmc", "heat_capacity_kmc_error")
    )
    known = np.isfinite(errors)
    assert known.mean() > least_known
    assert (np.abs(values - truth) < 1.96 * errors)[known].mean() >= 0.93
    assert (np.abs(values - 4 * truth) < 1.96 * errors)[known].mean() < 0.8
    for result, lacking in zip(results, (np.isfinite(values) & ~known).any(axis=1), strict=True):
        assert ("have no error bar" in result.attrs["warnings"]) == lacking
