"""A refusal names its true cause, with the findings that explain it."""

import re
from pathlib import Path

import pytest

import analysis
import kmc
from analysis.theory import exact_hump
from tests.helpers import BUILT_IN, Potts

JUMPS = {"T0": 3, "T1": 0.4, "T": 1}
QUENCH = {"T0": "inf", "stages": [{"T": 1, "duration": 0.1}]}


class Conserving(kmc.Lattice):
    def energy(self, at):
        return at[0]

    def proposals(self, at):
        yield kmc.Move({0: at[1], 1: at[0]})


class Blocking(kmc.Lattice):
    def energy(self, at):
        return at[0]

    def proposals(self, at):
        if at[-1] and at[1]:
            yield kmc.Move({0: 1 - at[0]})


@pytest.mark.parametrize(("rule", "finding"), [(Conserving, "conserve"), (Blocking, "block")])
def test_a_rule_that_cannot_reach_equilibrium(rule, finding):
    jumps = JUMPS | {"T1": 0.2, "T": 0.3}
    with pytest.raises(kmc.InputError, match=finding):
        analysis.run(analysis.Study(model=rule(size=6), protocol=jumps))
    with pytest.raises(kmc.InputError, match=finding):
        exact_hump(rule(size=6), **jumps)


@pytest.mark.parametrize(("dimension", "most"), [(2, 20), (3, 9)])
def test_too_many_colours(dimension, most):
    assert Potts(q=most, size=3, dimension=dimension).q == most
    with pytest.raises(kmc.InputError, match=rf"model\.q = {most + 1} .* at most q = {most};"):
        Potts(q=most + 1, size=3, dimension=dimension)


def test_colours_that_the_fast_kernel_cannot_hold(monkeypatch):
    monkeypatch.setattr("kmc.models.rules.in_bits.MAX_GATES_IN_ALL", 4000)
    study = analysis.Study(
        model=Potts(q=9, size=8), protocol=QUENCH, ensemble={"trajectories": 600}
    )
    with pytest.raises(kmc.InputError, match="multispin") as refusal:
        analysis.run(study.replace({"ensemble.kernel": "multispin"}))
    assert re.search("values|diagram", str(refusal.value))
    assert "sites" not in str(refusal.value)
    assert "The multispin kernel" in " ".join(analysis.summary(analysis.run(study))["notes"])


@pytest.mark.parametrize(("scale", "axis"), [("log", "log"), ("linear", "linear")])
def test_a_sweep_is_drawn_on_its_own_scale(scale, axis):
    values = {"from": 0.01, "to": 0.04, "points": 3, "scale": scale}
    tables = {"protocol": BUILT_IN, "ensemble": {"trajectories": 0}}
    figure = analysis.plot(analysis.sweep(analysis.Study(**tables, sweep={"model.gamma": values})))
    assert {each.get_xscale() for each in figure.axes if "gamma" in each.get_xlabel()} == {axis}


def test_a_gain_is_written_as_a_number(no_figures):
    ensemble = {"trajectories": 200_000, "seed": 1}
    analysis.run(analysis.Study(protocol=BUILT_IN, ensemble=ensemble), out="a")
    assert re.search(r"a factor of <[^>]*>[\d,]{3,}<", Path("a/report.html").read_text("utf-8"))
