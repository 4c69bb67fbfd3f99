"""A user's own model, from a file to a result; and what a run says of a rule's equilibrium."""

import json
from math import inf
from pathlib import Path

import pytest

import analysis
import kmc
from analysis.inputs import model_table
from tests.helpers import RUNS, Potts

pytestmark = pytest.mark.usefixtures("no_figures")
GAS = [RUNS / "lattice-gas.toml", "--models", RUNS / "lattice_gas.py", "--set", "model.size=3"]
QUENCH = {"T0": inf, "stages": [{"T": 0.6, "duration": 1}]}
CHAIN = """\
from __future__ import annotations
from typing import ClassVar, Literal
import numpy as np
import kmc

class Ladder(kmc.Settings, kmc.Chain):
    kind: ClassVar[str] = "Ladder"
    top: float = 2.0
    speed: Literal[1, 2] = 1
    level_energies = property(lambda self: np.array([0, 1, self.top]))

    def transitions(self, T):
        return np.exp(-np.array([[0, 1, 9], [0, 0, 2 + self.top], [9 - self.top, 3, 0]]) / T)
"""


def summary_of(model, protocol, **ensemble):
    ensemble = {"trajectories": 100, "seed": 1} | ensemble
    study = analysis.Study(model=model, protocol=protocol, ensemble=ensemble)
    return analysis.summary(analysis.run(study))


@pytest.mark.long
def test_every_command_takes_a_file_of_models(kovacs):
    Path("mine.py").write_text(CHAIN, "utf-8-sig")
    assert "--models" in kovacs("init", "ladder").err
    template = kovacs("init", "ladder", "--models", "mine.py").out
    Path("run.toml").write_text(template + '[sweep]\n"model.top" = [2, 3]\n', "utf-8")
    own = ["run.toml", "--models", "mine.py", "--set", "ensemble.trajectories=0", "--json"]
    for command, more in (("run", []), ("sweep", []), ("validity", ["--points", 2])):
        model_table.KINDS.pop("ladder")
        assert kovacs(command, *own, *more, "--out", command).status == 0
    model_table.KINDS.pop("ladder")
    assert kovacs("report", "run", "sweep").status == 0
    assert "--models" in kovacs("run", "--resume", "--out", "run").err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("import kmc\nclass A(kmc.Lattice:\n", "mine.py, line 2: it is not valid Python"),
        ("x = 1\nimport nowhere\n", "mine.py, line 2: it raises ModuleNotFoundError"),
        ("raise SystemExit(0)", "line 1: it raises SystemExit"),
        ("from kmc import East", "defines no model"),
        (CHAIN.replace('"Ladder"', '"tls"'), 'the kind "tls", as a built-in model does'),
        (CHAIN.replace("kmc.Settings, ", ""), "write class Ladder(kmc.Settings"),
    ],
)
def test_a_bad_file_of_models(kovacs, text, cause):
    Path("mine.py").write_text(text)
    done = kovacs("run", "--models", "mine.py")
    assert (done.status, cause in done.err) == (2, True)


@pytest.mark.long
def test_a_changed_rule_does_not_resume_or_merge(kovacs):
    source = (RUNS / "lattice_gas.py").read_text("utf-8")

    def run(text, out, count, *more):
        Path("gas.py").write_text(text, "utf-8")
        settings = "--set", f"ensemble.trajectories={count}", "--set", "ensemble.target_error=1e-3"
        return kovacs("run", GAS[0], "--models", "gas.py", *GAS[3:], *settings, "--out", out, *more)

    assert run(source, "a", 500).status == 0
    reworded = source.replace("in AROUND:", "in AROUND[::-1]:  # the same moves")
    assert run(reworded, "a", 1000, "--resume").status == 0
    changed = source.replace("site: 1})", "site: 1}, rate=1.001)")
    assert "rates differ" in run(changed, "a", 2000, "--resume").err
    assert run(changed, "b", 500, "--set", "ensemble.seed=2").status == 0
    assert "rates differ" in kovacs("merge", "a", "b", "--out", "both").err


class Exchange(kmc.Lattice):
    drive: float = 1.0
    flips: float = 0.0

    def energy(self, at):
        return -at[0] * at[1] + 0.5 * at[0]

    def proposals(self, at):
        yield kmc.Move({0: at[1], 1: at[0]}, rate=self.drive if at[0] else 1)
        yield kmc.Move({0: 1 - at[0]}, self.flips)


def test_a_model_that_is_not_registered_can_be_swept():
    study = analysis.Study(
        model=Exchange(size=4, flips=1),
        protocol=QUENCH,
        ensemble={"trajectories": 0},
        sweep={"model.flips": [1, 2]},
    )
    slow, fast = analysis.sweep(study).exact.values[:, -1]
    assert fast < slow


class Walls(kmc.Lattice):
    """Domain walls move, but never appear; and walls cost energy."""

    def energy(self, at):
        return (at[0] != at[1]) + 0.1 * at[0]

    def proposals(self, at):
        if at[-1] != at[1]:
            yield kmc.Move({0: 1 - at[0]})


class Pairs(kmc.Lattice):
    def energy(self, at):
        return at[0]

    def proposals(self, at):
        if at[0] == at[1]:
            yield kmc.Move({0: 1 - at[0], 1: 1 - at[0]})


def two_spin(size, threshold=2):
    return kmc.FredricksonAndersen(size=size, dimension=2, threshold=threshold)


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (Exchange(size=100), "conserves how many sites have the value 1"),
        (Pairs(size=100), "conserves a difference between alternate sites"),
        (two_spin(4), "blocks configurations: up to 75%"),
        (two_spin(8), "stays at the energy"),
        (two_spin(200, 3), "a lattice of side 64 stays"),
        (Walls(size=100), "or conserves something"),
        (Exchange(size=100, drive=2), "has the rate 2, and its reverse has the rate 1"),
        (Exchange(size=100, flips=1e-6), None),
        (two_spin(64), None),
        (two_spin(20, 1), None),
        (Potts(size=20), None),
    ],
)
@pytest.mark.mostly_long(every=4)
def test_a_run_says_what_keeps_a_rule_from_equilibrium(model, said):
    warnings = [each for each in summary_of(model, QUENCH)["warnings"] if "The rule" in each]
    assert len(warnings) == bool(said)
    assert not said or said in warnings[0]


def test_the_example_conserves_particles_without_adsorption(kovacs):
    done = kovacs(
        "run", *GAS, "--set", "model.adsorption=0", "--set", "protocol.waiting_time=1", "--json"
    )
    assert "conserves how many sites" in json.dumps(done.json["warnings"])
