"""Error bars from bundles, whose replicas share one clock."""

from math import inf

import numpy as np

import analysis
import kmc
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
