"""Lattices, extreme temperatures and simulated equilibria, as a user meets them."""

from math import inf

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from tests.analysis.experiment.test_lattices import jumps, run
from tests.helpers import RUNS, consistent

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def without_formulas(monkeypatch):
    """Small systems then simulate their equilibria, as large ones do."""
    return lambda: monkeypatch.setattr("kmc.models.spins.family.MAX_SOLVABLE_SPINS", 0)


def small_glass(seed):
    source = np.random.default_rng([30, seed])
    model = kmc.SpinGlass(
        size=3,
        dimension=2,
        seed=seed,
        rule=source.choice(["glauber", "metropolis"]),
        couplings=source.choice(["bimodal", "bimodal", "gaussian"]),
    )
    T = source.uniform(0.9, 1.6)
    return model, jumps(source.choice([inf, 4 * T]), source.uniform(0, 0.5) * T, T)


def scores_without_formulas(seeds, forget):
    truths = [exact_hump(model, **protocol) for model, protocol in map(small_glass, seeds)]
    forget()
    scores = []
    for seed, truth in zip(seeds, truths, strict=True):
        model, protocol = small_glass(seed)  # a new one, since a model keeps its parts
        result = run(model, protocol, target_error=0.1, seed=seed)
        found = analysis.summary(result)
        assert (found["exact"], "burn_in" in result.attrs) == (None, protocol["T0"] < inf)
        if (kmc_ := found["kmc"])["resolved"]:
            scores.append(
                [(kmc_[n] - getattr(truth, n)) / kmc_[f"{n}_error"] for n in ("t_w", "K_max")]
            )
    return np.array(scores)


def test_simulated_equilibria_give_the_exact_hump(without_formulas):
    (scores,) = scores_without_formulas([0], without_formulas)
    assert np.abs(scores).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 20])
@pytest.mark.timeout(2400)
def test_simulated_equilibria_on_random_glasses(first, without_formulas):
    scores = scores_without_formulas(range(first, first + 20), without_formulas)
    print(len(scores), np.abs(scores).max(axis=0), scores.std(axis=0), scores.mean(axis=0))
    assert len(scores) >= 17
    assert np.abs(scores).max() < 4.5
    assert consistent(scores.mean(axis=0), len(scores) ** -0.5, 0)
    assert not consistent(scores.mean(axis=0), len(scores) ** -0.5, 2)


@pytest.mark.parametrize(
    "name", ["ferromagnet", pytest.param("spin-glass", marks=pytest.mark.slow)]
)
def test_the_examples_resolve_their_humps(name):
    found = analysis.summary(analysis.run(analysis.Study.load(RUNS / f"{name}.toml")))["kmc"]
    assert (found["resolved"], found["stopped_by"]) == (True, "target_error")
    assert found["K_max_error"] <= 0.03 * found["K_max"]
