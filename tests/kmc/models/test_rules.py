"""Lattice rules: both kernels and the solver, against a plain twin and known answers."""

import math
import pickle
from math import inf

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from kmc.sampling.cluster import pickled
from tests import plain_rules
from tests.helpers import Plaquette, Potts, consistent, energies_of, kernels_of, make_job
from tests.plain_rules import Listed, random_rule

KERNELS = ("direct", "multispin")
TWO_SPIN = {"size": 4, "dimension": 2, "threshold": 2}
HUMPS = {
    "square": (Plaquette(size=4), (inf, 1, 1.5), (7.0364941, 1.4148230, 0.014548937)),
    "triangular": (
        Plaquette(size=4, shape="triangular"),
        (inf, 1, 1.5),
        (1.6672171, 1.0359407, 0.028189714),
    ),
    "potts": (Potts(size=3), (3, 0.8, 1.3), (2.9390021, 1.5947346, 0.035242630)),
}


def simulated(model, stages, marks, kernel, T0=inf, count=20_000, seed=1):
    job = make_job(model, stages, marks, T0=T0, estimator=kernel, seed=seed)
    return energies_of(job, count * (16 if kernel == "multispin" else 1))


def solved(model, T0, stages):
    """The energy at the end of each stage."""
    study = analysis.Study(
        model=model,
        protocol={"T0": T0, "stages": [{"T": T, "duration": time} for T, time in stages]},
        ensemble={"trajectories": 0},
        output={"times": np.cumsum([time for _, time in stages]).tolist()},
    )
    return analysis.run(study).exact.values


@pytest.mark.parametrize("name", HUMPS)
@pytest.mark.mostly_long(every=3)
def test_known_humps(name):
    model, (T0, T1, T), (t_w, s_k, K_max) = HUMPS[name]
    hump = exact_hump(model, T0=T0, T1=T1, T=T)
    np.testing.assert_allclose([hump.t_w, hump.s_k, hump.K_max], [t_w, s_k, K_max], rtol=1e-6)
    start, end = model.equilibrium_energy(T0), model.equilibrium_energy(T)
    for kernel in KERNELS:
        mean, error = simulated(
            model, [(T1, t_w), (T, s_k)], [[t_w], [s_k]], kernel, T0, 10**5 if inf == T0 else 30_000
        )
        assert consistent(mean, error, end + (start - end) * np.array([0, K_max]))
        assert not consistent(mean, error, end)


def test_two_spin_facilitation():
    model, truth = kmc.FredricksonAndersen(**TWO_SPIN), [0.38650746, 0.32939745, 0.30316684]
    np.testing.assert_allclose(solved(model, inf, [(0.6, 1), (0.6, 9), (0.6, 20)]), truth, 1e-6)
    for kernel in KERNELS:
        mean, error = simulated(model, [(0.6, 30)], [[1, 10, 30]], kernel)
        assert consistent(mean, error, truth)
        assert not consistent(mean, error, 1.02 * np.array(truth))


class Hopping(kmc.Lattice):
    """Free particles that also appear and vanish, so that their density relaxes at one rate."""

    speed: float = 1.0

    def energy(self, at):
        return at[0, 0]

    def proposals(self, at):
        yield kmc.Move({(0, 0): 1 - at[0, 0]}, rate=0.7 * self.speed, barrier=0.2)
        yield kmc.Move({(0, 0): at[1, 1], (1, 1): at[0, 0]}, rate=math.sqrt(2))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.mostly_long(every=2)
def test_a_rate_that_is_two_percent_off_is_rejected(kernel):
    t, T = np.array([1.0, 2]), 0.5
    settled = 1 / (1 + np.exp(1 / T))
    truth = settled + (0.5 - settled) * np.exp(-0.7 * np.exp(-0.2 / T) * t)
    for speed in (1, 1.02):
        model = Hopping(size=64, dimension=2, speed=speed)
        count = 1000 if kernel == "direct" else 2**13
        mean, error = energies_of(
            make_job(model, [(T, 2)], [t], T0=inf, estimator=kernel, block_size=1024),
            count * (16 if kernel == "multispin" else 1),
        )
        assert consistent(mean, error, truth) == (speed == 1)


# Values, size and dimension.
SMALL = [(2, 8, 1), (2, 3, 2), (3, 5, 1), (4, 4, 1), (5, 4, 1), (8, 3, 1), (2, 4, 1), (7, 3, 1)]


def small_case(seed):
    """What is wrong with one random rule, and the misses of its simulations in errors."""
    source = np.random.default_rng([5, seed])
    free, balanced = source.random(2) < 0.6
    model = random_rule(source, *SMALL[seed % len(SMALL)], balanced=balanced, free=free)
    listed, faults = Listed(model), []
    stages = [(T, source.uniform(0.3, 2)) for T in source.choice([0, 0.3, 0.7, 2, inf], 3).tolist()]
    is_balanced = listed.is_balanced(0.9)
    T0 = float(source.choice([inf, 0.8])) if is_balanced or free else inf
    start = listed.boltzmann(T0) if is_balanced or inf == T0 else listed.stationary(T0)
    truth = np.array([listed.energies @ p for p in listed.follow(start, stages)])
    if bool(model.cautions()) == is_balanced:
        faults.append("detailed balance")
    if not np.allclose(solved(model, T0, stages), truth, rtol=0, atol=1e-9):
        faults.append("exact")
    misses = {}
    for kernel in kernels_of(model):
        marks = [[time] for _, time in stages]
        mean, error = simulated(model, stages, marks, kernel, T0, 4000, seed)
        unseen = np.ptp(listed.energies) / 4000  # at T = 0, the last to arrive may be too rare
        misses[kernel] = (mean - truth) / np.where(error > 0, error, unseen)
    return faults, misses


def judge_small_cases(cases):
    assert [(seed, faults) for seed, (faults, _) in enumerate(cases) if faults] == []
    for kernel in KERNELS:
        scores = np.concatenate([misses[kernel] for _, misses in cases if kernel in misses])
        assert len(scores) > 1.5 * len(cases)
        assert consistent(scores, 1, 0)
        assert not consistent(scores, 1, 4)
        yield np.mean(np.abs(scores) < 1.96)


@pytest.mark.long
def test_a_few_random_rules():
    assert min(judge_small_cases([small_case(seed) for seed in (0, 3, 6)])) > 0.8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.mostly_long(every=2)
def test_paths_hold_only_moves_that_the_rule_proposes(seed):
    source = np.random.default_rng([7, seed])
    model = random_rule(source, *[(2, 5, 3), (3, 6, 2), (5, 9, 1), (2, 4, 2)][seed], free=False)
    stages = [{"T": 2, "duration": 60 / model.sites}, {"T": 1, "rate": model.sites / 60}]
    (path,) = kmc.sample_paths(model, kmc.History(T0=inf, stages=stages), seed=1)
    sites = plain_rules.sites_of(model)
    lattice = {site: model.values[index] for site, index in zip(sites, path.start, strict=True)}
    assert len(path.times) > 5
    for event, energy in enumerate(path.energies[:20]):
        changes = path.changes[path.changes[:, 0] == event]
        after = lattice | {sites[site]: model.values[index] for _, site, index in changes}
        assert after in [each for _, each in plain_rules.moves_of(model, lattice)]
        assert path.moves[event] == changes[0, 1]
        assert energy == pytest.approx(plain_rules.energy_of(model, after) / len(sites))
        lattice = after


@pytest.mark.parametrize("shape", ["square", "triangular"])
@pytest.mark.parametrize(("size", "J"), [(3, 1), (4, 1), (4, -0.5), (3, -1)])
@pytest.mark.mostly_long(every=2)
def test_the_formulas_for_plaquettes(monkeypatch, shape, size, J):
    """Where a formula is offered, it gives what enumeration does."""
    listed = [
        Plaquette(size=size, shape=shape, J=J).equilibrium_part.known_energy(T) for T in (0, 0.4, 3)
    ]
    monkeypatch.setattr(Plaquette, "is_enumerable", False)
    found = [
        Plaquette(size=size, shape=shape, J=J).equilibrium_part.known_energy(T) for T in (0, 0.4, 3)
    ]
    if size == 3 and (shape == "triangular" or J < 0):
        assert found == [None] * 3
    else:
        np.testing.assert_allclose(found, listed, rtol=1e-12)
    large = Plaquette(size=64, shape=shape, J=J)
    assert large.equilibrium_energy(1.0) == pytest.approx(-J * np.tanh(J), rel=1e-5)


class ThreeLevels(kmc.Lattice):
    heights: tuple
    values = ("low", "middle", "high")

    def energy(self, at):
        return self.heights[self.values.index(at[0])]

    def proposals(self, at):
        if at[1] != "low":
            yield from (kmc.Move({0: value}) for value in self.values)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("heights", [(0, 1, 2.5), (0, 1, 1), (2, 0, 0)])
def test_independent_sites_start_in_equilibrium(heights, kernel):
    model, weights = ThreeLevels(size=50, heights=heights), np.exp(-np.array(heights) / 0.8)
    truth = weights @ heights / weights.sum()
    assert model.equilibrium_energy(0.8) == pytest.approx(truth)
    variance = weights @ (heights - truth) ** 2 / weights.sum() / 50
    assert model.energy_variance(0.8) == pytest.approx(variance)
    mean, error = simulated(model, [(0.8, 1)], [[0, 1]], kernel, 0.8, 4000)
    assert consistent(mean, error, truth)
    assert not consistent(mean, error, 1.1 * truth)


def test_a_subclass_of_east_follows_its_own_rule():
    class Unconstrained(kmc.East):
        def proposals(self, at):
            yield kmc.Move({0: 1 - at[0]})

    settled = 1 / (1 + np.e)
    truth = settled + (0.5 - settled) / np.e
    assert Unconstrained.kind == "unconstrained"
    assert solved(Unconstrained(size=3), inf, [(1, 1)]) == pytest.approx(truth)


def test_a_job_travels_without_the_rule():
    class Local(Hopping):
        def energy(self, at):
            return 2 * at[0, 0] * at[0, 1]

    for kernel in KERNELS:
        job = make_job(Local(size=5, dimension=2), [(1, 2)], [[1, 2]], T0=inf, estimator=kernel)
        packed = pickled(job)
        assert b"Local" not in packed
        assert b"test_rules" not in packed
        assert (pickle.loads(packed).block(0, 99).sums == job.block(0, 99).sums).all()
