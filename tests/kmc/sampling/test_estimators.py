"""Twins for any disorder, real couplings, partly filled bundles and thinned tails."""

from math import inf

import numpy as np
import pytest

import analysis
import kmc
from kmc.sampling.driver import Goal, simulate
from kmc.sampling.trial import Aim, choose
from tests import oracles
from tests.helpers import BUILT_IN, PAPER, Eager, consistent, energies_of, make_job, same_numbers

BARRIERS, GAPS = (
    {"density": "uniform", "low": low, "high": high} for low, high in ((3, 7), (0, 2))
)
LARGE = kmc.East(size=5000)  # so that a bundle is no trifle
BONDS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4)], [1.0, -0.4, 0.7, 1.3, 0.2, -0.9]


def study(model, protocol, output=None, **ensemble):
    return analysis.Study(
        model=model, protocol=protocol, ensemble={"seed": 1} | ensemble, output=output
    )


@pytest.mark.parametrize(
    ("gamma", "epsilon", "protocol", "K_max"),
    [
        (0.01, 1, BUILT_IN, 0.046374041),
        (0, GAPS, BUILT_IN, 0.22608434),
        (0.01, GAPS, BUILT_IN, 0.039309869),
        (0.01, 1, PAPER, 1.0096208e-4),
        (0.1, 1, PAPER, 1.0862755e-6),
    ],
)
@pytest.mark.mostly_long(every=2)
def test_twins_measure_the_hump_of_any_density(gamma, epsilon, protocol, K_max):
    model = {"gamma": gamma, "barriers": BARRIERS, "epsilon": epsilon}
    found = analysis.summary(analysis.run(study(model, protocol, trajectories=30_000)))["kmc"]
    assert found["estimator"] == "conditional"
    assert consistent(found["K_max"], found["K_max_error"], K_max)
    assert not consistent(found["K_max"], found["K_max_error"], 1.25 * K_max)


@pytest.mark.parametrize("gamma", [0, 0.02, 3])
def test_twins_follow_any_stages(gamma):
    """The fastest redraws are taken in leaps from a list, and in runs from a density."""
    stages, marks = [(0.7, 40), (3, 2), (1e-3, 5), (1.2, 60)], [[1, 30], [], [5], [0, 4, 20]]
    nodes, weights = np.polynomial.legendre.leggauss(12)
    for barriers, listed in ((BARRIERS, (5 + 2 * nodes, list(weights))), ([3, 7], ())):
        model = kmc.TLS(gamma=gamma, barriers=barriers)
        mean, error = energies_of(
            make_job(model, stages, marks, T0=2, estimator="conditional"), 40_000
        )
        right, wrong = (oracles.tls(gamma, *listed, alpha=alpha) for alpha in (1, 1.05))
        assert consistent(mean, error, right.mean_energy(2, stages, marks))
        assert not consistent(mean, error, wrong.mean_energy(2, stages, marks))


@pytest.mark.parametrize("rule", ["glauber", "metropolis"])
@pytest.mark.parametrize("T", [0, 0.6, inf])
@pytest.mark.mostly_long(every=3)
def test_real_couplings_in_lanes(rule, T):
    """At T = 0 the spin between two equal bonds must see a tie, whatever the rounding."""
    pairs, J = [*BONDS[0], (4, 5), (5, 1), (5, 0)], [*BONDS[1], 0.1, 0.2, -0.3]
    stages, marks = [(T, 3), (1.5, 2)], [[0.3, 3], [0.5, 2]]
    job = make_job(
        kmc.SpinGlass.from_bonds(pairs, J, rule=rule), stages, marks, T0=2, estimator="multispin"
    )
    mean, error = energies_of(job, 30_000)
    right, wrong = (oracles.ising_graph(pairs, x * np.array(J), rule) for x in (1, 1.05))
    near = [(min(max(T, 1e-3), 1e9), 3), (1.5, 2)]
    assert consistent(mean, error, right.mean_energy(2, near, marks))
    assert not consistent(mean, error, wrong.mean_energy(2, near, marks))


def test_drawn_gaussian_couplings_agree_between_the_kernels():
    """They share neither their couplings nor their steps."""

    def energies(estimator, T):
        model = kmc.SpinGlass(size=4, couplings="gaussian")
        return energies_of(
            make_job(model, [(T, 10)], [[1, 3, 10]], T0=inf, estimator=estimator), 5000
        )

    (mean, error), (right, its_error) = energies("multispin", 1), energies("direct", 1)
    assert consistent(mean, np.hypot(error, its_error), right)
    assert not consistent(mean, np.hypot(error, its_error), energies("direct", 1.15)[0])


@pytest.mark.parametrize("block_size", [1024, 16_384])
@pytest.mark.parametrize("count", [1, 7, 5000, 8190, 17_000])
def test_a_small_run_is_spread_over_enough_bundles(count, block_size):
    job = make_job(LARGE, [(1, 10)], [[1]], T0=2, estimator="multispin", block_size=block_size)
    counts = simulate(job, Goal(count), Eager(job)).tally.group_counts
    assert (counts.sum(), counts.max() <= 1024) == (count, True)
    assert min(count, 8) <= np.count_nonzero(counts) <= 8 + count // 1024


def test_a_spread_run_resumes_where_it_stopped():
    job = make_job(LARGE, [(1, 10)], [[1]], T0=2, estimator="multispin", block_size=1024)
    unbroken, seen = simulate(job, Goal(3000), Eager(job)), []
    stopped = simulate(
        job, Goal(3000, interrupted=lambda: len(seen) > 4), Eager(job), None, seen.append
    )
    seen.clear()
    resumed = simulate(job, Goal(3000), Eager(job), stopped, seen.append)
    assert 0 < stopped.count < seen[0].count < 3000
    assert np.array_equal(resumed.tally.group_sums, unbroken.tally.group_sums)
    longer = simulate(job, Goal(4000), Eager(job), resumed)
    assert np.array_equal(
        longer.tally.group_sums, simulate(job, Goal(4000), Eager(job)).tally.group_sums
    )


def test_the_cost_never_rises_as_the_request_shrinks():
    task = make_job(kmc.SpinGlass(), [(1.1, 100)], [[10, 100]], T0=inf).estimator.task
    counts = np.geomspace(4, 1e5, 12).round()
    trials = [choose(task, [1], aim=Aim(trajectories=count), budget=0) for count in counts]
    assert (
        np.diff([t.seconds_of_a_run(n) for t, n in zip(trials, counts, strict=True)]) >= 0
    ).all()
    assert [trials[k].estimator.kernel for k in (0, 6)] == ["rejection_free", "multispin"]


def test_a_short_limit_gets_a_kernel_that_has_an_error_bar_by_then():
    task = make_job(kmc.East(size=1000), [(0.5, 4000)], [[4000]], T0=inf).estimator.task
    short, long = (choose(task, [0], aim=Aim(seconds=s), budget=0) for s in (2, 60))
    assert (short.estimator.kernel, long.estimator.kernel) == ("rejection_free", "multispin")
    assert short.seconds(8) < 2 / 3 < long.seconds(8 * 1024)


def test_a_run_that_may_end_at_any_block_looks_little_ahead():
    class Wide(Eager):
        threads, blocks_per_task, submitted = 2, 32, 0

        def submit(self, shares):
            self.submitted += len(shares)
            return super().submit(shares)

    job = make_job(kmc.TLS(), [(1, 1)], [[1]], T0=2, block_size=16)
    for needed in (1, 10, 300):
        workers = Wide(job)
        simulate(job, Goal(precise_enough=lambda tally, n=needed: tally.count >= 16 * n), workers)
        assert needed <= workers.submitted <= 1.3 * needed + 3


WARM = {"T0": inf, "T1": 0, "T": 1.5}
SINGLY = {"kernel": "rejection_free", "estimator": "direct"}


@pytest.mark.long
def test_a_thinned_tail_saves_events_and_is_resumed_and_merged(no_figures):
    def ring(count, seed=1, **output):
        output = output or {"s_max": 1000, "points": 30}
        return study(kmc.Ising(size=100), WARM, output, trajectories=count, seed=seed, **SINGLY)

    thinned = analysis.run(ring(1024), out="a")
    whole = analysis.run(ring(1024, times=thinned.s.values.tolist()))
    assert "mark_groups" not in whole
    assert thinned.events.sum() < whole.events.sum() / 5
    assert 4 < thinned.kmc_error[-1] / whole.kmc_error[-1] < 8
    longer = analysis.run(ring(1500), out="a", resume=True)
    assert same_numbers(longer, analysis.run(ring(1500), threads=1))
    merged = analysis.merge(["a", analysis.run(ring(700, 2))])
    assert consistent(merged.kmc, merged.kmc_error, merged.exact.values)
    assert not consistent(merged.kmc, merged.kmc_error, 2 * merged.exact.values)


def test_a_thinned_run_is_not_merged_with_a_whole_one(monkeypatch):
    thinned = study(kmc.Ising(size=100), WARM, {"s_max": 300}, trajectories=20, **SINGLY)
    first = analysis.run(thinned)
    monkeypatch.setattr("analysis.experiment.grid._LONG_TAIL", inf)
    with pytest.raises(kmc.InputError, match="recorded at different times"):
        analysis.merge([first, analysis.run(thinned.replace({"ensemble.seed": 2}))])


def test_pilots_that_run_out_of_their_share_say_so(monkeypatch):
    monkeypatch.setattr("analysis.experiment.pilots.PILOTS_SHARE", 1e-9)
    short = study(kmc.East(size=6), BUILT_IN, theory=False, trajectories=2000, max_seconds=1e4)
    found = analysis.summary(analysis.run(short))
    assert "share of ensemble.max_seconds ran out" in " ".join(found["warnings"])
    assert not found["kmc"]["resolved"]


def test_paths_of_a_lattice_are_its_own_flips():
    model, stages = (
        kmc.SpinGlass(size=6, couplings="gaussian"),
        [{"T": 3, "duration": 1500}, {"T": 1, "rate": 0.1}],
    )
    (path,) = kmc.sample_paths(model, kmc.History(T0=inf, stages=stages), seed=1)
    assert len(path.times) > 2**16
    assert (np.diff(path.times, prepend=0, append=1520) > 0).all()
    for last in (0, 2**16 - 1, 2**16, len(path.times) - 1):
        state = path.start.copy()
        state[: model.sites] += np.bincount(path.moves[: last + 1], minlength=model.sites)
        state[: model.sites] %= 2
        assert path.energies[last] == pytest.approx(model.energy_of(state), abs=1e-9)
    with pytest.raises(
        kmc.InputError, match=r"more than 70,000 events, which it reached at t = \d"
    ):
        kmc.sample_paths(model, kmc.History(T0=inf, stages=stages), seed=1, max_events=70_000)


# Intervals over many seeds
