"""A model is its class and its fields: single cases, beside the survey in test_classes.py."""

import json
import shutil
from math import inf
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
import pydantic
import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from tests.helpers import ROOT, consistent, register_file

pytestmark = pytest.mark.usefixtures("no_figures")
JUMPS = {"T0": 3, "T1": 0.4, "T": 1}
T_W = {1: 1.14239, 2: 3.73172}  # for each J, by brute force


class Ring(kmc.Lattice):
    size: int = 4
    J: float = 1.0

    def energy(self, at):
        return -self.J * (at[0] == at[1]) + 0.3 * (at[0] == self.values[1])

    def proposals(self, at):
        yield kmc.Move({0: self.values[at[0] == self.values[0]]})


def t_w(model):
    return pytest.approx(exact_hump(model, **JUMPS).t_w, rel=1e-5)


def study(model, trajectories=0, seed=1, **tables):
    ensemble = {"trajectories": trajectories, "seed": seed}
    return analysis.Study(model=model, protocol=JUMPS, ensemble=ensemble, **tables)


def swept(model, key, values):
    return analysis.sweep(study(model, sweep={key: values})).t_w.sel(by="exact").values


def test_none_is_a_value():
    class Optional(Ring):
        h: float | None = 1.0

        def energy(self, at):
            return super().energy(at) + (self.h or 0) * at[0]

    np.testing.assert_allclose(swept(Optional(h=None), "model.J", [1, 2]), [*T_W.values()], 1e-5)
    assert swept(Optional(), "model.h", [None, "none", 0]) == pytest.approx([T_W[1]] * 3, 1e-5)
    analysis.register_model(Optional)
    assert analysis.replay(analysis.run(study(Optional(h=None)))).model.h is None


def test_a_default_of_ones_own_is_not_the_bases():
    class Hasty(Ring):
        rule: str = "metropolis"

    assert swept(Hasty(rule="glauber"), "model.J", [2]) == pytest.approx([T_W[2]], 1e-5)
    assert Hasty(rule="Metropolis").rule == "metropolis"
    with pytest.raises(kmc.InputError, match=r"model\.rule = 'heatbath' is not allowed"):
        Hasty(rule="heatbath")


def test_an_inherited_limit_holds_for_a_new_default():
    class Backwards(Ring):
        alpha: float = -1

    with pytest.raises(kmc.InputError, match=r"model\.alpha = -1\.0 is not allowed"):
        Backwards()


def test_a_chain_with_its_own_energies_may_widen_a_field():
    class Even(kmc.Trap):
        density: Literal["gaussian", "even"] = "even"
        level_energies = property(lambda self: -np.arange(self.size, dtype=float))

    assert exact_hump(Even(size=3), **JUMPS).t_w == t_w(kmc.Trap(energies=[0, -1, -2]))


def test_keys_of_built_in_kinds_mean_nothing_to_a_rule():
    class Bonded(Ring):
        size: int = 10
        bonds: int = 1
        j: float = 5.0

    assert swept(Bonded(size=4, J=2), "model.bonds", [1, 2]) == pytest.approx([T_W[2]] * 2, 1e-5)
    assert (Bonded(J=2).J, Bonded(J=2).j, Bonded(BONDS=3).bonds) == (2, 5, 3)


def test_no_copy_runs_a_stale_table():
    model = Ring()
    assert T_W[1] == t_w(model)
    assert T_W[2] == t_w(model.model_copy(update={"J": 2})) == t_w(model.copy(update={"J": 2}))
    assert Ring(**dict(model)) == model != Ring(J=2)
    with pytest.raises(kmc.InputError, match=r"model\.size = 2 is not allowed"):
        model.model_copy(update={"size": 2})


def test_a_model_that_is_changed_in_place_runs_as_it_then_is():
    class Listed(Ring):
        couplings: list[float] = pydantic.Field(default_factory=lambda: [1.0])

        def energy(self, at):
            return -self.couplings[0] * (at[0] == at[1]) + 0.3 * at[0]

    model = Listed()
    before = study(model)
    assert model.equilibrium_energy(1) < 0  # which fills its caches
    model.couplings[0] = 2.0
    assert (T_W[1], T_W[2]) == (t_w(before.model), t_w(study(model).model))
    assert T_W[2] == t_w(model)


def test_copies_of_built_in_models():
    graph = kmc.SpinGlass.from_bonds([(0, 1), (1, 2)], [1, -0.5])
    faster = graph.model_copy(update={"alpha": 2})
    assert 2 * exact_hump(faster, **JUMPS).t_w == t_w(graph)
    listed = kmc.TLS(v_minus=2).model_copy(update={"barriers": [3, 7]})
    assert exact_hump(listed, **JUMPS).t_w == t_w(kmc.TLS())


def test_what_cannot_be_copied_faithfully_is_refused():
    class Doubling(Ring):
        twice = pydantic.field_validator("J")(classmethod(lambda cls, J: 2 * J))

    class Hidden(Ring):
        def __init__(self, strength=1.0, **fields):
            super().__init__(**fields)

    for model, cause in (Doubling(J=1), "it holds 4.0"), (Hidden(2.0), "takes strength"):
        with pytest.raises(kmc.InputError, match=cause):
            study(model).replace({"model.alpha": 2})


@pytest.mark.filterwarnings("ignore:Field name")
def test_a_field_may_not_hide_a_member():
    with pytest.raises(kmc.InputError, match="cannot have a field named sites"):

        class Wide(kmc.Settings, kmc.Chain):
            sites: int = 5


def test_an_infinite_field_is_reported_and_replayed():
    class Capped(Ring):
        kind: ClassVar[str] = "capped"
        cap: float = inf

    result = analysis.run(study(analysis.register_model(Capped)()), out="a")
    assert "cap = &#34;inf&#34;" in Path("a/report.html").read_text("utf-8")
    assert analysis.replay(result).model.cap == inf


def test_other_values_do_not_merge_or_resume():
    class Spins(Ring):
        kind: ClassVar[str] = "ring"
        values: ClassVar = (-1, 1)

    first = analysis.run(study(Ring(), 100), out="a")
    with pytest.raises(kmc.InputError, match="values, states or rates differ"):
        analysis.merge([first, analysis.run(study(Spins(), 100, seed=2))])
    with pytest.raises(kmc.InputError, match="values, states or rates differ"):
        analysis.run(study(Spins(), 200), out="a", resume=True)


def test_a_subclass_is_not_replayed_as_its_base():
    class Slow(kmc.TLS):
        def transitions(self, T):
            return super().transitions(T) / 2

    class Renamed(kmc.TLS):
        gamma: float = 0.1

    with pytest.raises(kmc.InputError, match="not the class that made this result"):
        analysis.replay(analysis.run(study(Slow())))
    assert analysis.replay(analysis.run(study(Renamed()))).model == kmc.TLS(gamma=0.1)


RULE = """\
import kmc

class Mine(kmc.Lattice):
    {}

    def energy(self, at):
        return {}

    def proposals(self, at):
        yield kmc.Move({{0: 1 - at[0]}})
"""


@pytest.mark.parametrize(
    ("member", "energy", "cause"),
    [
        ("def __init__(self, J): self.J = J", "at[0]", "Mine has its own __init__"),
        ("def __init__(self, **fields): self.J = 1", "at[0]", "declare each parameter as a field"),
        ("J = 1.0", "at[0]", "sets J without a type. Give it one to make it a field"),
        ("size = 4", "at[0]", "sets size without a type"),
        ("J: float = 1.0", "at[0] / self.T", "kmc.Move(changes, barrier=B)"),
    ],
)
def test_mistakes_in_a_file_of_models(kovacs, member, energy, cause):
    Path("mine.py").write_text(RULE.format(member, energy))
    done = kovacs("run", "--models", "mine.py", "--set", "model.kind=mine")
    assert (done.status, cause in done.err) == (2, True), done.err


# Runs of a user's class, and runs that were wrong, as format 4 stored them.

OLD = ROOT / "tests/data/format-4"


@pytest.fixture
def old_classes():
    register_file(OLD / "models.py")


def resumed(kovacs, name, count):
    shutil.copytree(OLD / name, "a")
    done = kovacs("run", "--out", "a", "--resume", f"--set=ensemble.trajectories={count}", "--json")
    assert done.status == 0, done.err
    return analysis.load("a")


def test_an_old_run_of_a_users_class_resumes(kovacs, old_classes, caplog):
    before, after = analysis.load(OLD / "own-rule"), resumed(kovacs, "own-rule", 40_000)
    model = analysis.replay(before).model
    assert (model.rule, model.h, model.cap) == ("glauber", None, inf)
    assert json.loads(after.attrs["settings"])["model"]["rule"] == "glauber"
    assert "stored too little to check" in caplog.text
    assert consistent(after.kmc, after.kmc_error, before.exact)
    assert not consistent(after.kmc, after.kmc_error, before.exact + 0.02)


@pytest.mark.parametrize("name", ["hard-core", "antiferromagnet"])
def test_an_old_run_that_was_wrong_is_done_again(kovacs, old_classes, name):
    before, after = analysis.load(OLD / name), resumed(kovacs, name, 20_000)
    assert "done afresh" in analysis.summary(after)["warnings"][0]
    found = after.observable_kmc, after.observable_kmc_error
    assert consistent(*found, after.observable_exact)
    assert not consistent(*found, before.observable_exact.values)
    with pytest.raises(kmc.InputError, match="sample in different ways"):
        analysis.merge([after, before])
