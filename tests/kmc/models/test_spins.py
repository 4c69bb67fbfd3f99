"""One suite for both kernels of spins."""

import itertools
from math import inf

import numpy as np
import pytest
from scipy import stats
from scipy.special import ive

import kmc
from kmc.kernels.digits import digits_of, scatter_bits
from kmc.kernels.streams import new_stream
from tests import oracles
from tests.helpers import consistent, energies_of, make_job, tally_of

KERNELS = ("direct", "multispin")
SQUARE = oracles.lattice_bonds(3, 2)
SIGNS = np.random.default_rng(1).choice((-1.0, 1.0), 21)
COMPLETE = list(itertools.combinations(range(7), 2))  # six bonds at each spin, as in a cube
UNEVEN = [(0, 1), (0, 2), (0, 3), (1, 2), (3, 4), (4, 5), (0, 5), (5, 6)]
SELVES = [(site, site) for site in range(9)]


def on_graph(bonds, J, rule="glauber"):
    return kmc.SpinGlass.from_bonds(bonds, J, rule=rule), oracles.ising_graph(bonds, J, rule)


SYSTEMS = {
    "square ferromagnet": lambda: (
        kmc.Ising(size=3, dimension=2, J=0.5),
        oracles.ising_graph(SQUARE, 0.5),
    ),
    "metropolis ring": lambda: (
        kmc.Ising(size=7, J=-1, rule="metropolis"),
        oracles.ising_graph(oracles.lattice_bonds(7, 1), -1, "metropolis"),
    ),
    "glauber ring": lambda: (kmc.Ising(size=6), oracles.ring("ising", 6)),
    "square glass": lambda: on_graph(SQUARE, SIGNS[:18], "metropolis"),
    "six bonds": lambda: on_graph(COMPLETE, SIGNS),
    "six bonds, metropolis": lambda: on_graph(COMPLETE, 0.5 * SIGNS, "metropolis"),
    "square east": lambda: (
        kmc.East(size=3, dimension=2),
        oracles.constrained_lattice("east", 3, 2),
    ),
    "square fa": lambda: (
        kmc.FredricksonAndersen(size=3, dimension=2),
        oracles.constrained_lattice("fa", 3, 2),
    ),
    "east ring": lambda: (kmc.East(size=3), oracles.constrained_lattice("east", 3, 1)),
    "uneven degrees": lambda: on_graph(UNEVEN, SIGNS[:8]),
    "real couplings": lambda: on_graph(
        UNEVEN, [0.1, 0.2, -0.3, 1, 0.7, -0.7, 0.6, 0.25], "metropolis"
    ),
    "real couplings, glauber": lambda: on_graph(COMPLETE, np.random.default_rng(2).normal(size=21)),
    "ring in a field": lambda: (
        kmc.Ising(size=5, J=-1, field=2),
        oracles.ising_graph([*oracles.lattice_bonds(5, 1), *SELVES[:5]], [-1] * 5 + [2] * 5),
    ),
    "square in a field, metropolis": lambda: (
        kmc.Ising(size=3, dimension=2, J=0.5, field=-1, rule="metropolis"),
        oracles.ising_graph([*SQUARE, *SELVES], [0.5] * 18 + [-1] * 9, "metropolis"),
    ),
    "six bonds in a field": lambda: on_graph([*COMPLETE, *SELVES[:7]], [*SIGNS, *[0.7] * 7]),
    "own fields": lambda: on_graph(
        [*UNEVEN[:5], *SELVES[:6]], np.random.default_rng(3).normal(size=11), "metropolis"
    ),
}
STARTS = inf, 1.5


def pairwise_cases():
    """Each system meets each kernel that fits it and each start, and each kernel each start."""
    for number, name in enumerate(SYSTEMS):
        fitting = ("direct", "direct") if name.split()[0] in ("uneven", "real") else KERNELS
        for kernel, T0 in zip(fitting, STARTS[::-1] if number % 2 else STARTS, strict=True):
            yield name, kernel, T0


@pytest.mark.parametrize("name", [name for name in SYSTEMS if "field" in name])
def test_a_uniform_field_keeps_a_replica_in_each_bit(name):
    assert SYSTEMS[name]()[0].kernel_part.bundles.width == (16 if name == "own fields" else 1024)


STAGES, MARKS = [(0.6, 2), (inf, 0.3), (0, 3)], [[0, 0.5, 2], [0.3], [1, 3]]


@pytest.mark.parametrize(("name", "kernel", "T0"), list(pairwise_cases()))
@pytest.mark.mostly_long(every=12)
def test_kernels_follow_the_master_equation(name, kernel, T0):
    model, oracle = SYSTEMS[name]()
    count = 2**19 if kernel == "multispin" else 40_000
    mean, error = energies_of(make_job(model, STAGES, MARKS, T0=T0, estimator=kernel), count)
    assert consistent(mean, error, oracle.mean_energy(T0, STAGES, MARKS))
    hurried = [(T, 1.6 * d) for T, d in STAGES], [1.6 * np.array(m) for m in MARKS]
    assert not consistent(mean, error, oracle.mean_energy(T0, *hurried))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", ["square glass", "square east", "glauber ring"])
def test_a_cold_start_is_in_equilibrium(name, kernel):
    model, oracle = SYSTEMS[name]()
    mean, error = energies_of(make_job(model, [(2, 1)], [[0, 1]], T0=0.35, estimator=kernel), 2**16)
    unseen = 3 * model.kernel_part.event_size() / 2**16  # excitations may be too rare to occur
    error = np.maximum(error, unseen)
    assert consistent(mean, error, oracle.mean_energy(0.35, [(2, 1)], [[0, 1]]))
    assert not consistent(mean, error, oracle.mean_energy(1.5, [(2, 1)], [[0, 1]]))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("rule", ["glauber", "metropolis"])
def test_each_trajectory_draws_its_own_couplings(kernel, rule):
    """A ring's average is over frustrated and unfrustrated samples."""
    model = kmc.SpinGlass(size=4, dimension=1, negative_fraction=0.1, rule=rule)
    stages, marks, bonds = [(0.5, 4)], [[1, 4]], oracles.lattice_bonds(4, 1)
    plain, frustrated = (
        oracles.ising_graph(bonds, [J, 1, 1, 1], rule).mean_energy(inf, stages, marks)
        for J in (1, -1)
    )
    mean, error = energies_of(make_job(model, stages, marks, T0=inf, estimator=kernel), 2**18)
    odd = (1 - 0.8**4) / 2
    assert consistent(mean, error, odd * frustrated + (1 - odd) * plain)
    assert not consistent(mean, error, (frustrated + plain) / 2)


def test_each_trajectory_draws_its_own_gaussian_couplings():
    source, stages, marks = np.random.default_rng(1), [(0.5, 2)], [[2]]
    samples = [
        oracles.ising_graph(oracles.lattice_bonds(3, 1), source.normal(size=3)).mean_energy(
            inf, stages, marks
        )
        for _ in range(2000)
    ]
    model = kmc.SpinGlass(size=3, dimension=1, couplings="gaussian")
    mean, error = energies_of(make_job(model, stages, marks, T0=inf), 50_000)
    error = np.hypot(error, np.std(samples) / 2000**0.5)
    assert consistent(mean, error, np.mean(samples))
    assert not consistent(mean, error, 1.1 * np.mean(samples))


KNOWN = {
    "Onsager": (kmc.Ising(size=32, dimension=2), 3, [150], [-0.8173096], 1500, 0.01),
    "Nishimori": (
        kmc.SpinGlass(size=4, negative_fraction=0.35),
        2 / np.log(0.65 / 0.35),
        [60],
        [-0.9],
        20_000,
        0.02,
    ),
    "quench": (
        kmc.SpinGlass(rule="metropolis"),
        1.1,
        [3, 10, 100],
        [-1.3068, -1.5447, -1.65701],
        3000,
        0.005,
    ),
    "slow": (
        kmc.SpinGlass(rule="metropolis"),
        1.6,
        [300, 600, 1200],
        [-1.5172, -1.5195, -1.5202],
        400,
        0.01,
    ),
}
QUOTED_ERRORS = {"quench": [4e-4, 1e-4, 4e-5], "slow": [2e-4] * 3}


@pytest.mark.parametrize("kernel", ["multispin"])
@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.mostly_long(every=4)
def test_known_answers(name, kernel):
    model, T, times, truth, count, wrong = KNOWN[name]
    job = make_job(model, [(T, times[-1])], [times], T0=inf, estimator=kernel, block_size=1024)
    mean, error = energies_of(job, count if kernel == "direct" else 24 * 1024)
    error = np.hypot(error, QUOTED_ERRORS.get(name, 0))
    assert consistent(mean, error, truth)
    assert not consistent(mean, error, (1 + wrong) * np.array(truth))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.mostly_long(every=2)
def test_a_rate_that_is_two_percent_off_is_rejected(kernel):
    """After a quench to T = 0, an Ising ring's walls have the density e^(−2t)(I₀ + I₁)(2t)/2."""
    t = np.array([1.0, 4, 16])
    job = make_job(kmc.Ising(size=2000), [(0, 16)], [t], T0=inf, estimator=kernel, block_size=1024)
    mean, error = energies_of(job, 4000 if kernel == "direct" else 2**17)
    right, wrong = (ive(0, 2 * off * t) + ive(1, 2 * off * t) - 1 for off in (1, 1.02))
    assert consistent(mean, error, right)
    assert not consistent(mean, error, wrong)


def test_bits_have_their_chance_however_small():
    stream, words = new_stream(np.random.default_rng(1)), np.empty(2**20, np.int64)
    for chance, rounds in ((0.5, 1), (0.3, 1), (1e-7, 40)):
        hits = 0
        for _ in range(rounds):
            scatter_bits(words, digits_of([chance]), stream)
            hits += int(np.bitwise_count(words.view(np.uint64)).sum())
        right, wrong = (
            stats.binomtest(hits, rounds * 2**26, off * chance).pvalue for off in (1, 1.5)
        )
        assert right > 1e-3 > wrong


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("rule", ["glauber", "metropolis"])
def test_a_flip_of_chance_1e_minus_7_is_taken_at_its_rate(kernel, rule):
    """In the ground state of a cube, each such flip is undone at once."""
    model, duration, count = kmc.Ising(size=4, dimension=3, rule=rule), 5e3, 8192
    job = make_job(model, [(12 / np.log(1e7), duration)], [[duration]], T0=0, estimator=kernel)
    taken, attempts = tally_of(job, count).events // 2, int(64 * duration * count)
    right, wrong = (stats.binomtest(taken, attempts, chance).pvalue for chance in (1e-7, 1.5e-7))
    assert right > 1e-3 > wrong


@pytest.mark.parametrize("count", [1, 1000, 5000])
def test_any_count_of_replicas_is_simulated_exactly(count):
    job = make_job(
        kmc.Ising(size=4, dimension=3),
        [(0, 1)],
        [[1]],
        T0=0,
        estimator="multispin",
        block_size=2048,
    )
    tally = tally_of(job, count)
    assert (tally.count, tally.events, tally.sums[0, 0]) == (count, 0, -3 * count)
