"""Spin glasses as they are published, and fields."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests import oracles
from tests.helpers import BUILT_IN, consistent, energies_of, make_job

BANNER = "%%MatrixMarket matrix coordinate"
TRIANGLE = [(0, 1), (1, 2), (0, 2)]


def energy_at_one(pairs, J):
    oracle = oracles.ising_graph(pairs, J)
    return pytest.approx(oracle.equilibrium(1) @ oracle.energies)


def study(text, **model):
    Path("bonds.csv").write_text(text)
    return analysis.Study(
        model={"kind": "spin_glass", "bonds": "bonds.csv"} | model, protocol=BUILT_IN
    )


def bonds(text, **model):
    return study(text, **model).model


@pytest.mark.parametrize(
    "text",
    [
        "i,j,J\n0,1,2\n1,2,-0.5\n",
        "J;i;j\n2;1;2\n-0,5;3;2\n",
        "I,J,j\n0,1,2\n1,2,-0.5\n",
        "I,j,J\n0,1,2\n1,2,-0.5\n",
        "I,J,J\n10,20,2\n20,30,-0.5\n",
        "i\tj\tCoupling (K)\na\tb\t2\nb\tc\t-0.5\n",
        "# made up\n1 2 2\n2 3 -0.5\n",
        "A small glass\n1 2 2\n2 3 -0.5\n",
        "Instance 7, made up\n1 2 2\n2 3 -0.5\n",
        "weight,source,target\n2,1,2\n-0.5,2,3\n",
        "3 2\n1 2 2\n2 3 -0.5\n",
        "3 2 \r\n0 1 2\r\n1 2 -0.5\r\n",
        "3,2,\n1,2,2\n2,3,-0.5\n",
        "3\n1 2 2\n2 3 -0.5\n",
        "c\nc A small instance\nMAX-CUT 3 2\n1 2 2\n2 3 -0.5\n",
        "3 3 2\n2 1 2\n3 2 -0.5\n",
        "1 1 0.0\n1 2 2\n2 3 -0.5\n",
        f"{BANNER} real symmetric\n% made up\n\n3 3 2\n2 1 2\n3 2 -0.5\n",
        f"{BANNER} real general\n3 3 4\n2 1 2\n1 2 2\n3 2 -0.5\n2 3 -0.5\n",
        f"{BANNER} real general\n3 3 2\n1 2 2\n2 3 -0.5\n",
        f"{BANNER} real general\n3 3 2\n1 2 +2.0\n2 3 -5.0D-01\n",
        f"{BANNER} real general\n3 3 2\n1 2 2,0\n2 3 -0,5\n",
        "%%MatrixMarket matrix array real symmetric\n3 3\n0\n2\n0\n0\n-0.5\n0\n",
    ],
)
def test_bonds_however_they_are_written(text):
    oracle = oracles.ising_graph([(0, 1), (1, 2)], [2, -0.5])
    assert bonds(text).equilibrium_energy(1) == pytest.approx(
        oracle.equilibrium(1) @ oracle.energies
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("i,j,J\n0,1,1\n1,1,1\n1,1,2\n", "line 4: this bond is also on line 3"),
        ("3 3\n1 2 1\n2 3 1\n", "3 bonds, but 2 follow. Is the file cut off"),
        ("3 2\n1 2 1\n2 4 1\n", "line 3: .*from 1 to 3"),
        ("3 2\n0 2 1\n2 3 1\n", "line 3: .*from 0 to 2"),
        ("3 2\n", "no bonds follow"),
        ("1000000000 1\n1 2 1\n", "line 1: 1,000,000,000 spins are more than the limit"),
        (f"{BANNER} real symmetric\n1000000000 1000000000 1\n2 1 1\n", "1,000,000,000 spins"),
        (f"{BANNER} real symmetric\n3 3 9000000000\n2 1 1\n", "9,000,000,000 bonds"),
        (f"{BANNER} real symmetric\n3 3 2\n2 1 1\n", "not valid Matrix Market"),
        (f"{BANNER} integer symmetric\n3 3 1\n2 1 -0.7\n", "line 3: -0.7 is no integer"),
        (f"{BANNER} pattern symmetric\n3 3 1\n2 1 -0.7\n", "line 3, .*pattern has no values"),
        ("%%MatrixMarket matrix array real symmetric\n3 3\n0\n2\n0\n0\n", "6 entries, but 4"),
        (f"{BANNER} real symmetric\n3 3 1\n2 x 1\n", "not valid Matrix Market.*3"),
        (f"{BANNER} real general\n3 3 2\n2 1 1\n1 2 -1\n", "differs from its mirror"),
        (f"{BANNER} real general\n3 3 2\n2 1 1\n2 1 1\n", "given twice"),
        (f"{BANNER} real general\n3 2 1\n2 1 1\n", "square"),
        (f"{BANNER} complex general\n3 3 1\n2 1 1 0\n", "real"),
        ("i,j,J\n0,1,1\n1,0,1\n", "line 3: this bond is also on line 2"),
        ("i,j,J\n0,1,1\n1,2,x\n", "line 3: .*not a number"),
        ("i,j,J\n0,1,1\n1,2.5,1\n", "line 3: .*whole"),
        ("i,j,J\n0,1,1\n1,,1\n", "line 3: a bond needs two spins"),
        ("i,j\n0,1\n", "add the couplings"),
        ("a,b,c\n0,1,1\n", "needs the columns i, j and J"),
        ("i,j,J\n0,1,0\n", "not all 0"),
    ],
)
def test_bad_bonds(text, cause):
    with pytest.raises(kmc.InputError, match=cause):
        bonds(text)


def test_spins_without_bonds_count_only_if_a_line_says_so():
    plain, counted = study("1 2 1\n5 6 1\n"), "6 2\n1 2 1\n5 6 1\n"
    assert plain.model.equilibrium_energy(1) == pytest.approx(-math.tanh(1) / 2)
    assert "names the spin 3" in plain.warnings[0]
    assert bonds(counted).equilibrium_energy(1) == pytest.approx(-math.tanh(1) / 3)
    assert not study(counted).warnings
    assert "6 spins (2 without a bond), 2 bonds and 0 fields" in study(counted).notes[0]


def test_a_damaged_first_cell_is_not_silently_a_name():
    with pytest.raises(kmc.InputError, match="line 2: 'n/a' is no number"):
        study("i,j,J\nn/a,2,1\n2,3,1\n").model  # noqa: B018


def test_a_matrix_with_no_break_spaces():
    text = f"{BANNER} real symmetric\n3 3 2\n2 1 2\n3 2 -0.5\n".replace(" ", "\N{NO-BREAK SPACE}")
    assert bonds(text).equilibrium_energy(1) == bonds("0 1 2\n1 2 -0.5\n").equilibrium_energy(1)


def test_a_first_bond_that_could_be_counts_stays_a_bond():
    ring = [(3, 2), (0, 1), (1, 2), (3, 0)]
    assert bonds("4 3 1\n1 2 1\n2 3 -1\n4 1 1\n").equilibrium_energy(1) == energy_at_one(
        ring, [1, 1, -1, 1]
    )


def test_counts_with_a_known_energy_and_fields_on_the_diagonal():
    model = bonds("3 5 -4.2\n1 2 1\n2 3 1\n1 3 -2\n1 1 0.5\n3 3 -0.25\n", field=0.1)
    pairs = [*TRIANGLE, (0, 0), (1, 1), (2, 2)]
    assert model.equilibrium_energy(1) == energy_at_one(pairs, [1, 1, -2, 0.6, 0.1, -0.15])


def test_the_max_cut_convention_turns_the_signs_and_is_said(kovacs, no_figures):
    text = f"{BANNER} pattern symmetric\n3 3 3\n2 1\n3 2\n3 1\n"
    assert bonds(text).equilibrium_energy(1) == energy_at_one(TRIANGLE, 1)
    assert "favours equal spins" in study(text).notes[0]
    assert bonds(text, convention="Max-Cut").equilibrium_energy(1) == energy_at_one(TRIANGLE, -1)
    keys = "kind=spin_glass", "bonds=bonds.csv", "convention=max-cut", "field=0.3"
    settings = [f"--set=model.{key}" for key in keys]
    outcome = kovacs("run", *settings, "--set=ensemble.trajectories=0")
    assert "favours opposite spins" in outcome.out


def test_fields_are_part_of_the_fingerprint():
    models = [kmc.SpinGlass.from_bonds([(0, 1), (0, 0)], [1, h]) for h in (0, 0.1, 0.2)]
    plain = kmc.SpinGlass.from_bonds([(0, 1)], [1], field=0)
    prints = [model.fingerprint([1]) for model in (*models, plain)]
    assert len(set(prints)) == 3
    assert prints[0] == prints[-1]


@pytest.mark.parametrize("estimator", ["direct", "multispin"])
@pytest.mark.parametrize("couplings", ["bimodal", "gaussian"])
@pytest.mark.mostly_long(every=2)
def test_drawn_couplings_in_a_field(couplings, estimator):
    stages, marks, source = [(0.8, 2)], [[0.5, 2]], np.random.default_rng(1)
    pairs = [*TRIANGLE, (0, 0), (1, 1), (2, 2)]
    draws = source.normal(size=(300, 3))
    signs = 2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1

    def average(field):
        samples = signs if couplings == "bimodal" else draws
        each = [
            oracles.ising_graph(pairs, [*J, *[field] * 3]).mean_energy(math.inf, stages, marks)
            for J in samples
        ]
        return np.mean(each, 0), np.std(each, 0) / math.sqrt(len(each)) * (samples is draws)

    model = kmc.SpinGlass(size=3, dimension=1, couplings=couplings, field=0.7)
    job = make_job(model, stages, marks, T0=math.inf, estimator=estimator)
    mean, error = energies_of(job, 40_000)
    for field in (0.7, 0):
        truth, its_error = average(field)
        assert consistent(mean, np.hypot(error, its_error), truth) == (field > 0)


@pytest.mark.parametrize(("J", "field"), [(1, -0.3), (-1, 0.8)])
@pytest.mark.mostly_long(every=2)
def test_a_long_ring_in_a_field_starts_where_its_transfer_matrix_says(J, field):
    spins = np.array([1, -1])
    energies = -J * np.outer(spins, spins) - field * np.add.outer(spins, spins) / 2
    transfer = np.exp(-energies / 1.2)
    pairs = transfer * np.linalg.matrix_power(transfer, 23)
    result = analysis.run(
        analysis.Study(
            model=kmc.Ising(size=24, J=J, field=field),
            protocol={"T0": 1.2, "stages": [{"T": 1.2, "duration": 1}]},
            ensemble={"trajectories": 4000, "seed": 1},
            output={"times": [0]},
        )
    )
    assert consistent(result.kmc, result.kmc_error, (pairs * energies).sum() / pairs.sum())
    assert not consistent(result.kmc, result.kmc_error, -math.tanh(1 / 1.2))


# Problems in zeros and ones.

Q = np.array([[0.4, 1.4, -2.9, 0], [1.4, -2.7, -0.2, 1.2], [-2.9, -0.2, 0.8, 1], [0, 1.2, 1, -1]])
BITS = np.array(list(itertools.product((0, 1), repeat=4)))


def entries_of(matrix):
    return [f"{i + 1} {j + 1} {matrix[i, j]}\n" for i, j in np.argwhere(matrix)]


QUBO = "4 9\n" + "".join(entries_of(np.triu(Q)))


def boltzmann(values, T, field=0.0):
    energies = np.einsum("si,ij,sj->s", BITS, Q, BITS) - field * BITS.sum(axis=1)
    weights = np.exp(-(energies - energies.min()) / T)
    return weights @ (energies if values is None else values) / weights.sum() / 4


@pytest.mark.parametrize(
    "text",
    [
        QUBO,
        f"{BANNER} real symmetric\n4 4 9\n" + "".join(entries_of(np.tril(Q))),
        f"{BANNER} real general\n4 4 14\n" + "".join(entries_of(Q)),
        f"{BANNER} real general\n4 4 9\n" + "".join(entries_of(np.triu(Q) + np.triu(Q, 1))),
    ],
)
@pytest.mark.parametrize("field", [None, 0.7])
def test_a_quadratic_form(text, field):
    model = bonds(text, convention="qubo", field=field)
    for T in (1e-3, 1):
        assert model.equilibrium_energy(T) == pytest.approx(boltzmann(None, T, field or 0))


@pytest.mark.parametrize("kernel", ["rejection_free", "multispin"])
@pytest.mark.mostly_long(every=2)
def test_a_quadratic_form_is_simulated_in_zeros_and_ones(kernel):
    Path("bonds.csv").write_text(QUBO)
    stages = [{"T": 2, "rate": 1}, {"T": 2, "duration": 60}]
    result = analysis.run(
        analysis.Study(
            model={"kind": "spin_glass", "bonds": "bonds.csv", "convention": "qubo"},
            protocol={"T0": 5, "stages": stages},
            ensemble={"trajectories": 20_000, "kernel": kernel, "seed": 1},
            output={"points": 5, "observables": ["magnetisation"]},
        )
    )
    assert consistent(result.kmc, result.kmc_error, result.exact)
    last = result.isel(t=-1)
    assert consistent(last.kmc, last.kmc_error, boltzmann(None, 2))
    assert not consistent(last.kmc, last.kmc_error, boltzmann(None, 2.3))
    assert consistent(last.observable_kmc, last.observable_kmc_error, boltzmann(BITS.sum(1), 2))


def test_a_full_diagonal_suggests_a_quadratic_form():
    assert 'convention = "qubo"' in " ".join(study(QUBO).notes)
    assert "qubo" not in " ".join(study("4 3\n1 1 1\n1 2 1\n3 4 1\n").notes)
