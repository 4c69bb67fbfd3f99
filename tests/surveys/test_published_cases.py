"""Landscapes from PyGT, and the discrete stochastic model test suite."""

import numpy as np
import pytest
from flint import arb, ctx, fmpz_mat

import analysis
from analysis.theory import exact_hump

STIFF = {"T0": 2, "T1": 0.8, "T": 1}
STIFF_HUMP = (6694071393859.9, 55245737.70, 0.135897178376)  # confirmed by the test after next


def test_the_stiff_landscape(outside_data):
    study = analysis.Study(
        model={"kind": "landscape", "folder": outside_data / "pygt_9state"}, protocol=STIFF
    )
    hump = exact_hump(study.model, **STIFF)
    np.testing.assert_allclose((hump.t_w, hump.s_k, hump.K_max), STIFF_HUMP, rtol=1e-7)
    assert not hump.warnings


@pytest.mark.slow
@pytest.mark.timeout(7200)
def test_the_stiff_landscape_in_fixed_point(outside_data):
    """One Newton step from STIFF_HUMP, in integers of 160 bits, barely moves it."""
    minima, saddles = (
        np.loadtxt(outside_data / "pygt_9state" / f) for f in ("min.data", "ts.data")
    )
    size, one, (t_w, s_k, K_max) = len(minima), 2**160, STIFF_HUMP
    assert np.ptp(minima[:, 1:3]) == np.ptp(saddles[:, 1:3]) == 0  # so every prefactor is 1/2π

    def fixed(x):
        return (x * one).mid().floor().unique_fmpz()

    def product(a, b):
        return fmpz_mat(a.nrows(), b.ncols(), [x >> 160 for x in (a * b).entries()])

    def equilibrium(T):
        weights = [(-arb(E) / T).exp() for E in minima[:, 0]]
        return fmpz_mat(size, 1, [fixed(weight / sum(weights)) for weight in weights])

    def evolve(T, time, p):
        """p(time), and time·dp/dt and time²·d²p/dt² there."""
        squarings = int(np.log2(time)) + 24
        step = fmpz_mat(size, size)
        for E, _, _, a, b, *_ in saddles:
            for i, j in ((int(a) - 1, int(b) - 1), (int(b) - 1, int(a) - 1)):
                rate = ((arb(minima[i, 0]) - E) / T).exp() / (2 * arb.pi())
                flow = fixed(rate * time / 2**squarings)
                step[j, i] += flow
                step[i, i] -= flow
        # Euler steps: a mode that still matters at `time` is off by about 2^−squarings.
        power = step + step**0 * one
        for _ in range(squarings):
            power = product(power, power)
        p = product(power, p)
        speed = product(step * 2**squarings, p)
        return p, speed, product(step * 2**squarings, speed)

    def energy(p):
        return sum(arb(E) * x for E, x in zip(minima[:, 0], p.entries(), strict=True)) / one

    with ctx.workprec(300):
        start, target = equilibrium(2), energy(equilibrium(1))
        p, speed, _ = evolve(0.8, t_w, start)
        t_w_error = float((energy(p) - target) / energy(speed))
        p, speed, bend = evolve(1, s_k, p)
        s_k_error = float(energy(speed) / energy(bend))
        K_max_error = float((energy(p) - target) / (energy(start) - target) / K_max - 1)
    print(t_w_error, s_k_error, K_max_error)
    assert max(map(abs, (t_w_error, s_k_error, K_max_error))) < 1e-8


def test_a_landscape_too_cold_for_the_krylov_solver(outside_data):
    cold = {"T0": 1, "T1": 0.4, "T": 0.6}
    study = analysis.Study(
        model={"kind": "landscape", "folder": outside_data / "pygt_9state"},
        protocol=cold,
        ensemble={"trajectories": 0},
    )
    exact = analysis.summary(analysis.run(study))["exact"]
    found = exact["t_w"], exact["s_k"], exact["K_max"]
    np.testing.assert_allclose(found, (4.570513e24, 2.060306e12, 0.3107985), rtol=1e-6)
