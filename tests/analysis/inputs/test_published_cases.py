"""Landscapes from PyGT, and the discrete stochastic model test suite."""

import numpy as np
import pytest

import analysis
import kmc
from tests.helpers import consistent


@pytest.mark.parametrize(
    ("name", "temperatures", "truth"),
    [
        ("pygt_32state", (2.0, 0.5, 1.0), (239.0453056, 26.81513723, 0.2741325140)),
        ("pygt_9state", (8.0, 3.0, 5.0), (24.15887327, 16.86418640, 0.1567817664)),
    ],
)
def test_landscapes_solved_and_simulated(outside_data, name, temperatures, truth):
    study = analysis.Study(
        model={"kind": "landscape", "folder": outside_data / name},
        protocol=dict(zip(("T0", "T1", "T"), temperatures, strict=True)),
        ensemble={"target_error": 0.04, "seed": 1},
        output={"times": [truth[1]]},
    )
    result = analysis.run(study)
    solved = [result[figure].sel(by="exact") for figure in ("t_w", "s_k", "K_max")]
    np.testing.assert_allclose(solved, truth, rtol=1e-6)
    assert consistent(result.kmc, result.kmc_error, truth[2])
    assert not consistent(result.kmc, result.kmc_error, 1.4 * truth[2])


DSMTS = {  # the largest state, the start, and the rate of each step
    "00001": (400, 100, {1: lambda x: 0.1 * x, -1: lambda x: 0.11 * x}),
    "00020": (60, 0, {1: lambda x: 1, -1: lambda x: 0.1 * x}),
    "00034": (50, 0, {1: lambda x: 0.0005 * (100 - 2 * x) * (99 - 2 * x), -1: lambda x: 0.01 * x}),
    "00037": (200, 0, {5: lambda x: 1, -1: lambda x: 0.2 * x}),
}


@pytest.mark.parametrize("case", DSMTS)
@pytest.mark.mostly_long(every=2)
def test_discrete_stochastic_model_test_suite(outside_data, case):
    top, start, steps = DSMTS[case]
    t, mean, sd = np.loadtxt(
        outside_data / "dsmts" / f"{case}-results.csv", delimiter=",", skiprows=1
    ).T
    X, rates, n = np.arange(top + 1), np.zeros((top + 1, top + 1)), 100_000
    for step, rate in steps.items():
        for x in X[(X + step >= 0) & (X + step <= top)]:
            rates[x, x + step] = rate(x)

    def run(speed):
        return analysis.run(
            analysis.Study(
                model=kmc.Network(X, lambda T: speed * rates, observables={"square": X**2}),
                protocol={"start": start, "stages": [{"T": 1, "duration": 50}]},
                ensemble={"trajectories": n, "seed": 1},
                output={"times": t.tolist()},
            )
        )

    def failures(result):
        found, square, mu, sigma = (
            x[sd > 0] for x in (result.kmc.values, result.observable_kmc.values[0], mean, sd)
        )
        Z = n**0.5 * (found - mu) / sigma
        Y = (n / 2) ** 0.5 * ((square - 2 * mu * found + mu**2) / sigma**2 - 1)
        return np.count_nonzero(np.abs(Z) >= 3) + np.count_nonzero(np.abs(Y) >= 5)

    result = run(1)
    spread = np.sqrt(np.maximum(result.observable_exact[0] - result.exact**2, 0))
    np.testing.assert_allclose(result.exact, mean, rtol=0, atol=1e-5)
    np.testing.assert_allclose(spread, sd, rtol=0, atol=1e-5)
    assert failures(result) <= 2 < failures(run(1.05))
