"""Lattice rules: both kernels and the solver, against a plain twin and known answers."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from tests import oracles, plain_rules
from tests.helpers import Potts, consistent, energies_of, kernels_of, make_job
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


def potts_energy(q, T):
    """Of 3 × 3 sites in equilibrium, by Fortuin and Kasteleyn's sum over the sets of bonds."""
    bonds = list(oracles.lattice_bonds(3, 2))
    chosen = (np.arange(2 ** len(bonds))[:, None] >> np.arange(len(bonds))) % 2 == 1
    cluster = np.tile(np.arange(9, dtype=np.int8), (len(chosen), 1))
    for (a, b), joined in zip(bonds, chosen.T, strict=True):
        merges = joined[:, None] & (cluster == cluster[:, [b]])
        cluster = np.where(merges, cluster[:, [a]], cluster)
    counts, v = chosen.sum(axis=1), np.expm1(1 / T)
    weights = v**counts * float(q) ** (cluster == np.arange(9)).sum(axis=1)
    return -(1 + 1 / v) * (weights @ counts) / weights.sum() / 9


@pytest.mark.parametrize("q", [10, pytest.param(20, marks=pytest.mark.slow)])
def test_many_colours_reach_their_equilibrium(q):
    model = Potts(q=q, size=3)
    for kernel, count in (("direct", 2000), ("multispin", 65_536)):
        job = make_job(model, [(1, 60)], [[60]], T0=np.inf, estimator=kernel)
        mean, error = energies_of(job, count)
        assert consistent(mean, error, potts_energy(q, 1))
        assert not consistent(mean, error, potts_energy(q // 2, 1))
