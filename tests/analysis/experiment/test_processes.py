"""A user's own process, against answers that are known."""

import math
import pickle
import tomllib
from functools import cached_property

import numba
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import analysis
import kmc
from tests.helpers import BUILT_IN, consistent, same_numbers
from tests.processes import Decay, TwoLevels

FILLING = {"control": "arriving", "start": "initial", "stages": [{"X": 3, "duration": 2}]}
STEP = 1.0
SIZES = np.ones(2)


def study(model, protocol, trajectories=20_000, seed=1, **tables):
    ensemble = {"trajectories": trajectories, "seed": seed}
    return analysis.Study(model=model, protocol=protocol, ensemble=ensemble, **tables)


def test_a_process_without_a_temperature_or_an_energy(no_figures):
    """The count is Poisson's, with a mean that relaxes at the rate 1."""
    result = analysis.run(study(Decay(), FILLING, output={"points": 8}), out="a")
    mean = 3 * -np.expm1(-result.t.values)
    assert consistent(result.kmc, result.kmc_error, mean)
    assert not consistent(result.kmc, result.kmc_error, 1.05 * mean)
    assert result.observable.values.tolist() == ["pairs"]
    assert consistent(result.observable_kmc[0], result.observable_kmc_error[0], mean**2)
    stored = analysis.load("a")
    assert np.isnan(stored.temperature).all()
    assert any(axes.get_ylabel() == "count" for axes in analysis.plot(stored).axes)
    analysis.register_model(Decay)
    assert same_numbers(analysis.run(analysis.replay(stored)), result)


@pytest.mark.long
def test_a_ramp_of_a_field_from_the_stationary_state(cheap_pilots):
    protocol = {"control": "arriving", "X0": 4, "stages": [{"X": 0, "rate": 2}]}
    result = analysis.run(study(Decay(), protocol, output={"points": 8}))
    t = result.t.values
    assert consistent(result.kmc, result.kmc_error, 6 - 2 * t - 2 * np.exp(-t))
    assert not consistent(result.kmc, result.kmc_error, 4 - 2 * t)


@pytest.mark.long
def test_a_steep_ramp_of_the_temperature():
    """The rate grows by over a hundred decades."""
    stages = [{"T": 0, "duration": 0}, {"T": 2, "rate": 0.02}]
    model = TwoLevels(gamma=0, high=0)
    result = analysis.run(
        study(model, {"start": "initial", "stages": stages}, output={"points": 9})
    )

    def change(t, excited):
        T = 0.02 * t + 1e-9
        return math.exp(-4 / T) * (1 - excited) - math.exp(-3 / T) * excited

    truth = solve_ivp(change, (0, 100), [0.0], t_eval=result.t.values, rtol=1e-9, atol=1e-12).y[0]
    result, truth = result.isel(t=slice(2, None)), truth[2:]  # before, no system is excited
    assert consistent(result.kmc, result.kmc_error, truth)
    assert not consistent(result.kmc, result.kmc_error, 1.1 * truth)


def test_threads_resuming_and_merging(no_figures):
    whole = analysis.run(study(Decay(), FILLING, 50_000), threads=1)
    assert same_numbers(whole, analysis.run(study(Decay(), FILLING, 50_000), threads=3))
    analysis.run(study(Decay(), FILLING), out="a")
    assert same_numbers(whole, analysis.run(study(Decay(), FILLING, 50_000), out="a", resume=True))
    merged = analysis.merge([whole, analysis.run(study(Decay(), FILLING, seed=2))])
    assert consistent(merged.kmc[-1], merged.kmc_error[-1], 3 * -math.expm1(-2))
    assert merged.group_counts.sum() == 70_000


def test_a_sweep_over_a_field():
    found = analysis.sweep(study(Decay(), FILLING, sweep={"protocol.stages[1].X": [1, 5]}))
    truth = np.array([1, 5]) * -math.expm1(-2)
    assert consistent(found.kmc[:, -1], found.kmc_error[:, -1], truth)
    assert analysis.plot(found).axes[0].get_ylabel() == "count"


@numba.njit
def step():
    return STEP * SIZES[0]


class Walk(kmc.Process):
    seed: int = 0
    drag: float | None = None

    @cached_property
    def _lengths(self):
        return np.random.default_rng(self.seed).random(2)

    @property
    def _speed(self):
        return 1 / self.T

    def initial(self, rng):
        return np.zeros((1, 1))

    def rate(self, state):
        return self._speed if self.drag is None else self._speed / self.drag

    def _stride(self, which=0):
        return step() * self._lengths[which]

    def jump(self, state, rng):
        state[0, 0] += self._stride() + self._stride(which=1)

    def energy(self, state):
        return state.T[0, 0]


def walking(model):
    return study(model, {"start": "initial", "stages": [{"T": 0.5, "duration": 3}]}, 4000)


@pytest.mark.long
def test_an_edit_changes_the_fingerprint_and_the_run(monkeypatch):
    model, module = Walk(), globals()
    seen = [walking(model).fingerprint]
    assert walking(Walk()).fingerprint == seen[0]
    for edit in (
        lambda: monkeypatch.setitem(module, "SIZES", np.array([4.0, 1.0])),
        lambda: monkeypatch.setitem(module, "STEP", 0.5),
        lambda: monkeypatch.setitem(module, "step", numba.njit(lambda: STEP * SIZES[0] / 2)),
        lambda: monkeypatch.setattr(Walk, "_stride", lambda self, which=0: 1.5 * step()),
        lambda: monkeypatch.setattr(Walk, "initial", lambda self, rng: np.ones((1, 1))),
    ):
        edit()
        assert walking(model).fingerprint not in seen
        seen.append(walking(model).fingerprint)
    result = analysis.run(walking(model))
    assert consistent(result.kmc[-1], result.kmc_error[-1], 1 + 3 * 6)


def test_helpers_and_properties_travel_with_a_job():
    from kmc.sampling.blocks import Job
    from kmc.sampling.cluster import pickled
    from kmc.sampling.trial import Direct
    from tests.helpers import plan_and_task

    _, task = plan_and_task(Walk(), walking(Walk()).protocol.model_dump(exclude_none=True))
    job = Job(Direct(task), 1, 2000)
    here, there = job.block(0, 2000), pickle.loads(pickled(job)).block(0, 2000)
    np.testing.assert_array_equal(here.sums, there.sums)
    assert consistent(here.mean[0, -1], here.error[0, -1], 6 * Walk()._lengths.sum())


GAP = {"control": "epsilon", "X0": 0.5, "X1": 2, "X": 1}
RAMP = {"start": "initial", "stages": [{"T": 1, "duration": 1}, {"T": 2, "rate": 1}]}


@pytest.mark.parametrize(
    ("model", "protocol", "words"),
    [
        (Decay(), BUILT_IN, "never reads self.T"),
        (TwoLevels(), GAP, "protocol.T is missing"),
        (TwoLevels(), GAP | {"T": 1}, "model.epsilon changes the energy"),
        (Decay(), FILLING | {"start": "empty"}, 'has only "initial"'),
        (Decay(), FILLING | {"observable": "pairs"}, "stages replaces protocol.observable"),
        (Walk(), RAMP, "_speed depends on T"),
        (kmc.TLS(), GAP | {"observable": "excited"}, "protocol.T is missing"),
    ],
)
def test_a_protocol_that_does_not_fit(model, protocol, words):
    with pytest.raises(kmc.InputError, match=words):
        analysis.run(study(model, protocol))


def test_a_process_that_never_settles_is_refused(cheap_pilots):
    with pytest.raises(kmc.InputError, match=r'out of this model\'s reach.*start = "initial"'):
        analysis.run(study(Walk(), {"T0": 1, "stages": [{"T": 2, "duration": 1}]}))


def test_init_suggests_a_control_where_no_temperature_is_read():
    analysis.register_model(Decay)
    protocol = tomllib.loads(analysis.template("decay"))["protocol"]
    assert protocol == {"control": "arriving", "X0": 4, "X1": 0.5, "X": 2}


def test_a_quantity_that_is_defined_again_keeps_its_place():
    class Doubled(Decay):
        def count(self, state):
            return 2 * state[0]

    assert study(Doubled(), FILLING).quantities.names == ("count", "pairs")


class Arrivals(kmc.Process):
    """They come at the rate 1 + 40/cells, times STEP. A barrier of 900 is sound only when hot."""

    cells: int = 8
    barrier: float = 0
    first: float = 0

    @property
    def _open(self):
        return 2 / (1 + math.exp(self.barrier / self.T))

    def initial(self, rng):
        return np.array([self.first + STEP - 1])

    def rate(self, state):
        return (1 + 40 * self.cells**-1) * STEP * self._open

    def jump(self, state, rng):
        state[0] += 1

    def arrivals(self, state):
        return state[0]


def require_last(result, truth):
    assert consistent(result.kmc[-1], result.kmc_error[-1], truth)
    assert not consistent(result.kmc[-1], result.kmc_error[-1], 1.1 * truth)


def for_two_units(T, **more):
    return {"start": "initial", "stages": [{"T": T, "duration": 2} | more]}


@pytest.mark.long
def test_one_study_reads_its_globals_anew_in_each_run(monkeypatch):
    arrivals = study(Arrivals(), for_two_units(1))
    require_last(analysis.run(arrivals), 12)
    monkeypatch.setitem(globals(), "STEP", 2.0)
    require_last(analysis.run(arrivals), 25)


def test_a_property_is_tried_only_where_it_can_be_and_a_whole_default_replays():
    result = analysis.run(study(Arrivals(barrier=900), for_two_units(300)))
    require_last(result, 24 / (1 + math.exp(3)))
    analysis.register_model(Arrivals)
    assert same_numbers(analysis.run(analysis.replay(result)), result)


def test_initial_sees_the_value_that_the_protocol_begins_at():
    protocol = for_two_units(1, X=0) | {"control": "first", "X0": 100}
    require_last(analysis.run(study(Arrivals(), protocol)), 112)


def test_stages_need_no_temperature_unless_it_is_read(no_figures):
    protocol = {"start": "initial", "stages": [{"duration": 2}]}
    analysis.run(study(Decay(), protocol), out="a")
    require_last(analysis.load("a"), 2 * -math.expm1(-2))
    for model in Arrivals(), kmc.TLS():
        with pytest.raises(kmc.InputError, match=r"protocol\.T is missing"):
            analysis.run(study(model, protocol))
