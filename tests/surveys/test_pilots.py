"""Simulation alone: its hard cases, its limits, and stopping it."""

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from kmc.sampling.driver import Goal
from tests.analysis.experiment.test_pilots import found, study
from tests.helpers import (
    calibrated,
    consistent,
    counts,
    covers,
    plan_and_task,
    same_numbers,
    seeded_readings,
)

pytestmark = pytest.mark.usefixtures("no_figures")

EAST = {"T0": 2, "T1": 0.4, "T": 0.7}


@pytest.mark.parametrize(
    ("model", "temperatures", "ensemble", "K_max"),
    [
        (kmc.TLS(gamma=0), (2, 0.22, 1.2), {"trajectories": 2e5}, 0.42623),
        (kmc.FredricksonAndersen(size=8), (2, 0.15, 0.3), {"target_error": 0.1}, 0.0192),
        (kmc.TLS(gamma=0.1), (2, 0.7, 1.2), {"trajectories": 2e4, "seed": 7}, 0.008966),
        (kmc.TLS(gamma=0.2), (2, 0.7, 1.2), {"target_error": 0.003}, 0.00286295),
    ],
)
def test_humps_far_from_t_w_or_far_below_its_noise(model, temperatures, ensemble, K_max):
    jumps = dict(zip(("T0", "T1", "T"), temperatures, strict=True))
    simulated, exact = found(model, jumps, **ensemble)["kmc"], exact_hump(model, **jumps)
    assert simulated["resolved"]
    assert simulated["K_max_error"] <= ensemble.get("target_error", 0.02) * simulated["K_max"]
    assert consistent(simulated["K_max"], simulated["K_max_error"], K_max)
    assert not consistent(simulated["K_max"], simulated["K_max_error"], 0.4 * K_max)
    assert consistent(simulated["t_w"], simulated["t_w_error"], exact.t_w)


def test_every_error_shrinks_with_the_run():
    short, long = (
        found(kmc.East(size=6), EAST, trajectories=count, kernel="rejection_free")
        for count in (1e4, 16e4)
    )
    for method in ("kmc", "linear"):
        for name in ("t_w_error", "K_max_error"):
            assert long[method][name] < short[method][name] / 2.5


def scores(plan, task, count, seeds, truth):
    readings = seeded_readings(plan, task, "direct", Goal(count), count, seeds)
    humps = [hump for hump in (reading.measured() for reading in readings) if hump.resolved]
    assert len(humps) >= 0.85 * len(seeds)
    return np.array([np.subtract(h.values[::2], truth) / np.array(h.errors[::2]) for h in humps]).T


@counts(30, 200)
@pytest.mark.parametrize(
    ("model", "protocol", "samples"),
    [
        (kmc.East(size=12), EAST, 2048),
        (kmc.Ising(size=30_000), {"T0": 40, "T1": 0.5, "T": 1.2}, 10),
    ],
    ids=["many small", "few large"],
)
def test_intervals_cover_over_many_seeds(model, protocol, samples, count):
    plan, task = plan_and_task(model, protocol, theory=False)
    exact = exact_hump(model, **protocol)
    for each in scores(plan, task, samples, range(count), (exact.t_w, exact.K_max)):
        assert covers(np.mean(np.abs(each) < 1.96), count)
        assert calibrated(each, least=0.7)
        assert np.mean(np.abs(each + 2) < 1.96) < 0.8


def test_sixty_three_large_rings_resolve_their_hump():
    simulated = found(
        kmc.FredricksonAndersen(size=1000), {"T0": 1e9, "T1": 0.2, "T": 0.3}, trajectories=63
    )["kmc"]
    assert simulated["resolved"]


def test_few_samples_count_only_where_each_is_large():
    def warnings(model, count):
        summary = found(model, {"T0": 40, "T1": 0.5, "T": 1.2}, trajectories=count, theory=True)
        return summary["kmc"]["resolved"], " ".join(summary["warnings"])

    assert warnings(kmc.Ising(size=100_000), 10)[0]
    assert "5 samples are too few" in warnings(kmc.Ising(size=100_000), 5)[1]
    assert "40 samples are too few" in warnings(kmc.Ising(size=6), 40)[1]


def test_resuming_and_merging():
    def east(count, seed=1):  # left to itself, a longer run would choose another kernel
        ensemble = {"trajectories": count, "seed": seed, "kernel": "rejection_free"}
        return study(kmc.East(size=6), EAST, {"points": 10}, **ensemble)

    analysis.run(east(5001), out="a")
    longer, unbroken = (
        analysis.run(east(20_000), out="a", resume=True),
        analysis.run(east(20_000), threads=1),
    )
    assert same_numbers(longer, unbroken)
    assert same_numbers(analysis.run(analysis.replay(longer)), unbroken)
    assert np.array_equal(longer.linear, unbroken.linear, equal_nan=True)
    merged = analysis.summary(analysis.merge(["a", analysis.run(east(60_000, 2))]))
    for method in ("kmc", "linear"):
        assert merged[method]["t_w_error"] == pytest.approx(
            analysis.summary(longer)[method]["t_w_error"] / 2, rel=0.3
        )
