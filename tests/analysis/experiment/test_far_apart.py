"""Terms many decades apart, weak fields, and other inputs on which a tolerance once decided."""

import math
from typing import ClassVar

import numpy as np
import pytest
from scipy.linalg import expm

import analysis
import kmc
from analysis.theory import exact_hump
from tests.combinations.extremes import HardCore
from tests.helpers import Potts, consistent

KERNELS = ["rejection_free", "multispin"]


def run(model, T0, stages, observables=None, times=None, **ensemble):
    protocol = {"T0": T0, "stages": [{"T": T, "duration": time} for T, time in stages]}
    output = {"times": times or [sum(time for _, time in stages)], "observables": observables}
    ensemble = {"trajectories": 20_000, "seed": 1} | ensemble
    return analysis.run(
        analysis.Study(model=model, protocol=protocol, output=output, ensemble=ensemble)
    )


def said(result):
    return " ".join((found := analysis.summary(result))["warnings"] + found.get("notes", []))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("core", [1e9, 1e14, 1e16, 1e80])
@pytest.mark.mostly_long(every=2)
def test_a_hard_core_leaves_the_chemical_potential(core, kernel):
    result = run(HardCore(size=6, core=core, potential=1, further=0), 2, [(0.5, 5)], kernel=kernel)
    assert result.exact.item() == pytest.approx(-0.416929, abs=1e-6)
    assert consistent(result.kmc, result.kmc_error, -0.416929)
    assert not consistent(result.kmc, result.kmc_error, -0.43)
    assert result.kmc_trusted.all()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.mostly_long(every=2)
def test_cores_that_have_gone_leave_no_rounding_behind(kernel):
    huge, mild = (HardCore(size=6, core=core, potential=0.3, further=0) for core in (1e15, 1e3))
    truth = run(mild, math.inf, [(0.5, 40)], trajectories=0).exact.item()
    result = run(huge, math.inf, [(0.5, 40)], kernel=kernel, trajectories=50_000)
    # The run allows for a core that might still be there, so its own error is far wider.
    error = np.sqrt(mild.energy_variance(0.5) / 50_000) * (4 if kernel == "multispin" else 1)
    assert consistent(result.kmc, error, truth)
    assert not consistent(result.kmc, error, 1.05 * truth)
    history = kmc.History(T0=math.inf, stages=[{"T": 0.5, "duration": 40}])
    last = [path.energies[-1] for path in kmc.sample_paths(huge, history, count=20, seed=1)]
    np.testing.assert_allclose(np.divide(last, 0.05), np.rint(np.divide(last, 0.05)), atol=1e-9)


def test_sums_that_differ_by_rounding_still_tie_at_zero_temperature():
    class Tenths(kmc.Lattice):
        unit: float

        def energy(self, at):
            terms = np.multiply([1, 2, -3], self.unit)
            return 1e14 * at[0] * at[1] * at[2] + sum(term * at[0] for term in terms)

        def proposals(self, at):
            yield kmc.Move({0: 1 - at[0]})

    rounded, exact = (
        run(Tenths(size=5, unit=unit), math.inf, [(0, 3)], ["magnetisation"], trajectories=0)
        for unit in (0.1, 1)
    )
    np.testing.assert_allclose(rounded.observable_exact, exact.observable_exact, rtol=1e-12)


def test_a_high_barrier_hides_no_broken_balance():
    class Driven(kmc.Lattice):
        def energy(self, at):
            return at[0]

        def proposals(self, at):
            yield kmc.Move({0: 1 - at[0]}, barrier=0.5 * at[0])
            yield kmc.Move({0: at[1], 1: at[0]}, barrier=1e9)

    result = run(Driven(size=4), 1, [(1, 1)], trajectories=0)
    assert "breaks detailed balance" in said(result)
    assert result.exact.item() == pytest.approx(1 / (1 + math.exp(0.5)))


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_pinned_spin(kernel):
    def magnetisation(field, **ensemble):
        model = kmc.SpinGlass.from_bonds([(0, 1), (1, 2), (2, 3), (0, 0)], [1, -0.3, 0.7, field])
        return run(model, 2, [(0.5, 3)], ["magnetisation"], **ensemble)

    truth, result = magnetisation(1e3, trajectories=0), magnetisation(1e13, kernel=kernel)
    np.testing.assert_allclose(result.observable_exact, truth.observable_exact, rtol=1e-9)
    found = result.observable_kmc, result.observable_kmc_error
    assert consistent(*found, truth.observable_exact)
    assert not consistent(*found, 0.9 * truth.observable_exact)


def test_huge_terms_that_may_cancel_are_only_solved():
    model = kmc.SpinGlass.from_bonds([(0, 1), (1, 2), (1, 1)], [1e14, 1e14, 0.3])
    with pytest.raises(kmc.InputError, match="simulation would lose the small"):
        run(model, 2, [(1, 1)], trajectories=100)
    assert np.isfinite(run(model, 2, [(1, 1)], trajectories=0).exact).all()


def test_rounding_is_no_scatter():
    model = kmc.Ising(size=6, field=0.3)
    result = run(model, 0, [(0.3, 1), (0, 1)], times=[1, 2], trajectories=3001, kernel="multispin")
    assert result.exact[0] == pytest.approx(-1.29999934, abs=1e-8)
    assert not result.kmc_trusted.any()
    assert "every sample was the same" in said(result) or "Some error bars" in said(result)


class Bonds(kmc.Lattice):
    values: ClassVar = (-1, 1)
    J: tuple[float, ...]  # along each axis
    triple: float = 0.0
    second: float = 0.0
    drag: float = 1.0  # of a flip beside a spin that is up

    def energy(self, at):
        here, axes = (0,) * self.dimension, np.eye(self.dimension, dtype=int)
        bonds = sum(J * at[tuple(axis)] for J, axis in zip(self.J, axes, strict=True))
        if self.triple or self.second:
            bonds += (self.triple * at[1] + self.second) * at[2]
        return -at[here] * bonds

    def proposals(self, at):
        here = (0,) * self.dimension
        yield kmc.Move({here: -at[here]}, self.drag if self.drag != 1 and at[1] > 0 else 1)


def length(model, T=1.0, **ensemble):
    return run(model, T, [(T, 1)], ["length"], **ensemble).sel(observable="length")


@pytest.mark.long
def test_the_length_of_an_antiferromagnet_written_as_a_rule():
    result = length(Bonds(size=64, J=[-1]), trajectories=4000)
    assert consistent(result.observable_kmc, result.observable_kmc_error, 3.6945)
    assert not consistent(result.observable_kmc, result.observable_kmc_error, 3)


def test_each_axis_has_its_own_order():
    striped, even = (
        length(Bonds(size=4, dimension=2, J=[1, J]), 2, trajectories=0) for J in (-1, 1)
    )
    np.testing.assert_allclose(striped.observable_exact, even.observable_exact, rtol=1e-9)


@pytest.mark.parametrize("lopsided", [{"triple": 0.5}, {"drag": 0.5}])
def test_a_rule_that_favours_a_value_has_no_length(lopsided):
    with pytest.raises(kmc.InputError, match='record "correlation" instead'):
        length(Bonds(size=32, J=[0.5], **lopsided))


def test_competing_couplings_get_a_warning():
    assert "couplings compete" in said(length(Bonds(size=8, J=[0.2], second=-1), trajectories=0))
    assert not said(length(Bonds(size=8, J=[-1], second=0.3), trajectories=0))
    assert not said(length(Potts(size=6, dimension=1), trajectories=0))


@pytest.mark.parametrize("transposed", [False, True])
def test_probabilities_are_not_taken_for_rates_in_silence(transposed):
    tls = kmc.TLS(barriers=[1, 2])

    def steps(T):
        rates = tls.rates(T).toarray()
        probabilities = expm(15 * (rates - np.diag(rates.sum(axis=1))))
        return probabilities.T if transposed else probabilities

    model = kmc.Network(tls.level_energies, steps)
    with pytest.raises(kmc.InputError, match=r"give logm\(P\)/τ"):
        run(model, 2, [(1, 1)], trajectories=0)
    assert "logm" not in said(run(kmc.Network(tls.level_energies, tls.rates), 2, [(1, 1)]))
    if not transposed:
        with pytest.raises(kmc.InputError, match="sums to 1"):
            exact_hump(model, T0=2, T1=0.7, T=1.2)


def test_an_observable_may_have_rarer_events_than_the_energy():
    model, ensemble = kmc.FredricksonAndersen(size=6), {"kernel": "multispin"}
    result = run(model, 0.08, [(1000, 0.04)], ["correlation"], trajectories=300_000, **ensemble)
    farthest = result.sel(observable="correlation_3")
    assert (result.kmc_trusted.item(), farthest.observable_kmc.item()) == (True, 0)
    assert 0 < farthest.observable_exact < farthest.observable_kmc_error < 0.01
