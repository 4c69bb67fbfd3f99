"""One suite for every model, with every estimator that fits it."""

import numpy as np
import pytest

import analysis
import kmc
from tests import oracles
from tests.helpers import ESTIMATORS, RUNS, consistent, energies_of, make_job, tally_of

EDGES = [(0, 1, 3.5, 6), (1, 3, 3.25, 2), (0, 2, 6.5, 1.5), (1, 2, 6, 0.5)]
TRAPS = [-3, -2, -1.5, -0.2, 0.3]


def shipped(name):
    return analysis.Study.load(RUNS / f"{name}.toml").model


MODELS = {
    "tls": lambda: (kmc.TLS(alpha=5, gamma=0.1), oracles.tls(0.1, alpha=5)),
    "static tls": lambda: (kmc.TLS(alpha=5, gamma=0), oracles.tls(0, alpha=5)),
    "weighted tls": lambda: (
        kmc.TLS(alpha=5, gamma=0.1, weights=[3, 1]),
        oracles.tls(0.1, weights=[3, 1], alpha=5),
    ),
    "tls with four barriers": lambda: (
        kmc.TLS(gamma=0.2, barriers=[0, 1, 2, 5], weights=[1, 2, 3, 1]),
        oracles.tls(0.2, [0, 1, 2, 5], [1, 2, 3, 1]),
    ),
    "network": lambda: (
        shipped("network"),
        oracles.saddle_network([3, 1.75, 1.25, 0], EDGES, [6, 2, 1, 1]),
    ),
    "landscape": lambda: (shipped("landscape"), oracles.landscape(RUNS / "landscape")),
    "trap": lambda: (kmc.Trap(energies=TRAPS), oracles.traps(TRAPS)),
    "ising": lambda: (kmc.Ising(size=6), oracles.ring("ising", 6)),
    "frustrated ising": lambda: (kmc.Ising(size=5, J=-0.7), oracles.ring("ising", 5, -0.7)),
    "east": lambda: (kmc.East(size=6), oracles.ring("east", 6)),
    "smallest east": lambda: (kmc.East(size=3), oracles.ring("east", 3)),
    "fa": lambda: (kmc.FredricksonAndersen(size=6), oracles.ring("fa", 6)),
}
STAGES, MARKS = [(0.7, 5), (1.2, 8)], [[0, 1, 5], [0.5, 2, 8]]
HISTORY = {"T0": 3, "stages": [{"T": T, "duration": duration} for T, duration in STAGES]}
FITTING = [(m, e) for m in MODELS for e in ESTIMATORS if e != "conditional" or "tls" in m]


@pytest.mark.parametrize(("name", "estimator"), FITTING)
@pytest.mark.mostly_long(every=9)
def test_simulation_follows_the_master_equation(name, estimator):
    model, oracle = MODELS[name]()
    mean, error = energies_of(make_job(model, STAGES, MARKS, T0=3, estimator=estimator), 300_000)
    assert consistent(mean, error, oracle.mean_energy(3, STAGES, MARKS))
    hurried = [(T, 1.25 * d) for T, d in STAGES], [1.25 * np.array(m) for m in MARKS]
    assert not consistent(mean, error, oracle.mean_energy(3, *hurried))


@pytest.mark.parametrize("name", MODELS)
def test_solver_follows_the_master_equation(name):
    model, oracle = MODELS[name]()
    output, ensemble = {"times": [0, 1, 5, 5.5, 7, 13]}, {"trajectories": 0}
    study = analysis.Study(model=model, protocol=HISTORY, output=output, ensemble=ensemble)
    solved = analysis.run(study).exact
    np.testing.assert_allclose(solved, oracle.mean_energy(3, STAGES, MARKS), rtol=1e-10)


@pytest.mark.parametrize("name", ["tls", "network", "trap", "ising", "east"])
@pytest.mark.mostly_long(every=5)
def test_plain_paths_agree_with_the_kernels(name):
    model, oracle = MODELS[name]()
    job = make_job(model, STAGES, MARKS, T0=3)
    paths = kmc.sample_paths(model, kmc.History(**HISTORY), count=1500, seed=1)
    assert all((np.diff(path.times) > 0).all() and (path.times < 13).all() for path in paths)

    last = [np.append(path.start_energy, path.energies)[-1] for path in paths]
    truth = oracle.mean_energy(3, STAGES, MARKS)
    assert consistent(np.mean(last), np.std(last) / 1500**0.5, truth[-1])
    assert not consistent(np.mean(last), np.std(last) / 1500**0.5, truth[0])

    jumps, kernel = [len(path.times) for path in paths], tally_of(job, 150_000).events / 150_000
    assert consistent(np.mean(jumps), np.std(jumps) / 1480**0.5, kernel)
    assert not consistent(np.mean(jumps), np.std(jumps) / 1480**0.5, kernel + 2)  # one a stage


def test_large_rings_start_in_equilibrium():
    job = make_job(kmc.Ising(size=400), [(1.5, 1)], [[0, 1]], T0=1.5)
    mean, error = energies_of(job, 5000)
    assert consistent(mean, error, -np.tanh(1 / 1.5))
    assert not consistent(mean, error, -np.tanh(1 / 1.53))


def test_equilibrium_shift_keeps_its_digits():
    T, step = 0.05, 2.0**-45
    assert kmc.TLS().equilibrium_shift(T + step, T) @ kmc.TLS().level_energies == pytest.approx(
        step / (2 * T * np.cosh(0.5 / T)) ** 2, rel=1e-9, abs=0
    )


def test_drawn_traps_are_fixed_by_their_seed():
    def drawn(**settings):
        return kmc.Trap(size=20_000, width=2, **settings).level_energies

    assert (drawn(seed=1) == drawn(seed=1)).all()
    assert (drawn(seed=1) != drawn(seed=2)).all()
    assert consistent(drawn().std(), 2 / 40_000**0.5, 2)
    assert consistent(drawn(density="exponential").mean(), 2 / 20_000**0.5, -2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kmc.Network([0, 1], lambda T: [[0, -1], [1, 0]]).rates(1), "from 0 to 1 is -1"),
        (lambda: kmc.Network([0, 1], lambda T: np.ones((3, 3))).rates(1), "2×2"),
        (lambda: kmc.Network([0, np.nan], lambda T: 0), r"energies\[1\]"),
        (lambda: kmc.Network.from_saddles([0, 1], [(0, 1)], [0.5]), "below"),
        (lambda: kmc.Network.from_activations([0, 1], [(0, 2)], [1]), "indices 0 to 1"),
        (lambda: kmc.Network.from_activations([0, 1], [(0, 1)], [-1e4]).rates(1), "is inf"),
        (lambda: kmc.Network([0, 1, 2], lambda T: np.eye(3)).equilibrium(1), "protocol.start"),
        (lambda: kmc.TLS(barriers=[1, 2, 3], weights=[1, 2]), "model.weights"),
        (lambda: kmc.East(size=10**7), "model.size"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(kmc.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("size", "tolerance"), [(200, 1e-11), (2000, 1e-6)], ids=["dense", "sparse"]
)
def test_stationary_state_from_rates_alone(size, tolerance):
    source = np.random.default_rng(1)
    energies, index = source.uniform(0, 4, size), np.arange(size)
    pairs = np.vstack([np.c_[index, np.roll(index, 1)], source.integers(size, size=(size, 2))])
    known = kmc.Network.from_saddles(energies, pairs, source.uniform(4, 6, 2 * size))
    weights = np.exp(-energies / 0.5)
    found = kmc.Network(energies, known.transitions).equilibrium(0.5)
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=tolerance)
