"""Processes with slow modes and frozen disorder, run to a target as a user would."""

import math
import shutil
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy.optimize import brentq

import analysis
import kmc
from tests.helpers import consistent, same_numbers


class Queues(kmc.Process):
    """Three queues, whose means are linear in `arriving`. Each system keeps the pace and the offset
    that it drew, in its last two numbers."""

    arriving: float = 1.0
    rates: tuple[float, float, float] = (1.0, 0.1, 0.01)
    weights: tuple[float, float, float] = (1.0, 1.0, 1.0)
    slowed: float = 1.0
    offset: float = 0.0

    def initial(self, rng):
        return np.array([0, 0, 0, rng.choice([1, self.slowed]), self.offset * rng.normal()])

    def rate(self, state):
        total = 0.0
        for i in range(3):
            total += self.rates[i] * (self.arriving + state[i])
        return state[3] * total

    def jump(self, state, rng):
        left = rng.random() * self.rate(state) / state[3]
        for i in range(3):
            left -= self.rates[i] * (self.arriving + state[i])
            if left <= 0 or i == 2:
                state[i] += 1 if rng.random() * (self.arriving + state[i]) < self.arriving else -1
                return

    def count(self, state):
        total = state[4]
        for i in range(3):
            total += self.weights[i] * state[i]
        return total


def outcome(seed):
    """The misses of t_w, K_max and the curve in errors, and the error over the target."""
    source = np.random.default_rng([39, seed])
    rates = np.array([1, 10 ** source.uniform(-1.3, -0.7), 10 ** source.uniform(-2, -1.3)])
    weights = np.array([1, source.uniform(0.4, 1.5), 10 ** source.uniform(-2, -0.5)])
    slowed, offset = (source.uniform(0.3, 1), source.uniform(0, 2)) if seed % 2 else (1.0, 0.0)
    X0, X1 = (source.uniform(5, 7), source.uniform(0.3, 1.5))[:: source.choice([1, -1])]
    target, x = source.uniform(0.04, 0.1), (3 - X1) / (X0 - X1)
    model = Queues(rates=rates, weights=weights, slowed=slowed, offset=offset)
    study = analysis.Study(
        model=model,
        protocol={"control": "arriving", "X0": X0, "X1": X1, "X": 3},
        ensemble={"target_error": target, "seed": seed},
    )
    result = analysis.run(study, threads=1)

    def phi(t):
        decays = sum(np.exp(-np.multiply.outer(t, pace * rates)) for pace in (1, slowed)) / 2
        return decays @ weights / weights.sum()

    def hump(s):
        return (phi(s + t_w) - x * phi(s)) / (1 - x)

    t_w, found = brentq(lambda t: phi(t) - x, 0, 1e4), analysis.summary(result)["kmc"]
    if not found["resolved"]:
        return [math.nan] * 5
    K_max, s = hump(np.geomspace(0.01, 1e3, 2001)).max(), result.s.values
    curve = ((result.kmc - hump(s)) / result.kmc_error).values[result.kmc_trusted.values]
    error = found["K_max_error"] / found["K_max"] / target
    assert (found["stopped_by"] == "target_error") == (error <= 1)
    return (
        (found["t_w"] - t_w) / found["t_w_error"],
        (found["K_max"] - K_max) / found["K_max_error"],
        np.mean(np.abs(curve) < 1.96),
        (found["K_max"] - 1.3 * K_max) / found["K_max_error"],
        error,
    )


@pytest.mark.parametrize("count", [16, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.timeout(3600)
def test_targets_are_met_with_honest_errors(count):
    with ProcessPoolExecutor(2) as pool:
        t_w, K_max, curve, wrong, error = np.transpose(list(pool.map(outcome, range(count))))
    covered = [np.mean(np.abs(t_w) < 1.96), np.mean(np.abs(K_max) < 1.96), np.mean(curve)]
    print(f"covered {np.round(covered, 3)}, met {np.mean(error <= 1):.3f}")
    assert not np.isnan(error).any()
    assert min(covered) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / count)
    assert np.mean(error <= 1) > 0.9
    assert np.mean(np.abs(wrong) > 1.96) > 0.7


def test_a_run_whose_settling_time_is_too_short_for_its_target_begins_again(no_figures):
    """The resumed run has the settling time that was enough for the first target."""
    protocol = {"T0": math.inf, "T1": 0.8, "T": 2.2}
    study = analysis.Study(
        model=kmc.SpinGlass(size=3),
        protocol=protocol,
        ensemble={"seed": 1, "target_error": 0.3, "theory": False},
    )
    first = analysis.summary(analysis.run(study, out="a"))["kmc"]
    assert first["stopped_by"] == "target_error"
    assert first["K_max_error"] <= 0.3 * first["K_max"]
    shutil.copytree("a", "b")
    closer = study.replace({"ensemble.target_error": 0.02})
    limited = closer.replace({"ensemble.trajectories": 10**9})
    missed = analysis.summary(analysis.run(limited, out="b", resume=True))
    assert missed["kmc"]["stopped_by"] == "systematic_error"
    assert "A fresh run tests it" in " ".join(missed["warnings"])

    resumed = analysis.summary(analysis.run(closer, out="a", resume=True))
    afresh = analysis.summary(analysis.run(closer))
    for found in resumed["kmc"], afresh["kmc"]:
        assert found["stopped_by"] == "target_error"
        assert found["K_max_error"] <= 0.02 * found["K_max"]
    assert "begun again" in " ".join(resumed["notes"])
    assert "begun again" not in " ".join(afresh["notes"])
    kept = analysis.summary(analysis.load("a/earlier-results/checkpoint.nc"))["kmc"]
    assert kept["trajectories"] >= first["trajectories"]
    error = math.hypot(resumed["kmc"]["K_max_error"], afresh["kmc"]["K_max_error"])
    assert consistent(resumed["kmc"]["K_max"], error, afresh["kmc"]["K_max"])
    assert not consistent(resumed["kmc"]["K_max"], error, 1.2 * afresh["kmc"]["K_max"])


QUEUES = {"control": "arriving", "X0": 6, "X1": 1, "X": 3}


def test_a_resumed_run_tests_its_equilibria_for_a_closer_target(no_figures):
    """After a given wait, all of an equilibrium's error reaches the hump."""
    study = analysis.Study(
        model=Queues(rates=(1, 0.2, 0.2)),
        protocol=QUEUES | {"waiting_time": 3},
        ensemble={"seed": 1, "target_error": 0.06},
    )
    first = analysis.run(study, out="a")
    resumed = analysis.run(study.replace({"ensemble.target_error": 0.02}), out="a", resume=True)
    found = analysis.summary(resumed)["kmc"]
    assert found["stopped_by"] == "target_error"
    assert resumed.attrs["equilibrium_error"] < first.attrs["equilibrium_error"] / 2
    assert np.array_equal(resumed.mark_time, first.mark_time)

    def phi(t):
        return (np.exp(-t) + 2 * np.exp(-t / 5)) / 3

    s = np.geomspace(0.1, 100, 1001)
    K_max = ((phi(s + 3) - 0.4 * phi(s)) / 0.6).max()
    assert consistent(found["K_max"], found["K_max_error"], K_max)
    assert not consistent(found["K_max"], found["K_max_error"], 1.2 * K_max)


def test_a_run_whose_equilibria_were_tested_for_its_target_is_replayed():
    study = analysis.Study(
        model=Queues(rates=(1, 0.1, 0.1)),
        protocol=QUEUES,
        ensemble={"seed": 1, "target_error": 0.1},
    )
    analysis.register_model(Queues)
    result = analysis.run(study)
    assert same_numbers(analysis.run(analysis.replay(result), threads=1), result)


def test_a_jump_too_small_for_the_usual_test_runs_with_a_closer_one(cheap_pilots):
    """With a given wait of 0, K* is the direct quench."""
    protocol = {"control": "arriving", "X0": 3.07, "X1": 2, "X": 3, "waiting_time": 0}
    study = analysis.Study(
        model=Queues(rates=(1, 1, 1)),
        protocol=protocol,
        ensemble={"seed": 1, "trajectories": 30_000},
        output={"times": [0.5]},
    )
    with pytest.raises(kmc.InputError, match=r"cannot tell .*equilibrium_error"):
        analysis.run(study)
    result = analysis.run(study.replace({"ensemble.equilibrium_error": 0.013}))
    assert consistent(result.kmc, result.kmc_error, math.exp(-0.5))
    assert not consistent(result.kmc, result.kmc_error, 0)
