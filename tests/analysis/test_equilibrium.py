"""Equilibria that are simulated, where the exact one is known but withheld."""

from concurrent.futures import ProcessPoolExecutor
from itertools import combinations, product
from math import inf
from unittest.mock import patch

import numpy as np
import pytest
from scipy.special import ellipk

import analysis
import kmc
from kmc.models.spins.square import square_energy
from tests.helpers import consistent
from tests.oracles import lattice_bonds

MOST_SPINS = 18


def enumerated(pairs, couplings, T):
    """The energy per spin, from every state."""
    size = np.max(pairs) + 1
    states = np.arange(2 ** (size - 1))
    energies = sum(
        J * (2.0 * ((states >> i ^ states >> j) & 1) - 1)
        for (i, j), J in zip(pairs, couplings, strict=True)
    )
    weights = np.exp((energies.min() - energies) / T)
    return weights @ energies / weights.sum() / size


def start_of(model, T0, **ensemble):
    """The energy at t = 0 and its error, or the refusal."""
    study = analysis.Study(
        model=model,
        protocol={"T0": T0, "stages": [{"T": T0, "duration": 1e-3}]},
        ensemble={"seed": 1, "trajectories": 2**14, "theory": False} | ensemble,
        output={"times": [0]},
    )
    result = analysis.run(study, threads=1)
    return result.kmc.item(), result.kmc_error.item()


def cliques():
    pairs = [*combinations(range(9), 2), *combinations(range(9, 18), 2), (0, 9)]
    return pairs, np.ones(len(pairs))


def test_cliques_that_freeze_alike_do_not_pass():
    """Each freezes at random, so the weak bond between them is as often broken as not."""
    with pytest.raises(kmc.InputError, match="T0 = 2 is out of this model's reach"):
        start_of(kmc.SpinGlass.from_bonds(*cliques()), 2)


def test_cliques_pass_where_they_melt():
    energy, error = start_of(kmc.SpinGlass.from_bonds(*cliques()), 8)
    assert consistent(energy, error, enumerated(*cliques(), 8))
    assert not consistent(energy, error, enumerated(*cliques(), 7.5))


def test_strong_bonds_do_not_widen_the_tolerance():
    """Each ring has t_w = 5e15."""
    pairs = np.vstack([np.add(lattice_bonds(6, 1), 6 * ring) for ring in range(3)])
    model = kmc.SpinGlass.from_bonds(pairs, [1, 1, 1, 10, 0.3, 10] * 3)
    with pytest.raises(kmc.InputError, match="out of this model's reach"):
        analysis.run(analysis.Study(model=model, protocol={"T0": 2, "T1": 0.5, "T": 1}))


def test_a_start_in_which_every_sample_is_equal():
    energy, error = start_of(kmc.Ising(size=8, dimension=2), 0.4)
    assert energy == pytest.approx(-2, abs=1e-6)
    assert error < 1e-4


@pytest.mark.parametrize(
    ("side", "T"),
    [*product([3, 4], [0.05, 0.9, 2.0, 2 / np.arcsinh(1), 2.6, 30, 5e3]), (4, 1e5)],
)
def test_the_square_ferromagnets_formula_is_the_sum_over_states(side, T):
    pairs = lattice_bonds(side, 2)
    truth = enumerated(pairs, np.ones(len(pairs)), T)
    assert square_energy(side, 1 / T) == pytest.approx(truth, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("T", [1.0, 2.1, 2.5, 10])
def test_a_large_square_has_onsagers_energy(T):
    K = 1 / T
    modulus = 2 * np.sinh(2 * K) / np.cosh(2 * K) ** 2
    bracket = 1 + 2 / np.pi * (2 * np.tanh(2 * K) ** 2 - 1) * ellipk(modulus**2)
    for J in (3, -3):
        energy = kmc.Ising(size=1000, dimension=2, J=J).equilibrium_energy(3 * T)
        assert energy == pytest.approx(-3 * bracket / np.tanh(2 * K), rel=1e-9)


@pytest.mark.survey
def test_an_energy_that_stays_above_its_target_is_refused_for_that():
    """At T = 0 the excitations of the FA model end alone, and then never move."""
    model, jumps = kmc.FredricksonAndersen(size=6, dimension=2), {"T0": inf, "T1": 0, "T": 0.5}
    with pytest.raises(kmc.InputError, match="does not reach its target"):
        analysis.run(analysis.Study(model=model, protocol=jumps))


# Random graphs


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


@pytest.mark.parametrize(
    "count", [pytest.param(48, marks=pytest.mark.survey), pytest.param(200, marks=pytest.mark.slow)]
)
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
