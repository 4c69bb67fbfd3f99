"""The coarse-grained kernel on random stiff networks, in combinations, and at full size."""

import numpy as np
import pytest

import analysis
import kmc
from benchmarks.copies import crossed_copies
from tests.analysis.experiment.test_stiff import basins, stiff_study
from tests.combinations import lumped, stiff
from tests.helpers import consistent, counts, same_numbers
from tests.surveys.test_combinations import coverage, features_in, survey


@counts(30, 200)
def test_random_stiff_networks(count):
    verdicts = survey(range(count), True, stiff.judge_stiff)
    print(covered := coverage(verdicts))
    assert features_in(verdicts) >= {"driven", "balanced", "direct", "reweighted"}
    for name in ("kmc", "kmc K_max", "kmc t_w"):
        share, cases = covered[name]
        assert cases >= count / 2, name
        assert share >= (0.91 if count >= 200 else 0.95 - 3 * (0.95 * 0.05 / cases) ** 0.5), name


@counts(60, 400)
def test_combinations(count):
    verdicts = survey(range(count), True, stiff.judge_combination)
    print(covered := coverage(verdicts))
    wanted = {"kovacs", "given wait", "stages", "alone", "named start", "T = 0", "T = inf"}
    assert wanted | {"trap", "own_chain", "one_way", "both signs"} <= features_in(verdicts)
    assert min(covered[name][0] for name in ("kmc", "observable")) >= 0.91


@counts(30, 300)
def test_hubs_stars_and_cycles(count):
    """The mean square of a miss in errors is at most 1, since errors allow for a bias."""
    misses, sizes = [], []
    for seed in range(count):
        known = lumped.draw(seed)
        found, error = known.simulated(seed)
        assert consistent(found, error, known.energies), seed
        misses.append(np.mean(((found - known.energies) / error) ** 2))
        sizes.append(len(known.model.level_energies))
    assert min(sizes) < 2000 < min(max(sizes[::2]), max(sizes[1::2]))
    assert 0.5 < np.mean(misses) < 1 + 3 * np.std(misses) / count**0.5


def test_a_cluster_gives_the_same_bits():
    study = stiff_study(trajectories=5000)
    assert same_numbers(analysis.run(study, scheduler="local", threads=1), analysis.run(study))


def test_many_states_with_a_capped_fill():
    """Crossed copies have the hump of one. So many get a fill that is drawn at random."""
    one = basins(60, links=4)
    protocol = {"T0": 1.0, "T1": 0.12, "T": 0.2}
    ensemble = {"kernel": "coarse_grained", "theory": False, "trajectories": 10_000, "seed": 1}
    study = analysis.Study(model=crossed_copies(one, 200), protocol=protocol, ensemble=ensemble)
    result = analysis.run(study)
    assert study.model.kernel_part.transformations.take(protocol["T"], 8, 99).at(99).is_capped

    def exact(**changes):
        tables = {"ensemble": {"trajectories": 0}, "output": {"times": result.s.values.tolist()}}
        return analysis.run(analysis.Study(model=one, protocol=protocol | changes, **tables)).exact

    assert analysis.summary(result)["kmc"]["resolved"]
    assert consistent(result.kmc, result.kmc_error, exact())
    assert not consistent(result.kmc, result.kmc_error, exact(T=1.1 * protocol["T"]))


def test_more_traps_than_the_solvers_take():
    """Copies of a list of traps have the energy of that list."""
    depths = -np.linspace(0, 6, 25)
    stages = [{"T": 0.15, "duration": 1e12}, {"T": 0.3, "duration": 1e9}]
    tables = {"protocol": {"T0": 2, "stages": stages}, "output": {"points": 30}}
    many = kmc.Trap(energies=np.tile(depths, 2000).tolist())
    ensemble = {"kernel": "coarse_grained", "trajectories": 20_000, "seed": 1}
    result = analysis.run(analysis.Study(model=many, ensemble=ensemble, **tables))

    def exact(alpha):
        few = kmc.Trap(energies=depths.tolist(), alpha=alpha)
        output = {"output": {"times": result.t.values.tolist()}}
        return analysis.run(
            analysis.Study(model=few, ensemble={"trajectories": 0}, **tables | output)
        )

    waiting = result.t.values <= 1e12  # later times are not held apart in one float
    assert consistent(result.kmc[waiting], result.kmc_error[waiting], exact(1).exact[waiting])
    assert not consistent(result.kmc[waiting], result.kmc_error[waiting], exact(2).exact[waiting])


@pytest.mark.parametrize(
    ("name", "temperatures", "t_w", "K_max"),
    [
        ("pygt_9state", (1, 0.4, 0.6), 4.570513e24, 0.3107985),
        ("pygt_32state", (0.5, 0.15, 0.2), 1.241737e8, 0.1501009),
    ],
)
def test_published_landscapes_alone(name, temperatures, t_w, K_max, outside_data):
    study = analysis.Study(
        model={"kind": "landscape", "folder": outside_data / name},
        protocol=dict(zip(("T0", "T1", "T"), temperatures, strict=True)),
        ensemble={"target_error": 0.05, "theory": False, "seed": 1},
    )
    found = analysis.summary(analysis.run(study))["kmc"]
    assert (found["kernel"], found["resolved"]) == ("coarse_grained", True)
    values, errors = [found["K_max"], found["t_w"]], [found["K_max_error"], found["t_w_error"]]
    assert consistent(values, errors, [K_max, t_w])
    assert not consistent(values, errors, [1.4 * K_max, t_w])
