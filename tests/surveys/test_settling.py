"""Equilibria that are simulated, where the exact one is known but withheld."""

from concurrent.futures import ProcessPoolExecutor
from itertools import combinations
from math import inf
from unittest.mock import patch

import numpy as np
import pytest

import analysis
import kmc
from tests.analysis.experiment.test_settling import enumerated, start_of

MOST_SPINS = 18


def test_an_energy_that_stays_above_its_target_is_refused_for_that():
    """At T = 0 the excitations of the FA model end alone, and then never move."""
    model, jumps = kmc.FredricksonAndersen(size=6, dimension=2), {"T0": inf, "T1": 0, "T": 0.5}
    with pytest.raises(kmc.InputError, match="does not reach its target"):
        analysis.run(analysis.Study(model=model, protocol=jumps))


def tree_with_loops(source, spins, loops):
    pairs = [(spins[k], source.choice(spins[:k])) for k in range(1, len(spins))]
    return pairs + [source.choice(spins, 2, replace=False) for _ in range(loops)]


def clusters(source, size):
    """Dense inside, with few and weaker links between."""
    groups = np.array_split(np.arange(size), source.integers(2, min(size // 2, 4) + 1))
    inside = [pair for group in groups for pair in combinations(group, 2)]
    links = tree_with_loops(source, [source.choice(group) for group in groups], 0)
    weak = 10 ** source.uniform(-1.5, 0, len(links))
    return inside + links, np.append(np.ones(len(inside)), weak)


def decades_apart(source, size):
    pairs = tree_with_loops(source, np.arange(size), source.integers(size))
    return pairs, 10 ** source.uniform(-1, source.uniform(0, 2), len(pairs))


def strong_pairs(source, size):
    pairs = tree_with_loops(source, np.arange(size), source.integers(size))
    return pairs, np.where(source.random(len(pairs)) < 0.25, 10, 1.0)


def even(source, size):
    pairs = tree_with_loops(source, np.arange(size), source.integers(2 * size))
    return pairs, source.uniform(0.5, 1.5, len(pairs))


def random_graph(seed):
    source = np.random.default_rng([31, seed])
    make = (clusters, decades_apart, strong_pairs, even)[seed % 4]
    pairs, sizes = make(source, source.integers(4, MOST_SPINS + 1))
    pairs, first = np.unique(np.sort(pairs), axis=0, return_index=True)
    signs = np.where(source.random(len(pairs)) < source.choice([0, 0.2, 0.5]), -1, 1)
    fields = np.bincount(pairs.ravel(), np.repeat(sizes[first], 2))
    T = fields.max() * 10 ** source.uniform(-1.3, 0.2)
    return pairs, signs * sizes[first], T, str(source.choice(["glauber", "metropolis"])), fields


def graph_outcome(seed):
    """The miss in errors, NaN for a refusal, and the same for a wrong temperature. A graph is easy
    if no flip is rarer than once in a few hundred attempts."""
    pairs, couplings, T, rule, fields = random_graph(seed)
    easy = 2 * fields.max() / T < 6
    with patch("kmc.models.spins.family.MAX_SOLVABLE_SPINS", 0):
        try:
            energy, error = start_of(kmc.SpinGlass.from_bonds(pairs, couplings, rule=rule), T)
        except kmc.InputError as refusal:
            assert "out of this model's reach" in str(refusal)
            return np.nan, np.nan, easy
    return *((energy - enumerated(pairs, couplings, x * T)) / error for x in (1, 1.1)), easy


@pytest.mark.parametrize("count", [48, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.timeout(2400)
def test_no_random_graph_passes_a_wrong_equilibrium(count):
    with ProcessPoolExecutor(2) as pool:
        misses, wrong, easy = np.transpose(list(pool.map(graph_outcome, range(count))))
    answered, easy = np.isfinite(misses), easy.astype(bool)
    worst, covered = np.abs(misses[answered]).max(), np.mean(np.abs(misses[answered]) < 1.96)
    print(f"{answered.sum()} answered, {easy.sum()} easy, worst {worst:.2f}, covered {covered:.3f}")
    assert worst < 4.5
    assert covered >= 0.91
    assert answered[easy].all()
    assert 0.3 < easy.mean() < 0.7
    assert np.mean(np.abs(wrong[easy]) > 4.5) > 0.8
