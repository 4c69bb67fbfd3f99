"""What a user sets or redefines takes effect, or is named."""

from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
from scipy import sparse

import analysis
import kmc
from kmc.kernels.sums import add_walkers
from tests import oracles
from tests.helpers import BUILT_IN, consistent

pytestmark = pytest.mark.usefixtures("no_figures")
STAGES = {"T0": 2, "stages": [{"T": 0.7, "duration": 30}]}


def run(model=None, protocol=STAGES, output=None, **ensemble):
    ensemble = {"trajectories": 20_000, "seed": 1} | ensemble
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble, output=output)
    return analysis.run(study)


class Twice(kmc.Ising):
    def flip_rates(self, *given):
        return 2 * super().flip_rates(*given)


class Observed(kmc.East):
    @property
    def observables(self):
        return {"count": np.arange(self.sites + 1.0)}


@pytest.mark.parametrize("theory", [True, False])
@pytest.mark.parametrize(
    ("model", "member"), [(Twice(size=6), "flip_rates"), (Observed(size=6), "observables")]
)
def test_spins_with_members_that_no_kernel_follows_are_refused(model, member, theory):
    with pytest.raises(kmc.InputError, match=f"has its own {member}.*kmc.Lattice"):
        run(model, theory=theory)
    with pytest.raises(kmc.InputError, match=f"has its own {member}"):
        analysis.theory.exact_hump(model, **BUILT_IN)


def test_paths_of_such_spins_follow_their_own_rates():
    def events(model):
        history = kmc.History(T0=1, stages=[{"T": 1, "duration": 20}])
        return [len(path.times) for path in kmc.sample_paths(model, history, count=100, seed=1)]

    own, plain = events(Twice(size=6)), events(kmc.Ising(size=6))
    error = np.hypot(np.std(own), 2 * np.std(plain)) / 10
    assert consistent(np.mean(own), error, 2 * np.mean(plain))
    assert not consistent(np.mean(own), error, np.mean(plain))


@pytest.mark.parametrize(
    ("base", "settings", "system"),
    [
        (kmc.TLS, {}, oracles.tls()),
        (kmc.Trap, {"energies": [-2, -1, -0.5]}, oracles.traps([-2, -1, -0.5])),
    ],
)
def test_a_chain_with_its_own_rates_follows_them(base, settings, system):
    class Faster(base):
        def transitions(self, T):
            return 3 * super().transitions(T)

    result = run(Faster(**settings), output={"times": [0.5, 3, 20]})
    right, plain = (system.mean_energy(2, [(0.7, 90)], [x * result.t.values]) for x in (3, 1))
    np.testing.assert_allclose(result.exact, right, rtol=1e-9)
    assert consistent(result.kmc, result.kmc_error, right)
    assert not consistent(result.kmc, result.kmc_error, plain)


class Line(kmc.Settings, kmc.Chain):
    kind: ClassVar[str] = "line"
    size: int = 3
    flaw: str = ""

    @property
    def level_energies(self):
        return np.arange(self.size, dtype=float)

    @property
    def log_weights(self):
        return np.arange(self.size) * float(self.flaw == "weights")

    @property
    def observables(self):
        return {"short": np.ones(self.size - 1)} if self.flaw == "observable" else {}

    def transitions(self, T):
        ones = np.ones(self.size - 1 + (self.flaw == "rates"))
        return sparse.diags_array([ones, ones * np.exp(-1 / T)], offsets=[-1, 1])


@pytest.mark.parametrize("theory", [True, False])
@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Line(size=2**20), "1,000,000 states"),
        (Line(flaw="observable"), "short must be 3 finite numbers"),
        (Line(flaw="weights"), "break detailed balance"),
        (Line(flaw="rates"), "3×3"),
    ],
)
def test_a_chain_that_does_not_hold_together_is_refused(model, cause, theory):
    with pytest.raises(kmc.InputError, match=cause):
        run(model, theory=theory)


def test_no_kernel_reads_past_a_table():
    levels, first = np.full((1, 1, 1), 2, np.uint32), np.zeros(1, np.int64)
    with pytest.raises(kmc.InputError, match="beyond the 2 rows"):
        add_walkers(None, levels, first, np.zeros((1, 1, 2)), np.zeros((1, 16)))


def test_a_new_kind_keeps_shared_keys_and_names_the_others(kovacs):
    jumps = "[protocol]\nT0 = 2\nT1 = 0.4\nT = 0.7\n"
    Path("fa.toml").write_text(f'[model]\nkind = "fa"\nsize = 1000\n{jumps}')
    study = analysis.Study.load("fa.toml", {"model.kind": "east"})
    assert (study.model.kind, study.model.sites, study.warnings) == ("east", 1000, [])
    assert study.replace({"model.kind": "ising"}).model.sites == 1000

    Path("ising.toml").write_text(f'[model]\nkind = "ising"\nsize = 7\nJ = 2\n{jumps}')
    settings = "--set=model.kind=east", "--set=ensemble.trajectories=0"
    found = kovacs("run", "ising.toml", *settings, "--out", "a", "--json").json
    assert 'Dropped model.J, which kind = "east" does not have.' in found["warnings"]
    assert analysis.replay(analysis.load("a")).model.sites == 7


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("output.s_max=1e6", "chosen without output.s_max"),
        ("output.s_min=1e-6", "chosen without output.s_min"),
        ("ensemble.kernel=rejection_free", "ensemble.kernel"),
    ],
)
@pytest.mark.mostly_long(every=3)
def test_a_resumed_run_refuses_what_it_cannot_change(kovacs, setting, cause, cheap_pilots):
    given = (
        "model.kind=east",
        "model.size=5",
        "ensemble.theory=false",
        "ensemble.trajectories=500",
        "ensemble.kernel=multispin",
    )
    assert kovacs("run", *(f"--set={each}" for each in given), "--out", "a").status == 0
    refused = kovacs("run", "--out", "a", "--resume", "--set", setting)
    assert (refused.status, cause in refused.err, "afresh" in refused.err) == (2, True, True)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"output": {"times": [1], "points": 7}}, "output.points has no effect"),
        ({"output": {"s_min": 100}}, "output.s_min has no effect"),
        ({"trajectories": 0, "max_seconds": 5}, "ensemble.max_seconds has no effect"),
        ({"equilibrium_error": 1e-3}, "ensemble.equilibrium_error has no effect"),
        ({"model": {"kind": "trap", "size": "inf", "seed": 4}}, "model.seed has no effect"),
    ],
)
def test_a_setting_without_effect_is_named(settings, named):
    assert named in " ".join(analysis.summary(run(**settings))["warnings"])


def test_the_usual_settings_all_have_effect():
    assert "no effect" not in run(protocol=BUILT_IN, max_seconds=1e3).attrs["warnings"]


def test_a_sweep_table_outside_a_sweep_is_named(caplog):
    study = analysis.Study(protocol=BUILT_IN, sweep={"model.gamma": [0.1, 0.2]})
    analysis.validity(study, points=2)
    assert "ignores [sweep]" in caplog.text
