"""Energies in eV, kJ/mol, kcal/mol or K, with temperatures in kelvin."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from tests.helpers import BUILT_IN, RUNS, consistent, same_numbers

K_B = {"eV": 8.617333262e-5, "kJ/mol": 8.314462618e-3, "kcal/mol": 1.987204259e-3, "K": 1}
KELVIN = {"T0": 320, "T1": 280, "T": 300}
THEORY = {"trajectories": 0}


def figures(result):
    return [analysis.summary(result)["exact"][name] for name in ("t_w", "s_k", "K_max")]


@pytest.mark.parametrize("unit", K_B)
def test_the_reference_row_in_every_unit(unit):
    energies = {"v_minus": 0.7, "v_plus": 0.8, "epsilon": 0.03}
    changes = {f"model.{key}": eV * K_B[unit] / K_B["eV"] for key, eV in energies.items()}
    changes |= {"units.energy": unit, "ensemble.trajectories": 50_000}
    result = analysis.run(analysis.Study.load(RUNS / "kelvin.toml", changes))
    assert figures(result) == pytest.approx([7.03898234, 1.64619638, 0.373842049], rel=1e-6)
    assert consistent(result.K_max[2], result.K_max_error, 0.373842049)
    assert not consistent(result.K_max[2], result.K_max_error, result.K_max[1].item())
    assert analysis.summary(result)["units"] == {"energy": unit, "temperature": "K"}
    assert result.stage_T.values.tolist() == [280, 300]
    assert same_numbers(result, analysis.run(analysis.replay(result)))


@pytest.mark.parametrize("model", [{}, {"kind": "east", "size": 5}, {"kind": "trap"}])
@pytest.mark.mostly_long(every=3)
def test_simulation_alone_sees_only_the_thermal_energy(model):
    kelvin = {key: T / K_B["kJ/mol"] for key, T in BUILT_IN.items()}
    ensemble = {"trajectories": 20_000, "theory": False, "seed": 1}
    study = analysis.Study(
        model=model, protocol=kelvin, ensemble=ensemble, units={"energy": "kJ mol^-1"}
    )
    found = analysis.summary(analysis.run(study))
    truth = analysis.run(analysis.Study(model=model, protocol=BUILT_IN, ensemble=THEORY))
    for method, expected in (("kmc", "exact"), ("linear", "linear")):
        assert consistent(
            found[method]["t_w"], found[method]["t_w_error"], truth.t_w.sel(by=expected).item()
        )


def test_a_cycle_in_kelvin_carries_its_units(no_figures):
    k = K_B["eV"]
    stages = [{"T": T / k, "rate": 1e-3 / k} for T in (0.3, 2)]
    study = analysis.Study(
        protocol={"T0": 2 / k, "stages": stages},
        ensemble={"trajectories": 10_000, "seed": 1},
        units={"energy": "eV"},
    )
    analysis.run(study, out="a")
    result = analysis.load("a")
    np.testing.assert_allclose(result.exact[[20, 60]], [0.30204771, 0.28410558], rtol=1e-7)
    np.testing.assert_allclose(result.temperature[20], 1.15 / k)
    assert consistent(result.kmc, result.kmc_error, result.exact.values)
    (top,) = analysis.summary(result)["exact"]["overshoots"]
    assert (top["T"] * k, top["heat_capacity"] / k) == pytest.approx((0.875, 0.28069), rel=1e-3)
    for name in ("exact", "equilibrium"):
        slopes = np.gradient(result[name][:40], result.temperature[:40])
        np.testing.assert_allclose(result[f"heat_capacity_{name}"][5:30], slopes[5:30], rtol=0.01)
    names = ("kmc", "temperature", "heat_capacity_kmc")
    assert [result[name].units for name in names] == ["eV", "K", "eV/K"]
    energy, capacity = analysis.plot(result).axes
    assert "(eV)" in energy.get_ylabel()
    assert "(K)" in energy.get_xlabel()
    assert "eV/K)" in capacity.get_ylabel()
    assert Path("a/curves.csv").read_text().splitlines()[1].endswith("eV,K")
    with pytest.raises(kmc.InputError, match=r"units\.energy is 'K', not 'eV'"):
        analysis.run(study.replace({"units.energy": "K"}), out="a", resume=True)


def test_sweeps_and_validity_in_kelvin():
    study = analysis.Study.load(RUNS / "kelvin.toml", {"ensemble.trajectories": 0})
    reduced = {f"protocol.{key}": T * K_B["eV"] for key, T in KELVIN.items()}
    ours, theirs = (
        analysis.summary(analysis.validity(each, points=2))
        for each in (study, study.replace(reduced | {"units.energy": None}))
    )
    assert (ours["error"], ours["max_jump"]) == pytest.approx((theirs["error"], theirs["max_jump"]))
    assert "T = 300 K" in ours["finding"]
    result = analysis.sweep(study.replace({"sweep.protocol.T0": [310, 320]}))
    assert result.K_max[1, 0] == pytest.approx(0.373842049)
    assert analysis.plot(result).axes[0].get_xlabel() == "$T_0$ (K)"


@pytest.mark.parametrize("unit", ["furlong", "J", '""', "3"])
def test_an_unknown_unit(kovacs, unit):
    outcome = kovacs("run", "--set", f"units.energy={unit}")
    assert outcome.status == 2
    assert "units.energy" in outcome.err


def network(states, jumps, unit="eV", scale=1.0, separator=","):
    rows = {
        "states.csv": [states, "a,0", "b,0.03", "c,0.05"],
        "jumps.csv": [jumps, f"a,b,{0.2 * scale}", f"b,c,{0.3 * scale}"],
    }
    for name, lines in rows.items():
        Path(name).write_text("\n".join(lines).replace(",", separator))
    model = {"kind": "network", "states": "states.csv", "transitions": "jumps.csv"}
    study = analysis.Study(model=model, protocol=KELVIN, ensemble=THEORY, units={"energy": unit})
    return study.warnings, figures(analysis.run(study))


@pytest.mark.parametrize("separator", ",\t ")
@pytest.mark.parametrize(
    ("states", "jumps", "scale"),
    [
        ("state,energy (eV)", "from,to,saddle", 1),
        ("state,energy [eV]", "from,to,saddle (kJ/mol)", 96.48533212),
        ("state,energy\n,eV", "from,to,saddle\n,,meV", 1000),
        ("state,energy\n[-],[eV]", "from,to,saddle\n-,-,kcal/mol", 23.06054783),
        ("state,energy\nname,eV", "from,to,saddle\n#,,eV", 1),
    ],
)
def test_the_units_of_tables_are_converted(states, jumps, scale, separator):
    _, clean = network("state,energy", "from,to,saddle")
    assert network(states, jumps, scale=scale, separator=separator) == ([], pytest.approx(clean))


def test_tables_with_units_in_a_run_without():
    with pytest.raises(kmc.InputError, match=r'\[units\] with energy = "eV"'):
        network("state,energy (eV)", "from,to,saddle", None)
    assert not network("state,energy (K)", "from,to,saddle", None)[0]
    with pytest.raises(kmc.InputError, match=r"kJ/mol.*eV.*\[units\]"):
        network("state,energy (kJ/mol)", "from,to,saddle (eV)", None)
    with pytest.raises(kmc.InputError, match="can be converted"):
        network("state,energy (furlong)", "from,to,saddle")
    with pytest.raises(kmc.InputError, match="eV or meV"):
        network("state,energy (eV)\n,meV", "from,to,saddle")
    with pytest.raises(kmc.InputError, match=r"jumps\.csv names no unit"):
        network("state,energy (meV)", "from,to,saddle")


@pytest.mark.parametrize("value", ["oops", "n/a", "s"])
def test_a_bad_first_row_is_no_row_of_units(value):
    with pytest.raises(kmc.InputError, match=r"line 2.*not a number"):
        network("state,energy", f"from,to,saddle\na,c,{value}")


@pytest.mark.parametrize("folder", ["db", "db/lj"])
def test_a_landscape_with_a_name_and_units(folder):
    Path("db").mkdir()
    for name in ("min.data", "ts.data"):
        shutil.copy(RUNS / "landscape" / name, f"db/lj.{name}")
    kelvin = {key: T / K_B["kcal/mol"] for key, T in BUILT_IN.items()}
    model = {"kind": "landscape", "folder": folder}
    study = analysis.Study(
        model=model, protocol=kelvin, ensemble=THEORY, units={"energy": "kcal/mol"}
    )
    clean = analysis.Study.load(RUNS / "landscape.toml")
    clean = analysis.Study(model=clean.model, protocol=BUILT_IN, ensemble=THEORY)
    assert figures(analysis.run(study)) == pytest.approx(figures(analysis.run(clean)))
    shutil.copy("db/lj.min.data", "db/other.min.data")
    with pytest.raises(kmc.InputError, match="several landscapes"):
        analysis.run(study.replace({"model.folder": "db"}))


def test_temperatures_may_be_typed_with_their_unit():
    tables = {"units": {"energy": "eV"}, "model": {"barriers": [0.7, 0.8], "epsilon": 0.03}}
    study = analysis.Study(protocol={"T0": "40C", "T1": "-20 °C", "T": "300K"}, **tables)
    assert study.settings()["protocol"] == {"T0": 313.15, "T1": 253.15, "T": 300}
    assert study.replace({"protocol.T": "30C"}).protocol.T == 303.15
    staged = {"T0": "inf", "stages": [{"T": "0C", "duration": 1}]}
    assert analysis.Study(protocol=staged, **tables).protocol.stages[0].T == 273.15
    Path("swept.toml").write_text(
        'units.energy = "eV"\nprotocol = { T0 = "40C", T = "30C" }\n'
        '[sweep]\n"protocol.T1" = { from = "0C", to = "20C", points = 3, scale = "linear" }\n'
    )
    swept = analysis.Study.load("swept.toml")
    assert (swept.protocol.T1, swept.sweep["protocol.T1"]["to"]) == (273.15, 293.15)


@pytest.mark.parametrize(
    ("T1", "units", "cause"),
    [("20C", {}, r'protocol.T1 = "20C" .*add \[units\]'), ("-300C", {"energy": "eV"}, "absolute")],
)
def test_a_temperatures_unit_needs_the_energys(T1, units, cause):
    with pytest.raises(kmc.InputError, match=cause):
        analysis.Study(protocol={"T0": 320, "T1": T1, "T": 300}, units=units)
