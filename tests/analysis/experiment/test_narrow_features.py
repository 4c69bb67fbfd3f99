"""Ramps through a narrow feature of a user's rates, for chains, rules and processes alike."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import analysis
import kmc
from tests.helpers import consistent

SWEEP = {"control": "field", "T0": math.inf, "X0": -1}
SWEEP["stages"] = [{"T": 0.5, "duration": 0}, {"X": 1, "rate": 1}]
UP_AT_REST = 1 / (1 + math.exp(2))  # at T = 0.5


def flips(field, shape, centre, width):
    """A low rate, and a feature of area 1.5 that is so wide at half its height."""
    z = (field - centre) / width
    if shape == "box":
        return 0.01 + (1.5 / width if abs(z) < 0.5 else 0.0)
    if shape == "waves":
        return 0.01 + 0.75 * (1 + math.sin(math.pi * z))
    return 0.01 + 1.5 / width * 0.93943728 * 2.0 ** (-4 * z * z)


class Feature(kmc.Settings):
    field: float = 0.0
    shape: str = "peak"
    centre: float = 0.3137
    width: float = 0.0011


class TwoStates(Feature, kmc.Chain):
    @property
    def level_energies(self):
        return np.array([0.0, 1.0])

    @property
    def log_weights(self):
        return np.zeros(2)

    def transitions(self, T):
        up = 1 / (1 + math.exp(1 / T))
        rate = flips(self.field, self.shape, self.centre, self.width)
        return rate * np.array([[0, up], [1 - up, 0]])


class Ring(Feature, kmc.Lattice):
    def energy(self, at):
        return at[0]

    def proposals(self, at):
        yield kmc.Move({0: 1 - at[0]}, flips(self.field, self.shape, self.centre, self.width))


class Spin(Feature, kmc.Process):
    def initial(self, rng):
        return np.array([rng.random() < 0.5], float)

    def rate(self, state):
        return flips(self.field, self.shape, self.centre, self.width)

    def jump(self, state, rng):
        state[0] = rng.random() < 1 / (1 + math.exp(1 / self.T))

    def energy(self, state):
        return state[0]


def swept(model, trajectories, seed=1, theory=True):
    protocol = SWEEP
    if isinstance(model, Spin):
        protocol = {"control": "field", "start": "initial", "X0": -1}
        protocol["stages"] = [{"T": 0.5, "duration": 0}, {"X": 1, "rate": 1}]
    ensemble = {"trajectories": trajectories, "seed": seed, "theory": theory}
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output={"times": [2]})
    return analysis.run(study).isel(t=-1)


def after_the_sweep(hazard):
    return UP_AT_REST + (0.5 - UP_AT_REST) * math.exp(-hazard)


SHAPES = [
    {"shape": "peak"},
    {"shape": "box"},
    {"shape": "peak", "centre": 0.0, "width": 0.17},
    {"shape": "waves", "width": 1 / 30},
]


@pytest.mark.parametrize("feature", SHAPES)
@pytest.mark.parametrize("kind", [TwoStates, Ring, Spin])
@pytest.mark.long
def test_a_feature_is_followed(kind, feature):
    is_solved = kind is TwoStates or (kind is Ring and feature["shape"] == "box")
    result = swept(kind(**feature, **{"size": 3} if kind is Ring else {}), 3000, theory=is_solved)
    assert consistent(result.kmc, result.kmc_error, after_the_sweep(1.52))
    assert not consistent(result.kmc, result.kmc_error, after_the_sweep(1.0))
    if is_solved:
        assert result.exact == pytest.approx(after_the_sweep(1.52), abs=1e-6)


def test_a_few_trajectories_of_a_process_find_it_too():
    result = swept(Spin(), 200)
    found, error = result.kmc, result.kmc_error
    assert consistent(found, error, after_the_sweep(1.52))
    assert not consistent(found, error, after_the_sweep(0.02))


def test_a_narrower_peak_that_a_process_meets_is_named():
    with pytest.raises(kmc.InputError, match=r"peak near field = 0\.313.*1/2,000"):
        swept(Spin(width=2e-5), 4000)


@pytest.mark.long
def test_a_resonance_in_the_temperature_is_followed_by_single_paths_too():
    def rate(T):
        return flips(T, "peak", 1.3137, 0.0006)

    network = kmc.Network([1, 0], lambda T: np.array([[0, rate(T)], [0, 0]]))
    history = kmc.History(start="0", stages=[{"T": 1, "duration": 0}, {"T": 2, "rate": 1}])
    stayed = [not len(path.times) for path in kmc.sample_paths(network, history, count=60, seed=1)]
    truth = math.exp(-quad(rate, 1, 2, points=[1.31, 1.3137, 1.32])[0])
    error = (truth * (1 - truth) / len(stayed)) ** 0.5
    assert consistent(np.mean(stayed), error, truth)
    assert not consistent(np.mean(stayed), error, 0.99)


@pytest.mark.long
def test_a_property_that_differs_within_a_ramp_is_refused():
    class Window(Spin):
        @property
        def _rate(self):
            return 10.0 if abs(self.field - self.centre) < self.width / 2 else 1.0

        def rate(self, state):
            return self._rate

    with pytest.raises(kmc.InputError, match="_rate depends on field"):
        swept(Window(), 100)
