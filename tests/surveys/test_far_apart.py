"""Terms many decades apart, weak fields, and other inputs on which a tolerance once decided."""

import itertools
import shutil

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from tests.analysis.experiment.test_far_apart import run, said
from tests.combinations.extremes import HardCore
from tests.helpers import ROOT, consistent


def test_a_hard_core_on_the_largest_solvable_ring():
    huge, mild = (HardCore(size=16, core=core, potential=1, further=0) for core in (1e30, 200))
    ours, theirs = (exact_hump(model, T0=2, T1=0.3, T=0.6) for model in (huge, mild))
    assert (ours.t_w, ours.K_max) == pytest.approx((theirs.t_w, theirs.K_max), rel=1e-6)
    assert not ours.warnings


def square_lattice(side, field, T):
    """Its energy and magnetisation, by the transfer matrix of its rows."""
    rows = np.array(list(itertools.product((-1, 1), repeat=side)))
    within, spins = (rows * np.roll(rows, 1, axis=1)).sum(axis=1), rows.sum(axis=1)
    energies = -(rows @ rows.T + (within + field * spins)[:, None])
    step = np.exp(-energies / T)
    weights = step * np.linalg.matrix_power(step, side - 1).T
    return [(weights * each).sum() / weights.sum() / side for each in (energies, spins[:, None])]


@pytest.mark.parametrize(("field", "T"), [(0.02, 1.5), (0.02, 2.0), (0.002, 2.0), (1.0, 1.5)])
def test_a_weak_field_leaves_both_phases_their_weight(field, T):
    model, (energy, order) = (
        kmc.Ising(size=5, dimension=2, field=field),
        square_lattice(5, field, T),
    )
    try:
        result = run(model, T, [(T, 1)], ["magnetisation"], trajectories=4000)
    except kmc.InputError as refusal:  # the phases exchange only once in some 1e4 attempts
        assert (field, T, "out of this model's reach" in str(refusal)) == (0.02, 1.5, True)
        return
    assert consistent(result.kmc, result.kmc_error, energy)
    assert consistent(result.observable_kmc, result.observable_kmc_error, order)
    assert not consistent(result.observable_kmc, result.observable_kmc_error, order + 0.2)


def test_an_old_run_in_a_weak_field_is_done_again(no_figures):
    shutil.copytree(ROOT / "tests/data/format-4/weak-field", "a")
    after = analysis.run(analysis.replay(analysis.load("a")), out="a", resume=True)
    found, (_, order) = (
        (after.observable_kmc, after.observable_kmc_error),
        square_lattice(5, 0.05, 1.9),
    )
    assert "done afresh" in said(after)
    assert consistent(*found, order)
    assert not consistent(*found, order + 0.2)
