"""Equilibria that are simulated, where the exact one is known but withheld."""

from itertools import combinations, product

import numpy as np
import pytest
from scipy.special import ellipk

import analysis
import kmc
from kmc.models.spins.ising import square_energy
from tests.helpers import consistent
from tests.oracles import lattice_bonds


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


# Random graphs
