"""Rules with a start of their own, and with configurations that are forbidden."""

import math

import numpy as np
import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from tests.helpers import consistent
from tests.processes import Alloy, HardCore, RandomBonds

KERNELS = pytest.mark.parametrize("kernel", ["rejection_free", "multispin"])
BY_BRUTE_FORCE = [
    (Alloy(size=12), (4, 0.3, 0.7), (1.8381583, 1.8988221, 0.17271068)),
    (HardCore(size=10), (2, 0.3, 0.6), (0.90068187, 1.5644226, 0.09649331)),
]
HOLD = {"start": "initial", "stages": [{"T": 0.5, "duration": 3}]}


def run(model, protocol, output=None, **ensemble):
    ensemble = {"seed": 1, "trajectories": 0} | ensemble
    return analysis.run(
        analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    )


@pytest.mark.parametrize(("model", "temperatures", "figures"), BY_BRUTE_FORCE)
def test_exact_humps(model, temperatures, figures):
    hump = exact_hump(model, **dict(zip(("T0", "T1", "T"), temperatures, strict=True)))
    assert (hump.t_w, hump.s_k, hump.K_max) == pytest.approx(figures, rel=1e-6)


@KERNELS
@pytest.mark.parametrize(("model", "temperatures", "figures"), BY_BRUTE_FORCE)
@pytest.mark.mostly_long(every=2)
def test_simulated_humps(model, temperatures, figures, kernel):
    protocol = dict(zip(("T0", "T1", "T"), temperatures, strict=True))
    result = run(model, protocol, {"points": 8}, kernel=kernel, trajectories=60_000)
    assert consistent(result.K_max.sel(by="kmc"), result.K_max_error, figures[2])
    assert not consistent(result.K_max.sel(by="kmc"), result.K_max_error, 1.4 * figures[2])
    assert "conserves" not in str(analysis.summary(result)["warnings"])


@KERNELS
def test_quenched_bonds_in_the_values(kernel):
    protocol = {"start": "initial", "stages": [{"T": 0.5, "duration": 150}]}
    result = run(
        RandomBonds(size=200), protocol, {"times": [150]}, kernel=kernel, trajectories=1024
    )
    truth = -(math.tanh(2) + 0.3 * math.tanh(0.6)) / 2
    assert consistent(result.kmc, result.kmc_error, truth)
    assert not consistent(result.kmc, result.kmc_error, -0.65 * math.tanh(1.3) * 1.02)
    assert "initial draws random numbers" in str(analysis.summary(result)["notes"])


def test_a_large_hard_core_settles_from_the_empty_lattice(cheap_pilots):
    """At T = inf every allowed ring is as likely, and 1/(2 + φ) of its sites are filled."""
    protocol = {"T0": math.inf, "stages": [{"T": math.inf, "duration": 1}]}
    result = run(
        HardCore(size=60), protocol, {"points": 3}, trajectories=2000, kernel="rejection_free"
    )
    assert consistent(result.kmc, result.kmc_error, -2 / (5 + math.sqrt(5)))
    assert not consistent(result.kmc, result.kmc_error, -0.29)
    assert "every site is 0" in str(analysis.summary(result)["warnings"])


def variant(base=Alloy, **methods):
    return type("Variant", (base,), methods | {"__module__": __name__})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (variant(initial=lambda self, rng: np.zeros(3))(), r"of shape \(10,\)"),
        (variant(initial=lambda self, rng: np.arange(10))(), "It holds 2"),
        (variant(HardCore, initial=lambda self, rng: np.arange(10) > 7)(), r"site \[8\] is inf"),
        (variant(initial=lambda self, rng: np.random.rand(10) < 0.5)(), "np.random.rand"),  # noqa: NPY002
        (variant(energy=lambda self, at: math.inf)(), "inf in every configuration"),
        (variant(HardCore, proposals=Alloy.proposals)(size=40), r"it conserves .*def initial"),
    ],
)
def test_a_start_that_does_not_fit(model, words):
    with pytest.raises(kmc.InputError, match=words):
        run(model, HOLD)


def test_a_start_is_in_the_fingerprint():
    first, second = (
        analysis.Study(model=variant(initial=initial)(), protocol=HOLD).fingerprint
        for initial in (
            lambda self, rng: rng.random(10) < 0.5,
            lambda self, rng: rng.random(10) < 0.5001,
        )
    )
    assert first != second


def test_a_built_in_rule_takes_a_start():
    """One excitation spreads, and the formula for the ring's equilibrium stands aside."""
    seeded = variant(kmc.East, initial=lambda self, rng: np.arange(self.size) == 0)(size=6)
    result = run(seeded, HOLD, {"observables": ["autocorrelation"]}, trajectories=20_000)
    assert result.exact[0] == pytest.approx(1 / 6)
    assert consistent(result.kmc, result.kmc_error, result.exact)
    assert consistent(result.observable_kmc, result.observable_kmc_error, result.observable_exact)


def test_a_quantity_named_initial_stays_a_quantity():
    protocol, output = {"T0": 1, "stages": HOLD["stages"]}, {"observables": ["initial"]}
    result = run(variant(HardCore, initial=lambda self, at: at[0])(), protocol, output)
    np.testing.assert_allclose(result.observable_exact[0], -result.exact)
    assert analysis.summary(result)["warnings"] == []
    with pytest.raises(kmc.InputError, match="initial would not be used"):
        run(variant(HardCore, initial=lambda self, generator: 0)(), protocol)


def test_an_uneven_composition_has_no_length():
    with pytest.raises(kmc.InputError, match="has no length"):
        run(Alloy(particles=3), HOLD, {"observables": ["length"]})
    assert np.isfinite(run(Alloy(), HOLD, {"observables": ["length"]}).observable_exact).all()


def test_the_findings_point_to_a_start():
    free = variant(HardCore, energy=Alloy.energy, proposals=Alloy.proposals)()
    result = run(free, {"T0": 1, "stages": HOLD["stages"]})
    assert "def initial(self, rng)" in analysis.summary(result)["warnings"][0]


class Sticky(Alloy):
    J: float = 1.0
    shuffled: bool = False

    def initial(self, rng):
        block = super().initial(rng)
        return np.roll(block, rng.integers(self.size)) if self.shuffled else block

    def energy(self, at):
        return -self.J * at[0] * at[1]


@KERNELS
@pytest.mark.parametrize("beginning", [{"T0": 1, "X0": -1}, {"start": "initial"}])
@pytest.mark.long
def test_a_start_under_a_control(kernel, beginning, cheap_pilots):
    """Moving the start round the ring changes no mean, but it is then not solved."""
    stages = [{"T": 1, "X": 2, "duration": 2}, {"X": 0.5, "rate": 0.5}]
    protocol, output = {"control": "J", "stages": stages} | beginning, {"times": [0, 1, 3, 5]}
    exact = run(Sticky(size=8), protocol, output).exact
    output |= {"snapshots": [5]}
    result = run(Sticky(size=8, shuffled=True), protocol, output, kernel=kernel, trajectories=4096)
    assert consistent(result.kmc, result.kmc_error, exact)
    assert not consistent(result.kmc, result.kmc_error, 1.1 * exact)
    assert result.snapshots.sum() == 5
