"""A user's own model, from a file to a result; and what a run says of a rule's equilibrium."""

from math import inf
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import analysis
import kmc
from analysis.inputs import model_table
from analysis.theory import exact_hump
from kmc.models.spins.family import SpinSystem
from tests.analysis.inputs.test_model_files import CHAIN, QUENCH, Exchange, summary_of, two_spin
from tests.helpers import RUNS, consistent, same_numbers
from tests.plain_rules import Listed, random_rule

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.mark.parametrize("kind", ["lattice_gas", "ladder"])
def test_workers_need_not_have_the_file(kind):
    Path("mine.py").write_text(CHAIN + (RUNS / "lattice_gas.py").read_text("utf-8"), "utf-8")
    model_table.register_models_in(Path("mine.py"))
    Path("mine.py").unlink()
    ensemble = {"trajectories": 50_000, "seed": 1}
    study = analysis.Study(model={"kind": kind}, protocol=QUENCH, ensemble=ensemble)
    assert same_numbers(analysis.run(study, scheduler="local", threads=1), analysis.run(study))


def test_an_energy_that_is_blocked_from_its_target_is_refused():
    for model in two_spin(8, 3), Exchange(size=40):
        with pytest.raises(kmc.InputError, match=r"does not reach its target.*The rule"):
            summary_of(model, {"T0": inf, "T1": 0.1, "T": 0.12})


@pytest.mark.parametrize(
    ("model", "T0"),
    [
        (two_spin(3), inf),
        (Exchange(size=6, drive=3, flips=0.2), 4),
        (random_rule(np.random.default_rng(3), 3, 4, 1, balanced=False), inf),
    ],
    ids=["blocked", "driven", "driven from a random start"],
)
def test_the_hump_of_a_rule_that_misses_boltzmann(model, T0):
    listed, T1, T = Listed(model), 0.3, 1.5
    settled = listed.boltzmann if listed.is_balanced(1) else listed.stationary
    start = listed.boltzmann(T0) if inf == T0 else settled(T0)
    top, zero = listed.energies @ start, listed.energies @ settled(T)

    def K(*stages):
        *_, last = listed.follow(start, stages)
        return (listed.energies @ last - zero) / (top - zero)

    hump = exact_hump(model, T0=T0, T1=T1, T=T)
    assert hump.t_w == pytest.approx(brentq(lambda t: K((T1, t)), 0, 2 * hump.t_w), rel=1e-6)
    s = hump.s_k * np.array([0.1, 1, 30])
    truth = [K((T1, hump.t_w), (T, each)) for each in s]
    np.testing.assert_allclose(hump(s), truth, atol=1e-8)
    found = summary_of(model, {"T0": T0, "T1": T1, "T": T}, trajectories=2**19)["kmc"]
    assert consistent(found["K_max"], found["K_max_error"], truth[1])
    assert not consistent(found["K_max"], found["K_max_error"], 0)


@pytest.mark.parametrize(("kernel", "count"), [("rejection_free", 2**17), ("multispin", 2**19)])
def test_a_simulated_equilibrium_is_found_by_free_flips(monkeypatch, kernel, count):
    model, jumps = Exchange(size=12, flips=1), {"T0": 2, "T1": 0.2, "T": 0.5}
    truth = exact_hump(model, **jumps)
    monkeypatch.setattr(SpinSystem, "is_enumerable", False)
    found = summary_of(Exchange(size=12, flips=1), jumps, trajectories=count, kernel=kernel)["kmc"]
    for name in ("t_w", "K_max"):
        assert consistent(found[name], found[f"{name}_error"], getattr(truth, name))
        assert not consistent(found[name], found[f"{name}_error"], 2 * getattr(truth, name))


def test_a_rule_with_too_large_a_diagram_runs_on_lists():
    class Tangled(kmc.Lattice):
        def energy(self, at):
            return at[0]

        def proposals(self, at):
            if hash(tuple(at[step] for step in range(1, 17))) % 3:
                yield kmc.Move({0: 1 - at[0]})

    model = Tangled(size=40)
    assert summary_of(model, QUENCH, trajectories=20_000)["kmc"]["kernel"] == "rejection_free"
    with pytest.raises(kmc.InputError, match="decision diagram"):
        summary_of(model, QUENCH, kernel="multispin")
