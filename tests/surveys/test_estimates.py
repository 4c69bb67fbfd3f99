"""Do the error bars, the intervals and the verdicts mean what they say?"""

from dataclasses import replace

import numpy as np
import pytest

import kmc
from analysis.experiment.machine import Target
from kmc.sampling.driver import Goal
from tests import oracles
from tests.analysis.experiment.test_estimates import readings
from tests.helpers import (
    consistent,
    plan_and_task,
)

# A hump that even direct sampling resolves quickly.
GAMMA, STRONG = 1e-3, {"T0": 0.2, "T1": 2, "T": 0.9}


def planned(model, protocol, **ensemble):
    return plan_and_task(model, protocol, {"points": 12, "s_max": 250}, **ensemble)


def assert_calibrated(humps, K_max):
    values, errors = np.transpose([(hump.K_max, hump.K_max_error) for hump in humps])
    assert 0.91 <= np.mean(np.abs(values - K_max) < 1.96 * errors) <= 0.99
    assert consistent(values.mean(), values.std() / len(values) ** 0.5, K_max)
    assert not consistent(values.mean(), values.std() / len(values) ** 0.5, 1.05 * K_max)


@pytest.mark.parametrize(
    ("estimator", "count"), [("direct", 16384), ("reweighted", 8192), ("conditional", 2048)]
)
def test_calibration_at_a_fixed_count(estimator, count):
    _, s_k, K_max = oracles.precise_tls(GAMMA, **STRONG)["exact"]
    plan, task = planned(kmc.TLS(gamma=GAMMA), STRONG)
    wrong = replace(plan.exact, deviations=plan.exact.deviations.copy())
    wrong.deviations[0, len(plan.marks[0]) :] *= 1.5
    humps, rejected, wrong_rejected = [], [], []
    for reading in readings(plan, task, estimator, Goal(count), count):
        humps.append(reading.measured())
        rejected.append(reading.agreement(plan.exact, True).verdict == "disagrees")
        wrong_rejected.append(reading.agreement(wrong, True).verdict == "disagrees")
    assert_calibrated(humps, K_max)
    assert 0.01 <= np.mean(rejected) <= 0.10
    assert np.mean(wrong_rejected) >= 0.97

    low, high = np.transpose([hump.s_k_interval for hump in humps if hump.s_k_interval])
    assert np.mean((low <= s_k) & (s_k <= high)) >= 0.95
    assert np.mean((low <= 3 * s_k) & (3 * s_k <= high)) < 0.5


@pytest.mark.parametrize(
    ("estimator", "block_size"), [("direct", 4096), ("reweighted", 1024), ("conditional", 256)]
)
def test_calibration_when_stopping_at_a_target(estimator, block_size):
    plan, task = planned(kmc.TLS(gamma=GAMMA), STRONG)
    goal = Goal(precise_enough=Target(plan, 0.08))
    humps = [reading.measured() for reading in readings(plan, task, estimator, goal, block_size)]
    assert all(hump.K_max_error <= 0.08 * hump.K_max for hump in humps)
    assert_calibrated(humps, oracles.precise_tls(GAMMA, **STRONG)["exact"][2])
