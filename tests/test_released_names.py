"""Every name of the first release, called as it was offered then. Never change what these call."""

import json
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest

import analysis
import kmc
from analysis import theory

JUMPS = {"T0": 2.0, "T1": 0.7, "T": 1.2}
K_MAX = pytest.approx(0.1553998058)
pytestmark = pytest.mark.usefixtures("no_figures")


def test_analysis():
    study = analysis.Study(
        protocol=JUMPS | {"waiting_time": None},
        model=kmc.TLS(v_minus=3, v_plus=7, epsilon=1, gamma=0.01, alpha=1),
        ensemble={
            "trajectories": 2000,
            "target_error": 0.001,
            "max_seconds": 1e6,
            "estimator": "auto",
            "seed": 1,
            "theory": True,
        },
        output={"s_min": 1, "s_max": 100, "points": 5},
        sweep={"mode": "grid", "model.gamma": [0.01]},
        name="mine",
    )
    assert study.replace(changes={"model.gamma": 0.1}).settings()["model"]["gamma"] == 0.1
    Path("run.toml").write_text(analysis.template(kind="east"), "utf-8")
    assert analysis.Study.load(path="run.toml", changes={"model.size": 5}).model.size == 5

    options = {
        "threads": 1,
        "scheduler": None,
        "resume": False,
        "overwrite": True,
        "progress": False,
    }
    result = analysis.run(study=study, out="a", **options)
    assert result.K_max.sel(by="exact") == K_MAX
    names = (
        "kmc kmc_error exact linear kmc_trusted t_w s_k K_max K_max_error mark_stage mark_time "
        "curve_mark sums squares group_sums group_counts events origin "
    )
    assert set(names.split()) <= set(result.variables)
    assert all(
        json.loads(result.attrs[key]) for key in ("settings", "summary", "seeds", "versions")
    )
    found = analysis.summary(result=analysis.load(path="a"))
    assert {"exact", "linear", "kmc", "partial", "warnings"} <= found.keys()
    assert {"t_w", "s_k", "K_max", "method", "relative_error", "curve_error"} <= found[
        "exact"
    ].keys()
    keys = (
        "t_w s_k K_max K_max_error s_k_interval s_read resolved trajectories_needed agreement "
        "stopped_by estimator trajectories events seed seeds seconds gain "
    )
    assert set(keys.split()) <= found["kmc"].keys()

    other = analysis.run(analysis.replay(result=result).replace({"ensemble.seed": 2}))
    assert analysis.merge(runs=["a", other], out="b", overwrite=False).group_counts.sum() == 4000
    assert analysis.report(folders="a") == Path("a/report.html")
    assert analysis.report(folders=["a", Path("b")], out=None) == Path("report.html")

    swept = analysis.sweep(study=study, out="c", **options)
    assert (swept.status.item(), swept.reason.item(), swept.K_max[0, 0]) == ("done", "", K_MAX)
    valid = analysis.validity(
        study=study, tolerance=0.1, points=2, out="d", overwrite=False, progress=False
    )
    assert {
        "error",
        "t_w_error",
        "s_k_error",
        "K_max_error",
        "max_jump",
        "finding",
    } <= analysis.summary(valid).keys()
    t = np.geomspace(1e-3, 1e2, 30)
    for source in (
        {"kww": (1, 0.5)},
        {"data": (t, 5 * np.exp(-(t**0.5))), "initial": 5, "final": 0},
    ):
        predicted = analysis.predict(T0=1.1, T1=0.9, T=1, out="e", overwrite=True, **source)
        assert analysis.summary(predicted)["linear"]["K_max"] == pytest.approx(0.2513, rel=0.01)
    paper = analysis.paper(seconds=0.001, out=None, threads=1, overwrite=False, progress=False)
    assert paper.sizes["curve"] == 19
    assert analysis.InputError is kmc.InputError
    assert issubclass(kmc.InputError, ValueError)


def test_theory():
    model, s = kmc.TLS(), np.array([1.0, 20.0])
    exact = theory.exact_hump(model=model, **JUMPS, waiting_time=None)
    linear = theory.linear_hump(model=model, **JUMPS, waiting_time=None)
    assert isinstance(exact, theory.Hump)
    assert (exact.K_max, exact(exact.s_k), exact.method, exact.warnings) == (
        K_MAX,
        K_MAX,
        "closed form",
        (),
    )
    assert exact.relative_error + exact.curve_error < 1e-9 < exact.t_w

    phi = theory.modes(model=model, T=1.2)
    assert isinstance(phi, theory.Modes)
    t_w = phi.waiting_time(x=0.5 / 1.3)
    np.testing.assert_allclose(phi.hump(s=s, t_w=t_w), linear(s))
    limits = (
        phi.short_wait_hump(s=s),
        phi.long_wait_hump(s=s, t_w=t_w),
        phi.long_time_hump(s=s, t_w=t_w),
    )
    assert (np.array([phi.D1(t=s), phi.D2(t=s), phi.rates, phi.weights]) > 0).all()
    assert all(0 < limit[1] < 1 for limit in limits)
    np.testing.assert_allclose(
        theory.correlation(model=model, T=1.2, t=s, A=None, B=None),
        phi.phi(t=s) * model.energy_variance(T=1.2),
    )
    assert (theory.response(model=model, T=1.2, t=s, A=None, start=None, age=0.0) > 0).all()

    two = theory.TwoLevelTheory(model=model, T=1.2)
    np.testing.assert_allclose(two.K0(t_w=t_w) * two.K1(s=s), linear(s))
    assert (two.s_k, two.K_max(t_w=t_w)) == pytest.approx((linear.s_k, linear.K_max))
    assert (two.eigenvalues.shape, two.eigenvectors.shape) == ((3,), (3, 4))
    assert all(
        isinstance(each, theory.Modes) for each in (two.modes, two.fast_limit, two.static_limit)
    )


class Ladder(kmc.Settings, kmc.Chain):
    """A user's model."""

    kind: ClassVar[str] = "ladder"
    steps: int = 3

    @property
    def level_energies(self):
        return np.arange(self.steps, dtype=float)

    @property
    def log_weights(self):
        return np.zeros(self.steps)

    @property
    def state_names(self):
        return [f"step {step}" for step in range(self.steps)]

    @property
    def observables(self):
        return {"top": np.eye(self.steps)[-1]}

    def transitions(self, T):
        down = np.exp(-np.arange(self.steps - 1) / T)
        return np.diag(down, -1) + np.diag(down * np.exp(-1 / T), 1)


def test_a_users_chain(monkeypatch):
    assert analysis.register_model(Ladder) is Ladder
    study = analysis.Study(
        model={"kind": "ladder", "steps": 4},
        protocol=JUMPS,
        ensemble={"trajectories": 1e5, "seed": 1},
    )
    result = analysis.run(study)
    assert analysis.summary(result)["kmc"]["agreement"]["exact"]["p_value"] > 1e-3
    assert (
        result.observable_kmc.shape
        == result.observable_kmc_error.shape
        == result.observable_exact.shape
    )
    assert Ladder().rates(T=1.0)[1, 0] == 1


@pytest.mark.parametrize(
    "model",
    [
        kmc.TLS(barriers=[1, 2], weights=[1, 3]),
        kmc.Ising(size=5, J=1, alpha=2),
        kmc.East(size=5),
        kmc.FredricksonAndersen(size=5),
        kmc.Trap(size=5, density="exponential", width=0.3, seed=1, alpha=2),
        kmc.Trap(energies=[-1, 0]),
        kmc.Network(
            energies=[0, 1],
            rates=lambda T: [[0, 1], [2, 0]],
            names=["a", "b"],
            observables={"x": [1, 2]},
        ),
        kmc.Network.from_saddles(
            energies=[0, 1],
            pairs=[(0, 1)],
            saddles=[2],
            prefactors=3,
            degeneracies=[1, 2],
            names=None,
            observables=None,
        ),
        kmc.Network.from_activations(
            energies=[0, 1],
            pairs=[(0, 1), (1, 0)],
            activations=[1, 0],
            prefactors=2,
            names=None,
            observables=None,
        ),
        Ladder(),
    ],
    ids=lambda model: model.kind,
)
def test_models(model):
    assert model.equilibrium(T=1.0).sum() == pytest.approx(1)
    assert abs(model.equilibrium_energy(T=1.0)) < 2
    assert model.energy_variance(T=1.0) > 0
    history = kmc.History(stages=[{"T": 1, "duration": 300}], T0=2, start=None)
    (path,) = kmc.sample_paths(model=model, history=history, count=1, seed=1, max_events=10**5)
    assert len(path.times) == len(path.moves) == len(path.energies) > 0
    assert np.isfinite([np.sum(path.start), path.start_energy]).all()


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("run", "--set --out --threads --json --resume --overwrite --scheduler"),
        ("sweep", "--set --out --threads --json --resume --overwrite --scheduler"),
        ("validity", "--tolerance --points --set --out --json --overwrite"),
        ("paper", "--seconds --out --threads --json --overwrite"),
        ("predict", "--T0 --T1 --T --kww --data --initial --final --out --json --overwrite"),
        ("merge", "--out --json --overwrite"),
        ("report", "--out"),
        ("init", "--help"),
    ],
)
def test_commands(kovacs, command, flags):
    assert set(flags.split()) <= set(kovacs(command, "--help").out.split())
