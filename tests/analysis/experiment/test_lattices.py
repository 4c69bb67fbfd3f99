"""Lattices, extreme temperatures and simulated equilibria, as a user meets them."""

import json
from math import inf

import numpy as np
import pytest
from scipy import sparse

import analysis
import kmc
from analysis.theory import exact_hump
from analysis.theory.solvers.products import ProductSolver
from analysis.theory.solvers.squaring import SquaringSolver
from kmc.core.conditions import Condition
from tests import oracles
from tests.helpers import BUILT_IN, RUNS, consistent, same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")

# From direct integration, good to 1e-6.
REFERENCE = [
    (kmc.Ising(size=10), (inf, 0, 1.5), (1.73201784, 1.06057718, 0.0323156906)),
    (kmc.Ising(size=1000), (inf, 0, 1.5), (1.68609913, 0.956836403, 0.0279737822)),
    (kmc.East(size=10), (inf, 0, 1.5), (1.36944039, 2.80247791, 0.354060049)),
    (
        kmc.FredricksonAndersen(size=3, dimension=2),
        (2, 0.4, 0.7),
        (5.59604574, 3.70409223, 0.155804817),
    ),
    (kmc.East(size=3, dimension=2), (2, 0.4, 0.7), (6.09159278, 4.73880922, 0.192458327)),
    (kmc.Ising(size=4, dimension=2), (inf, 1.5, 3), (1.86780166, 1.24403624, 0.0538716241)),
    (
        kmc.Ising(size=4, dimension=2, rule="metropolis"),
        (inf, 1.5, 3),
        (1.70487758, 0.921159521, 0.0377057019),
    ),
]


def jumps(*temperatures):
    return dict(zip(("T0", "T1", "T"), temperatures, strict=True))


def run(model, protocol, output=None, out=None, **ensemble):
    study = analysis.Study(
        model=model, protocol=protocol, ensemble={"seed": 1} | ensemble, output=output
    )
    return analysis.run(study, out=out)


@pytest.mark.parametrize("kernel", ["multispin", "rejection_free"])
@pytest.mark.parametrize(
    ("model", "temperatures", "truth"), REFERENCE, ids=lambda x: getattr(x, "kind", "")
)
@pytest.mark.mostly_long(every=5)
def test_reference_values_solved_and_simulated(model, temperatures, truth, kernel):
    output = {"times": [truth[1]]}
    result = run(model, jumps(*temperatures), output, target_error=0.06, kernel=kernel)
    np.testing.assert_allclose(
        [result[n].sel(by="exact") for n in ("t_w", "s_k", "K_max")], truth, rtol=1e-6
    )
    assert analysis.summary(result)["kmc"]["kernel"] == kernel
    assert consistent(result.kmc, result.kmc_error, truth[2])
    assert not consistent(result.kmc, result.kmc_error, 1.5 * truth[2])


def test_sixteen_spins_without_symmetry_are_solved():
    """Two separate rings of eight have the hump of one."""
    ring, J = oracles.lattice_bonds(8, 1), np.random.default_rng(1).normal(size=8)
    one, two = (
        kmc.SpinGlass.from_bonds(ring, J),
        kmc.SpinGlass.from_bonds([*ring, *np.add(ring, 8)], [*J, *J]),
    )
    for temperatures in ((inf, 0.3, 1.2), (0.6, 4, 1.2)):
        small, large = (exact_hump(model, **jumps(*temperatures)) for model in (one, two))
        assert large.method == "products with the generator"
        assert (large.t_w, large.s_k, large.K_max) == pytest.approx(
            (small.t_w, small.s_k, small.K_max), rel=1e-7
        )


@pytest.mark.parametrize("seed", range(8))
def test_products_agree_with_squaring_within_their_error(seed):
    """With detailed balance for even seeds, and with a strong drift for odd ones."""
    source, size = np.random.default_rng(seed), 300
    pairs = np.vstack(
        [
            np.c_[np.arange(size), np.roll(np.arange(size), -1)],
            source.integers(size, size=(size // 4, 2)),
        ]
    )
    energies, heights = source.uniform(0, 2, size), source.uniform(0, 0.5, len(pairs))
    model = (
        kmc.Network.from_activations(energies, pairs, heights)
        if seed % 2
        else kmc.Network.from_saddles(energies, pairs, energies[pairs].max(axis=1) + heights)
    )
    vector, t = model.equilibrium_shift(3, 0.8), np.array([0, 0.3, 10, 300])
    held, solvers = Condition.of(model, 0.8), (ProductSolver, SquaringSolver)
    ours, theirs = (solver(held.family.chain).relax(held, vector) for solver in solvers)
    assert (
        np.abs(ours.energy(t) - theirs.energy(t)).max()
        <= ours.noise(300) + theirs.noise(300)
        < 1e-9
    )
    np.testing.assert_allclose(ours.vector(10.0), theirs.vector(10.0), atol=1e-12)


def test_a_network_that_does_not_factorise_is_solved():
    """Its states are copies of those of a small chain, shuffled by jumps that change nothing."""
    source, copies, small = np.random.default_rng(1), 2000, kmc.TLS(gamma=0.1, alpha=20)
    rows = np.tile(np.arange(copies), 4)
    mixing = sparse.coo_array(
        (np.full(len(rows), 0.3), (rows, source.integers(copies, size=len(rows)))), (copies, copies)
    )
    large = kmc.Network(
        np.tile(small.level_energies, copies),
        lambda T: sparse.kronsum(small.rates(T), mixing + mixing.T),
    )
    hump, truth = exact_hump(large, **BUILT_IN), exact_hump(small, **BUILT_IN)
    assert hump.method == "products with the generator"
    assert (hump.t_w, hump.s_k, hump.K_max) == pytest.approx(
        (truth.t_w, truth.s_k, truth.K_max), rel=1e-6
    )


@pytest.mark.parametrize("name", ["tls", "many-barriers", "network", "landscape", "trap", "fa"])
def test_extreme_temperatures_are_limits(name):
    small = {
        "trap": kmc.Trap(density="exponential", size=20),
        "fa": kmc.FredricksonAndersen(size=10),
    }
    model = small.get(name) or analysis.Study.load(RUNS / f"{name}.toml").model

    def history(hot, cold, **ensemble):
        stages = [{"T": T, "duration": 3} for T in (1, cold, hot)]
        return [
            run(model, {"T0": T0, "stages": stages}, {"points": 7}, **ensemble)
            for T0 in (hot, cold)
        ]

    for extreme, near in zip(
        history(inf, 0, trajectories=2e4), history(1e12, 1e-5, trajectories=0), strict=True
    ):
        np.testing.assert_allclose(extreme.exact, near.exact, atol=1e-9)
        assert consistent(extreme.kmc, np.maximum(extreme.kmc_error, 1e-3), near.exact.values)


def test_a_stage_at_zero_keeps_the_digits_of_the_start():
    energies = np.array([-2.21, -1.88, -1.36])
    weights = np.exp(-energies / 2.38)
    protocol = {"T0": 2.38, "stages": [{"T": 0, "duration": 1}]}
    result = run(kmc.Trap(energies=energies.tolist()), protocol, trajectories=0)
    np.testing.assert_allclose(result.exact, weights @ energies / weights.sum(), rtol=1e-13)


@pytest.mark.parametrize(
    ("J", "temperatures", "wait"), [(0.92, (2.51, 0, 0.753), 1), (1.62, (3.92, 0, 1.16), None)]
)
def test_one_bond_waits_at_zero(J, temperatures, wait):
    """Its energy −J·tanh(J/T) relaxes at the rate 2, so the highest point is the first."""
    start, end = (-np.tanh(J / T) for T in temperatures[::2])
    t_w = wait or np.log((start + 1) / (end + 1)) / 2
    K_max = ((start + 1) * np.exp(-2 * t_w) - 1 - end) / (start - end)
    model = kmc.SpinGlass.from_bonds([(0, 1)], [J])
    hump = exact_hump(model, **jumps(*temperatures), waiting_time=wait)
    assert (hump.t_w, hump.K_max) == pytest.approx((t_w, K_max), abs=1e-10)


def test_a_history_that_never_leaves_its_equilibrium():
    result = run(kmc.East(size=25), {"T0": 1, "stages": [{"T": 1, "duration": 5}]})
    assert consistent(result.kmc, result.kmc_error, kmc.East(size=25).equilibrium_energy(1))


def test_zero_temperature_without_detailed_balance():
    pairs, activations = [(0, 1), (1, 0), (1, 2), (2, 3), (3, 0)], [0, 0, 1, 0, 0.5]
    model = kmc.Network.from_activations(
        [0, 1, 2, 3], pairs, activations, prefactors=[1, 3, 1, 1, 1]
    )
    assert model.equilibrium(0) == pytest.approx([0.75, 0.25, 0, 0])


@pytest.mark.long
def test_infinity_survives_json_storage_and_replay(kovacs):
    settings = (
        "model.kind=east",
        "protocol.T0=inf",
        "protocol.T1=0",
        "protocol.T=1.5",
        "ensemble.trajectories=2e4",
    )
    found = kovacs(
        "run", *(f"--set={setting}" for setting in settings), "--out", "a", "--json"
    ).json
    assert found["linear"] is None
    assert "needs finite jumps" in " ".join(found["notes"])
    stored = analysis.load("a")
    assert (stored.attrs["T0"], stored.stage_T[0]) == (inf, 0)
    assert json.loads(stored.attrs["settings"])["protocol"] == jumps("inf", 0, 1.5)
    assert same_numbers(analysis.run(analysis.replay(stored)), stored)
    assert kovacs("run", "--out", "a", "--resume", "--set", "ensemble.trajectories=3e4").status == 0
    assert analysis.plot(stored).axes[0].get_yticklabels()[-1].get_text() == r"$\infty$"

    swept = analysis.replay(stored).replace(
        {"sweep.protocol.T0": [3, inf], "ensemble.trajectories": 0}
    )
    result = analysis.sweep(swept, out="b")
    assert result.K_max[1, 0] == stored.K_max[0]
    assert analysis.sweep(
        analysis.Study(**json.loads(result.attrs["settings"])), out="b", resume=True
    ).equals(result)
    assert analysis.plot(result).axes[0].get_xticklabels()[-1].get_text() == "∞"


@pytest.mark.parametrize(("T0", "energy"), [(1.5, -1.9511166)])
def test_a_simulated_start_has_onsagers_energy(T0, energy):
    protocol = {"T0": T0, "stages": [{"T": 1, "duration": 1}]}
    result = run(kmc.Ising(size=24, dimension=2), protocol, {"times": [0]}, trajectories=2**15)
    assert consistent(result.kmc, result.kmc_error, energy)
    assert not consistent(result.kmc, result.kmc_error, 1.005 * energy)


@pytest.mark.parametrize(
    ("protocol", "key"),
    [
        (jumps(inf, 0.4, 0.8), "T = 0.8"),
        (jumps(inf, 0.05, 0.1), "T = 0.1"),
        (jumps(0, 4, 3), "T0 = 0"),
        ({"T0": 0.6, "stages": [{"T": 1, "duration": 1}]}, "T0 = 0.6"),
    ],
)
@pytest.mark.long
def test_an_aged_glass_is_never_called_equilibrium(protocol, key):
    with pytest.raises(kmc.InputError, match=f"protocol.{key} is out of .* protocol.stages"):
        run(kmc.SpinGlass(rule="metropolis"), protocol)


@pytest.mark.parametrize(
    ("model", "T", "ensemble", "kernel"),
    [
        (kmc.SpinGlass(size=4), 1.5, {"trajectories": 2e4}, "multispin"),
        (kmc.SpinGlass(size=4), 1.5, {"trajectories": 100}, "rejection_free"),
        (
            kmc.SpinGlass(size=3, dimension=1, couplings="gaussian"),
            1.5,
            {"trajectories": 2e4},
            "rejection_free",
        ),
        (kmc.East(size=30), 0.1, {"trajectories": 2e4}, "rejection_free"),
    ],
)
def test_auto_picks_the_kernel(model, T, ensemble, kernel):
    protocol = {"T0": inf, "stages": [{"T": T, "duration": 100 if T > 1 else 1e5}]}
    assert (
        analysis.summary(run(model, protocol, theory=False, **ensemble))["kmc"]["kernel"] == kernel
    )


def test_bundles_resume_merge_and_run_on_any_threads():
    def glass(count, seed=1, **more):
        protocol = {"T0": inf, "stages": [{"T": 1, "duration": 10}]}
        ensemble = {"trajectories": count, "seed": seed, "kernel": "multispin"} | more
        return analysis.Study(model=kmc.SpinGlass(size=4), protocol=protocol, ensemble=ensemble)

    few = analysis.run(glass(3000), out="a")
    assert few.kmc_trusted[-1]
    longer = analysis.run(glass(50_000), out="a", resume=True)
    assert same_numbers(longer, analysis.run(glass(50_000), threads=1))
    assert analysis.merge(["a", analysis.run(glass(50_000, 2))]).group_counts.sum() == 100_000
    with pytest.raises(kmc.InputError, match="kernel"):
        analysis.merge(["a", analysis.run(glass(100, 2, kernel="rejection_free"))])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["model.size=2"], "a side below 3"),
        (["model.size=101"], "use at most 100"),
        (["model.dimension=4"], "model.dimension"),
        (["model.size=80", "ensemble.kernel=multispin"], "1,048,576 drawn bonds"),
        (["model.couplings=gaussian", "model.negative_fraction=0.1"], "for bimodal"),
        (["model.bonds=bonds.csv", "model.size=4"], "remove model.size"),
        (["protocol.T=inf"], "strictly between T0 = inf"),
    ],
)
def test_bad_lattices(kovacs, settings, cause):
    refused = kovacs("run", RUNS / "spin-glass.toml", *(f"--set={setting}" for setting in settings))
    assert (refused.status, cause in refused.err) == (2, True)
