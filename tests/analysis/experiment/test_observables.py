"""What is recorded on lattices, and their snapshots."""

import itertools
from math import inf

import numpy as np
import pytest
import xarray as xr

import analysis
import kmc
from tests import plain_rules
from tests.combinations.kinds import ising_spins, signs
from tests.combinations.lattices import Spins
from tests.helpers import Potts, consistent

pytestmark = pytest.mark.usefixtures("no_figures")
KERNELS = ("rejection_free", "multispin")
STAGES = {"T0": inf, "stages": [{"T": 1.5, "duration": 2}, {"T": 3, "duration": 5}]}
ALL = ["magnetisation", "magnetisation_squared", "autocorrelation", "length"]


def study(model, observables=ALL, kernel="auto", count=20_000, protocol=STAGES, seed=1, **output):
    return analysis.Study(
        model=model,
        protocol=protocol,
        ensemble={
            "trajectories": count * (8 if kernel == "multispin" else 1),
            "kernel": kernel,
            "seed": seed,
        },
        output={"observables": observables, "times": [3, 7]} | output,
    )


def agrees(result, truth, wrong=1.1):
    found = result.observable_kmc, result.observable_kmc_error
    return consistent(*found, truth) and not consistent(*found, wrong * truth)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.mostly_long(every=2)
def test_the_small_ferromagnet(kernel):
    result = analysis.run(study(kmc.Ising(size=4, dimension=2), kernel=kernel))
    truth = {
        "magnetisation_squared": [0.42048688, 0.44178956],
        "autocorrelation": [0.66381590, 0.31818835],
        "correlation_2": [0.37217556, 0.39250482],
    }
    np.testing.assert_allclose(result.exact, [-0.98854806, -1.00241315], rtol=1e-6)
    listed = result.observable_exact.sel(observable=list(truth))
    np.testing.assert_allclose(listed, list(truth.values()), rtol=1e-6)
    assert agrees(result, result.observable_exact)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("couplings", ["bimodal", "gaussian"])
@pytest.mark.mostly_long(every=2)
def test_a_glass_takes_its_length_from_two_replicas(couplings, kernel):
    """Early on, replicas that shared a clock would be far too much alike."""
    model = kmc.SpinGlass(size=6, dimension=1, couplings=couplings, seed=3)
    pairs = [(i, (i + 1) % 6) for i in range(6)]
    system = ising_spins(pairs, [model.fixed_couplings], [1], "glauber", 1)
    states = system.propagator(0.3)(system.equilibrium(inf), [0.5, 3])
    truth = np.array(list(Spins(signs(6)).overlaps(system, states).values()))[[3, 0, 1, 2]]
    quench = {"T0": inf, "stages": [{"T": 0.3, "duration": 3}]}
    count = 2000 if (couplings, kernel) == ("gaussian", "multispin") else 30_000
    result = analysis.run(study(model, ["length"], kernel, count, quench, times=[0.5, 3]))
    np.testing.assert_allclose(result.observable_exact, truth, atol=1e-9)
    assert agrees(result, truth)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("couplings", ["bimodal", "gaussian"])
@pytest.mark.mostly_long(every=2)
def test_both_replicas_have_the_couplings_that_were_drawn(couplings, kernel):
    """On an open chain in equilibrium, ⟨s_i s_j⟩ is the product of tanh(J/T) between them."""
    model = kmc.SpinGlass(size=200, dimension=1, couplings=couplings)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    step = (
        np.tanh(1 / 2) ** 2
        if couplings == "bimodal"
        else np.average(np.tanh(nodes / 2) ** 2, None, weights)
    )
    quench = {"T0": inf, "stages": [{"T": 2, "duration": 60}]}
    result = analysis.run(study(model, ["length"], kernel, 300, quench, times=[60])).isel(
        observable=slice(4)
    )
    assert agrees(result, np.array([[0.5 + step / (1 - step)], [step], [step**2], [step**3]]), 1.2)


@pytest.mark.parametrize("kernel", KERNELS)
def test_potts_and_a_rules_own_quantity(kernel):
    class Ringed(Potts):
        def alike(self, at):
            return at[0] == at[2]

    model = Ringed(size=5, dimension=1)
    listed = plain_rules.Listed(model)
    labels = np.array([list(lattice.values()) for lattice in listed.lattices]).astype(str)
    values = Spins(labels, own={"alike": listed.means_of(model.alike)}, sign=None).of_each_state()
    _, *later = listed.follow(listed.boltzmann(inf), [(1.5, 2), (3, 1), (3, 4)])
    result = analysis.run(study(model, [*ALL, "alike"], kernel))
    for name, value in values.items():
        np.testing.assert_allclose(result.observable_exact.sel(observable=name), later @ value)
    assert 1 / 3 < result.observable_exact.sel(observable="autocorrelation")[-1] < 0.36
    assert agrees(result, result.observable_exact)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.long
def test_they_survive_resuming_and_merging(kernel):
    def run(count, seed=1, **options):
        own = study(kmc.Ising(size=6, dimension=2), ALL, kernel, count, seed=seed, snapshots=[0, 7])
        return analysis.run(own, **options)

    names = ["observable_kmc", "observable_kmc_error", "snapshots"]
    run(20_000, out="a")
    whole, other = run(40_000), run(40_000, 2)
    xr.testing.assert_equal(run(40_000, out="a", resume=True)[names], whole[names])
    both = analysis.merge(["a", other])
    np.testing.assert_allclose(
        both.observable_kmc, (whole.observable_kmc + other.observable_kmc) / 2
    )
    ratios = both.observable_kmc_error / np.hypot(
        whole.observable_kmc_error, other.observable_kmc_error
    )
    np.testing.assert_allclose(ratios, 0.5, rtol=0.05)
    xr.testing.assert_equal(both.snapshots, whole.snapshots)


def test_a_changed_quantity_does_not_resume():
    def model(factor):
        members = {"__module__": __name__, "twice": lambda self, at: factor * at[0]}
        return type("Own", (kmc.East,), members)(size=20)

    analysis.run(study(model(2), ["twice"], count=100), out="a")
    with pytest.raises(kmc.InputError, match="differ"):
        analysis.run(study(model(3), ["twice"], count=200), out="a", resume=True)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_snapshots_follow_one_trajectory(dimension):
    size = round(4096 ** (1 / dimension))
    model, times = kmc.Ising(size=size, dimension=dimension), [0, 0.01, 2, 7]
    result = analysis.run(study(model, None, count=64, times=times, snapshots=times[::-1]))
    spins = result.site_values.values[result.snapshots.values]
    assert (spins.shape, list(result.snapshot)) == ((4, *[size] * dimension), times)
    axes = range(1, dimension + 1)
    energies = -sum(spins * np.roll(spins, 1, axis) for axis in axes).mean(axis=tuple(axes))
    assert consistent(energies, 8 * result.kmc_error, result.kmc)
    assert not consistent(energies, 8 * result.kmc_error, result.kmc[::-1].values)
    assert 0.98 < (spins[0] * spins[1]).mean() < 1
    pictures = list(itertools.chain(*(axes.images for axes in analysis.plot(result).get_axes())))
    assert len(pictures) == (1 if dimension == 1 else 4)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("labels", [False, True])
def test_the_staggered_magnetisation(labels, kernel):
    model = Potts(size=4, dimension=1, J=-1) if labels else kmc.Ising(size=4, J=-1, field=0.5)
    states = np.array(list(itertools.product(range(3) if labels else (-1, 1), repeat=4)))
    ahead, even, odd = np.roll(states, 1, axis=1), states[:, ::2], states[:, 1::2]
    if labels:
        energies = (states == ahead).sum(axis=1)
        values = sum(abs((even == v).mean(axis=1) - (odd == v).mean(axis=1)) for v in range(3)) / 2
    else:
        energies = (states * (ahead - 0.5)).sum(axis=1)
        values = abs(even.mean(axis=1) - odd.mean(axis=1)) / 2
    truth = np.average(values, weights=np.exp(-energies / 1.5))
    held = {"T0": 1.5, "stages": [{"T": 1.5, "duration": 7}]}
    result = analysis.run(study(model, ["staggered_magnetization"], kernel, 8000, held))
    np.testing.assert_allclose(result.observable_exact, truth)
    assert agrees(result, truth)


@pytest.mark.parametrize("model", [kmc.Ising(size=5), kmc.SpinGlass.from_bonds([(0, 1)], [1])])
def test_only_an_even_side_has_two_sublattices(model):
    with pytest.raises(kmc.InputError, match="even side"):
        analysis.run(study(model, ["staggered_magnetisation"]))


@pytest.mark.parametrize("estimator", ["direct", "reweighted", "conditional"])
@pytest.mark.parametrize(
    "keys",
    [
        {"epsilon": 0.5},
        {"epsilon": 0.5, "barriers": [1, 2, 4]},
        {"epsilon": 0.5, "barriers": {"density": "uniform", "low": 1, "high": 3}},
        {"defects": {"barrier": [1, 3], "gap": [0.5, 0.5]}},
    ],
)
def test_the_excited_share_is_the_energy_over_the_gap(keys, estimator):
    asked = study(kmc.TLS(**keys), ["excited"], count=500).replace(
        {"ensemble.estimator": estimator}
    )
    result = analysis.run(asked)
    np.testing.assert_allclose(result.observable_exact[0], 2 * result.exact, rtol=1e-9)
    np.testing.assert_allclose(result.observable_kmc[0], 2 * result.kmc, rtol=1e-9)


def test_the_excited_share_is_recorded_only_on_request():
    assert study(kmc.TLS(), None).quantities.names == ("energy",)
    own = kmc.TLS(defects={"barrier": [1], "gap": [1], "Excited": [7]})
    assert study(own, ["excited"]).quantities.names == ("energy", "Excited")
