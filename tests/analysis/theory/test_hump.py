"""The hump by the master equation and by linear response."""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

import analysis
import kmc
from analysis.theory import exact_hump, linear_hump
from analysis.theory.hump import Theory
from analysis.theory.solvers.base import OutOfReach
from analysis.theory.solvers.krylov import KrylovSolver
from analysis.theory.solvers.precise import PreciseSolver
from analysis.theory.solvers.spectral import EigenSolver
from analysis.theory.solvers.squaring import SquaringSolver
from tests import oracles
from tests.helpers import BUILT_IN, RUNS, consistent

# gamma, T0, T1, T; exact t_w, s_k, K_max; linear t_w, K_max. From 150-digit arithmetic.
TLS_TABLE = """
0.1,0.4304304304,0.4295704296,0.43,1368.054783,29.86085694,6.385176471e-6,1358.372783,6.430634788e-6
0.1,0.4304304304,0.4095238095,0.43,58.15820986,29.86085694,2.143811571e-4,40.69704578,3.064375078e-4
0.0001,0.4304304304,0.4295704296,0.43,2506.612658,2423.076193,0.2624364949,2492.52573,0.2628533497
10,0.4304304304,0.4295704296,0.43,1364.624136,0.528617116,6.498121988e-10,1354.941957,6.544385016e-10
0.01,2.0,0.7,1.2,75.59896224,19.66220299,0.1553998058,32.87281053,0.1714111571
0.01,0.7,2.0,1.2,6.55989432,19.66220299,0.1690868239,10.58746891,0.2662301479
0.1,0.43000043,0.42999957,0.43,1356.424529,29.86085694,6.443463208e-6,1356.414895,6.44350892e-6
0.1,0.1001,0.0999,0.1,1.535380363e+13,145.4183193,5.269076513e-26,1.48139269e+13,5.473316169e-26
"""
TLS_ROWS = [tuple(map(float, row.split(","))) for row in TLS_TABLE.split()]
SPIN_ROWS = [
    (kmc.Ising(size=10), 4.0, 1.0, 1.5, 1.680475086, 1.098544617, 0.04565636939),
    (kmc.Ising(size=1000), 4.0, 1.0, 1.5, 1.615725360, 0.9828031177, 0.03899650636),
    (kmc.East(size=10), 2.0, 0.4, 0.7, 70.07373070, 16.43372175, 0.2099079361),
    (kmc.FredricksonAndersen(size=10), 2.0, 0.4, 0.7, 52.44345439, 7.924651556, 0.1648646620),
]


def figures(hump):
    return hump.t_w, hump.s_k, hump.K_max


def as_network(model):
    return kmc.Network(model.level_energies, model.transitions)


@pytest.mark.parametrize("form", [lambda model: model, as_network], ids=["tls", "network"])
@pytest.mark.parametrize("row", TLS_ROWS)
def test_tls_reference_values(row, form):
    gamma, T0, T1, T, t_w, s_k, K_max, linear_t_w, linear_K_max = row
    model = form(kmc.TLS(gamma=gamma))
    exact, linear = (solve(model, T0=T0, T1=T1, T=T) for solve in (exact_hump, linear_hump))
    np.testing.assert_allclose(figures(exact), (t_w, s_k, K_max), rtol=1e-7)
    np.testing.assert_allclose(figures(linear), (linear_t_w, s_k, linear_K_max), rtol=1e-7)
    assert not exact.warnings + linear.warnings


@pytest.mark.parametrize("gamma", [0, 1e-3, 1e3])
@pytest.mark.parametrize("T", [0.05, 0.43, 10])
@pytest.mark.mostly_long(every=4)
def test_tls_against_high_precision(T, gamma):
    for up, down in itertools.product((1 + 1e-6, 10), repeat=2):
        for T0, T1 in ((T * up, T / down), (T / up, T * down)):
            truth = oracles.precise_tls(gamma, T0, T1, T)
            for name, solve in (("exact", exact_hump), ("linear", linear_hump)):
                if truth[name][0] == np.inf:  # a static barrier of 7 at T1 = 0.005 takes e^1400
                    with pytest.raises(kmc.InputError, match="float64"):
                        solve(kmc.TLS(gamma=gamma), T0=T0, T1=T1, T=T)
                    continue
                hump = solve(kmc.TLS(gamma=gamma), T0=T0, T1=T1, T=T)
                np.testing.assert_allclose(figures(hump), truth[name], rtol=1e-7)
                assert not hump.warnings


@pytest.mark.parametrize("row", SPIN_ROWS, ids=lambda row: f"{row[0].kind}{row[0].size}")
@pytest.mark.mostly_long(every=4)
def test_spin_reference_values_solved_and_simulated(row):
    model, T0, T1, T, *truth = row
    result = analysis.run(
        analysis.Study(
            model=model,
            protocol={"T0": T0, "T1": T1, "T": T},
            ensemble={"target_error": 0.03, "seed": 1},
            output={"times": [truth[1]]},
        )
    )
    solved = [result[name].sel(by="exact") for name in ("t_w", "s_k", "K_max")]
    np.testing.assert_allclose(solved, truth, rtol=1e-6)
    assert consistent(result.kmc, result.kmc_error, truth[2])
    assert not consistent(result.kmc, result.kmc_error, 1.3 * truth[2])


def solved_by(solver, model, T0, T1, T):
    study = analysis.Study(model=model, protocol={"T0": T0, "T1": T1, "T": T})
    theory, chains = Theory(study.jumps, study.followed), study.conditions.family.chain
    more = [study.conditions.conditions] if solver is PreciseSolver else []
    theory._solvers = [solver(chains, *more)]
    return theory.exact(study.jumps)


@pytest.mark.parametrize("solver", [EigenSolver, SquaringSolver, KrylovSolver])
def test_each_solver_meets_the_east_ring(solver):
    model, *temperatures = SPIN_ROWS[2][:4]
    hump = solved_by(solver, model, *temperatures)
    np.testing.assert_allclose(figures(hump), SPIN_ROWS[2][4:], rtol=1e-7)


def test_fourteen_spins_are_solved():
    hump = exact_hump(kmc.East(size=14), T0=2, T1=0.4, T=0.7)
    assert hump.relative_error < 1e-6
    assert hump.t_w > SPIN_ROWS[2][4]  # a longer ring keeps more of its slow, long domains


@pytest.mark.parametrize("solver", [EigenSolver, SquaringSolver, KrylovSolver])
def test_error_estimates_hold_as_stiffness_grows(solver):
    """Each solver is right to within its estimate, or gives up. None is silently wrong."""
    source, answered = np.random.default_rng(1), 0
    for T in np.geomspace(1, 0.08, 12):
        energies = source.uniform(0, 2, 8)
        pairs = [(i, source.integers(i)) for i in range(1, 8)] + [(0, 7)]
        model = kmc.Network.from_saddles(energies, pairs, source.uniform(2, 5, 8))
        temperatures = [1.3 * T, 0.9 * T, T]
        truth = solved_by(PreciseSolver, model, *temperatures)
        try:
            hump = solved_by(solver, model, *temperatures)
        except OutOfReach:
            continue
        answered += 1
        assert abs(hump.K_max - truth.K_max) <= hump.curve_error + truth.curve_error
        if hump.s_k is not None:
            np.testing.assert_allclose(
                figures(hump), figures(truth), rtol=hump.relative_error + 1e-9
            )
            assert hump.relative_error <= 1e-6 or "unreliable" in hump.warnings[-1]
    assert answered >= 4


def test_large_sparse_lattice_is_the_sum_of_its_two_axes():
    """Independent coordinates add their energies, so a 60×60 lattice has the hump of a line."""
    heights = np.random.default_rng(1).normal(size=60)
    steps = np.column_stack([np.arange(59), np.arange(1, 60)])
    line = kmc.Network.from_saddles(heights, steps, heights[steps].max(axis=1) + 0.5)
    energies = np.add.outer(heights, heights).ravel()
    lattice = kmc.Network(energies, lambda T: sparse.kronsum(line.rates(T), line.rates(T)))
    hump = exact_hump(lattice, **BUILT_IN)
    assert hump.method == "sparse Krylov"
    np.testing.assert_allclose(figures(hump), figures(exact_hump(line, **BUILT_IN)), rtol=1e-6)


@pytest.mark.parametrize("T1", [0.7, 1.1])
def test_energy_during_the_wait(T1):
    oracle, hump = oracles.tls(), exact_hump(kmc.TLS(), T0=2, T1=T1, T=1.2)
    t = np.linspace(0, hump.t_w, 5)
    start, end = (oracle.equilibrium(T) @ oracle.energies for T in (2, 1.2))
    energy = oracle.mean_energy(2, [(T1, hump.t_w)], [t])
    np.testing.assert_allclose(hump.approach(t), (energy - end) / (start - end), atol=1e-12)


@pytest.mark.parametrize("waiting_time", [0, 20, 500])
def test_own_waiting_time(waiting_time):
    oracle, s = oracles.tls(), [0, 3, 20, 100]
    energy = oracle.mean_energy(2, [(0.7, waiting_time), (1.2, 100)], [[], s])
    start, end = (oracle.equilibrium(T) @ oracle.energies for T in (2, 1.2))
    hump = exact_hump(kmc.TLS(), **BUILT_IN, waiting_time=waiting_time)
    np.testing.assert_allclose(hump(s), (energy - end) / (start - end), rtol=1e-9)
    assert hump.t_w == waiting_time
    assert abs(hump.K_max) >= np.abs(hump(np.linspace(0, 300, 3001))).max()


@pytest.mark.parametrize(
    "model",
    [
        kmc.TLS(v_plus=3),
        kmc.TLS(v_plus=3, gamma=0),
        kmc.TLS(barriers=[3] * 3),
        as_network(kmc.TLS(v_plus=3)),
    ],
)
def test_equal_barriers_have_no_hump_and_say_so(model):
    for solve in (exact_hump, linear_hump):
        hump = solve(model, **BUILT_IN)
        assert (hump.s_k, hump.K_max) == (None, 0)
        assert "There is no" in hump.warnings[0]


@pytest.mark.parametrize("weights", [[1, 1e-20], [1e-20, 1], [3, 1]])
def test_a_rare_barrier_keeps_its_digits(weights):
    model = kmc.TLS(weights=weights)
    truth = solved_by(PreciseSolver, model, 2, 0.7, 1.2)
    np.testing.assert_allclose(figures(exact_hump(model, **BUILT_IN)), figures(truth), rtol=1e-7)


def test_a_target_that_is_never_reached_is_refused():
    with pytest.raises(kmc.InputError, match="never reaches"):
        exact_hump(kmc.TLS(), T0=2, T1=0.001, T=1.2)


def test_a_target_that_is_crossed_again_is_reported():
    """A driven cycle, whose energy oscillates."""
    size = 12
    energies = np.cos(2 * np.pi * np.arange(size) / size)
    pairs = [(i, (i + 1) % size) for i in range(size)]
    cycle = kmc.Network.from_activations(energies, pairs, 0.3 * energies)
    hump = exact_hump(cycle, T0=2, T1=0.99, T=1)
    assert any("crosses its target" in warning for warning in hump.warnings)
    assert (hump.approach(np.linspace(0, hump.t_w, 200)[:-1]) > 0).all()


RING_ENERGIES = """2.0 1.65 0.81 1.1 0.83 1.04 1.11 1.56 0.6 0.81 2.37 0.99 1.86 1.97 2.6 0.38 2.31
2.06 2.32 1.32 1.39 0.99 2.69 2.38 1.2 0.49 1.59 0.91"""
RING_ACTIVATIONS = """0.93 0.26 0.33 0.35 0.37 0.63 0.37 0.82 0.37 0.26 0.49 0.69 0.58 0.96 0.48
0.51 0.14 0.33 0.48 0.55 0.23 0.17 0.24 0.56 0.99 0.14 0.29 0.03"""


@pytest.mark.parametrize("solver", [EigenSolver, SquaringSolver, KrylovSolver])
def test_the_highest_of_several_peaks(solver):
    energies, activations = (
        np.array(text.split(), float) for text in (RING_ENERGIES, RING_ACTIVATIONS)
    )
    ring = kmc.Network.from_activations(
        energies, [(i, (i + 1) % 28) for i in range(28)], activations
    )
    hump = solved_by(solver, ring, 2, 0.6, 1)
    assert (hump.s_k, hump.K_max) == pytest.approx((7.469728, 0.35195962), rel=2e-7)


@pytest.mark.parametrize("theory", [True, False])
@pytest.mark.parametrize(
    ("pairs", "activations", "cause"),
    [
        ([(0, 1), (1, 0), (1, 2)], [2, 1, 1], "'2' is the stationary state at both"),
        ([(0, 1), (1, 2), (2, 0)], [0.7, 0.7, 0.7], "the same at protocol.T0"),
    ],
)
def test_no_hump_is_made_of_rounding(pairs, activations, cause, theory):
    model = kmc.Network.from_activations([0, 1, 0.5], pairs, activations, prefactors=[1, 3, 7])
    with pytest.raises(kmc.InputError, match=cause):
        analysis.run(analysis.Study(model=model, protocol=BUILT_IN, ensemble={"theory": theory}))


@pytest.mark.long
def test_several_threads_get_the_serial_values():
    def solve(seed):
        source = np.random.default_rng(seed)
        size, T = source.integers(5, 10), source.uniform(0.02, 0.05)
        pairs = [(i, i + 1) for i in range(size - 1)]
        model = kmc.Network.from_saddles(
            source.uniform(0, 2, size), pairs, source.uniform(2, 5, size - 1)
        )
        hump = exact_hump(model, T0=1.3 * T, T1=0.9 * T, T=T)
        return *figures(hump), hump.method

    serial, interval = list(map(solve, range(18))), sys.getswitchinterval()
    assert sum(row[-1] == "extended precision" for row in serial) >= 9
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            assert list(pool.map(solve, range(18))) == serial
    finally:
        sys.setswitchinterval(interval)


def test_blas_threads_do_not_change_a_bit():
    def solve(threads):
        with threadpool_limits(threads, "blas"):
            return figures(exact_hump(kmc.East(size=12), T0=2, T1=0.4, T=0.7))

    assert solve(1) == solve(2)


def test_rates_that_underflow():
    pairs = [(0, 2), (2, 0), (1, 2), (2, 1), (1, 3), (3, 1)]
    model = kmc.Network.from_activations([0, 0.01, 1, 0.02], pairs, [1, 0, 0.99, 0, 0.02, 0.01])
    found = [model.equilibrium(1 / beta)[1] for beta in (740, 800)]
    assert found == pytest.approx([6.1088e-4, 3.3535e-4], rel=1e-4)
    for beta in (740, 800):  # a function of T gives only the rounded rates
        with pytest.raises(kmc.InputError, match="underflow"):
            as_network(model).equilibrium(1 / beta)


def test_a_generator_is_not_read_transposed():
    W = np.array([[-1.0, 3], [1, -3]])
    with pytest.raises(kmc.InputError, match="transpose it"):
        kmc.Network([0, 1], lambda T: W).equilibrium(1)
    assert kmc.Network([0, 1], lambda T: W.T).equilibrium(1) == pytest.approx([0.75, 0.25])


def test_a_stationary_state_that_does_not_factorise():
    source, index = np.random.default_rng(1), np.arange(20_000)
    pairs = np.vstack([np.c_[index, np.roll(index, 1)], source.integers(20_000, size=(40_000, 2))])
    energies, saddles = source.uniform(0, 2, 20_000), np.tile(source.uniform(2, 3, 60_000), 2)
    pairs = np.vstack([pairs, pairs[:, ::-1]])
    model = kmc.Network.from_activations(energies, pairs, saddles - energies[pairs[:, 0]])
    weights = np.exp(-energies / 0.7)
    np.testing.assert_allclose(model.equilibrium(0.7), weights / weights.sum(), rtol=1e-7)


def test_solving_many_stages_shows_progress(kovacs, no_figures, monkeypatch):
    monkeypatch.setattr("analysis.presentation.progress.LOG_SECONDS", 0)
    logged = kovacs("run", RUNS / "stages.toml", "--set", "ensemble.trajectories=0").err
    assert "Solving the stages: 67%, about" in logged
