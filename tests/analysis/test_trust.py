"""Error bars from bundles, whose replicas share one clock."""

from math import inf

import numpy as np
import pytest

import analysis
import kmc
from tests import oracles
from tests.helpers import consistent


def bundled(model, protocol, trajectories, seed, **output):
    ensemble = {"trajectories": trajectories, "seed": seed, "kernel": "multispin", "theory": False}
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    return analysis.run(study, threads=1)


def melting(T0, trajectories, **output):
    """At infinite temperature a bond's energy decays at the rate 2."""
    protocol = {"T0": T0, "stages": [{"T": inf, "duration": 1}]}
    result = bundled(kmc.Ising(size=30), protocol, trajectories, 7, **output)
    eta = np.tanh(1 / T0)
    return result, -(eta + eta**29) / (1 + eta**30) * np.exp(-2 * result.t.values)


def test_errors_hold_while_the_clock_has_hardly_ticked():
    result, truth = melting(1.5, 16_384)
    assert consistent(result.kmc, result.kmc_error, truth)
    assert not consistent(result.kmc, result.kmc_error, 1.02 * truth)


def test_no_trust_where_the_ticks_are_few_and_make_the_error():
    """256 bundles have had 0.8, 2 and 770 ticks by these times."""
    result, truth = melting(0.4, 2**18, times=[1e-4, 3e-4, 0.1])
    assert result.kmc_trusted.values.tolist() == [False, False, True]
    assert consistent(result.kmc, result.kmc_error, truth)
    assert "ticks of the shared clock" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("trajectories", "least_known"),
    [(2**15, 0), pytest.param(2**19, 0.45, marks=pytest.mark.survey)],
)
@pytest.mark.survey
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
