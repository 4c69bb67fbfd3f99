"""Lattice rules: both kernels and the solver, against a plain twin and known answers."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from tests import plain_rules
from tests.helpers import consistent, kernels_of
from tests.kmc.models.test_rules import judge_small_cases, simulated, small_case
from tests.plain_rules import random_rule


@pytest.mark.parametrize("count", [48, pytest.param(170, marks=pytest.mark.slow)])
def test_random_rules(count):
    with ProcessPoolExecutor(2) as pool:
        covered = list(judge_small_cases(list(pool.map(small_case, range(count)))))
    print(covered)
    assert min(covered) >= 0.95 - 3 * (0.95 * 0.05 / count) ** 0.5  # a case's stages go together
    assert count < 100 or 0.91 <= min(covered) <= max(covered) <= 0.99


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=pytest.mark.slow if seed else ()) for seed in range(6)],
)
def test_random_rules_on_larger_lattices_follow_the_plain_twin(seed):
    source = np.random.default_rng([6, seed])
    model = random_rule(source, *[(2, 3, 3), (3, 5, 2), (2, 6, 2)][seed % 3], balanced=seed < 3)
    last = [plain_rules.gillespie(model, 0.2, 0.7, source) for _ in range(100)]
    for kernel in kernels_of(model):
        (start, end), error = simulated(model, [(0.2, 0.7)], [[0, 0.7]], kernel)
        error = np.hypot(error[1], np.std(last) / 10)
        assert consistent(np.mean(last), error, end)
        assert not consistent(np.mean(last), error, start)
