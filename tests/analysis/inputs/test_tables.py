"""Tables as people save them, and the models that are read from them."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import analysis
import kmc
from analysis.inputs import table as reader
from analysis.inputs.table import read_table
from analysis.theory import exact_hump
from tests import oracles
from tests.helpers import BUILT_IN, RUNS, consistent

CLEAN = "state,energy\nétat,0.5\nb,-1250.25\n"
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "aligned": "state\t\tenergy\n  état     0.5\n  b\t\t-1250.25\n".encode(),
    "quoted decimal commas": 'state,energy\n"état","0,5"\nb,"-1.250,25"\n'.encode(),
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("\n", "\r").encode("cp1252"),
    "title, comments, blanks": (
        "My states,\n# state, energy, more\n,\n" + CLEAN + "\n% end\n,,\n"
    ).encode(),
    "case, units, order": "Energy (eV) , STATE,\n5D-1,état,\n−1250.25,b,".encode(),
    "commented header": ("# " + CLEAN).encode(),
}


@pytest.mark.parametrize("variant", SAVED)
def test_saved_any_way(variant):
    Path("t.csv").write_bytes(SAVED[variant])
    table = read_table(Path("t.csv"), ("state", "energy"))
    assert table.text("state") == ["état", "b"]
    assert table.numbers("energy").tolist() == [0.5, -1250.25]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("state;energy\na;1,250\n", "line 2.*could mean 1.250 or 1250"),
        ("state;energy\na;0,5\nb;1.250\n", "line 3.*could mean"),
        ("state,energy\na,0,5\n", "line 2.*decimal commas"),
        ("state,energy\na,1\n\nb", "line 4.*cut off"),
        ('state,energy\na,"1', "line 2.*never closed"),
        ("state,energy\na,nan\n", "line 2.*not a number"),
        ("state,energy\na,1e999\n", "line 2.*too large"),
        ("energy,state\n#N/A,a\n", "line 2.*not a number"),
        ("state,energy,Energy\na,1,2\n", "line 1.*twice"),
        ("a,1\n", "line 1.*no header"),
        ("state,energy\n", "no rows"),
        ("PK\x03\x04", "not plain text"),
        ("", "empty"),
    ],
)
def test_ambiguous_tables_name_the_line(text, cause):
    Path("t.csv").write_text(text)
    with pytest.raises(kmc.InputError, match=cause):
        read_table(Path("t.csv"), ("state", "energy")).numbers("energy")


def test_limits(monkeypatch):
    Path("t.csv").write_text("1 2\n" * 1000)
    with pytest.raises(kmc.InputError, match="limit of 10 rows"):
        read_table(Path("t.csv"), max_rows=10)
    monkeypatch.setattr(reader, "MAX_BYTES", 100)
    with pytest.raises(kmc.InputError, match="larger than the limit"):
        read_table(Path("t.csv"))


def network(states, transitions, protocol=BUILT_IN, **tables):
    Path("states.csv").write_text(states)
    Path("jumps.csv").write_text(transitions)
    model = {"kind": "network", "states": "states.csv", "transitions": "jumps.csv"}
    return analysis.Study(model=model, protocol=protocol, **tables)


@pytest.mark.long
def test_the_tls_as_tables_gives_the_tls():
    rows = ["e-,g-,3,1", "g-,e-,4,1", "E+,G+,7,1", "g+,e+,8,0.25", "g+,e+,8,0.75"]
    rows += [f"{level}{a},{level}{b},0,0.01" for level in "ge" for a, b in ("+-", "-+")]
    study = network(
        "state,energy\ng-,0\ne-,1\ng+,0\ne+,1\n",
        "from,to,activation,prefactor\n" + "\n".join(rows),
        ensemble={"trajectories": 1e6, "seed": 1},
    )
    result, truth = analysis.run(study), oracles.precise_tls(0.01, **BUILT_IN)
    for method in truth:
        solved = [result[name].sel(by=method) for name in ("t_w", "s_k", "K_max")]
        np.testing.assert_allclose(solved, truth[method], rtol=1e-7)
    assert consistent(result.kmc, result.kmc_error, exact_hump(kmc.TLS(), **BUILT_IN)(result.s))
    assert not consistent(result.kmc, result.kmc_error, result.linear)
    assert not any("theorems" in warning for warning in analysis.summary(result)["warnings"])


@pytest.mark.parametrize(
    ("transitions", "cause"),
    [
        ("from,to,saddle\na,b,2\na,c,2\n", r"jumps.csv, line 3: unknown state 'c'"),
        ("from,to,saddle,prefactor\na,b,2,-1\n", "jumps.csv, line 2: .*negative"),
        ("from,to,saddle\na,b,0.5\n", "jumps.csv, line 2: .*below"),
        ("from,to,saddle\na,b,2\nb,a", "jumps.csv, line 3: .*cut off"),
        ("from,to,saddle,prefactr\na,b,2,3\n", "misspelling of prefactor"),
        ("from,to,rate\na,b,2\n", "saddle and activation"),
    ],
)
def test_bad_networks(transitions, cause):
    with pytest.raises(kmc.InputError, match=cause):
        analysis.run(network("state,energy\na,0\nb,1\n", transitions))


def test_two_absorbing_states_need_a_start():
    tables = (
        "state,energy,left\nmid,1,0\nl,0,1\nr,0,0\n",
        "from,to,activation,prefactor\nmid,l,0,1\nmid,r,0,3\n",
    )
    with pytest.raises(kmc.InputError, match=r"protocol\.start"):
        analysis.run(network(*tables))
    protocol = {"start": "mid", "stages": [{"T": 1, "duration": 50}]}
    t = np.array([0, 0.1, 50])
    result = analysis.run(
        network(
            *tables,
            protocol,
            ensemble={"trajectories": 1e5, "seed": 1},
            output={"times": t.tolist()},
        )
    )
    absorbed = (1 - np.exp(-4 * t)) / 4
    np.testing.assert_allclose(result.observable_exact[0], absorbed, atol=1e-13)
    assert consistent(result.observable_kmc[0], result.observable_kmc_error[0], absorbed)
    assert not consistent(result.observable_kmc[0], result.observable_kmc_error[0], 1.05 * absorbed)


def test_a_landscape_as_databases_really_are():
    """Huge fvib, a self-loop, a transition state listed in two halves, and stray minima."""
    minima, saddles = (np.loadtxt(RUNS / "landscape" / name) for name in ("min.data", "ts.data"))
    saddles[0, 2] = 2
    extra = [[3, 1, 1, 2, 2, 1, 1, 1], [1, 1, 1, 7, 8, 1, 1, 1]]
    minima, saddles = np.vstack([minima, minima[:3] + 1]), np.vstack([saddles, saddles[:1], extra])
    Path("db").mkdir()
    for name, points in (("min.data", minima), ("ts.data", saddles)):
        points[:, :2] += (-4e4, 2.5e5)
        np.savetxt(Path("db", name), points, fmt="%.10g")
    messy = analysis.Study(model={"kind": "landscape", "folder": "db"}, protocol=BUILT_IN)
    clean = analysis.Study.load(RUNS / "landscape.toml")
    humps = [exact_hump(study.model, **BUILT_IN) for study in (messy, clean)]
    np.testing.assert_allclose(*([hump.t_w, hump.s_k, hump.K_max] for hump in humps), rtol=1e-8)
    said = " ".join(messy.warnings)
    assert all(part in said for part in ("to itself", "3 disconnected parts", "below one of their"))


@pytest.mark.parametrize(
    ("line", "cause"), [("1 1 1 2 99 1 1 1", "minimum 99 is unknown"), ("1 1 1 2", "cut off")]
)
def test_bad_landscapes(line, cause):
    shutil.copytree(RUNS / "landscape", "db")
    with Path("db/ts.data").open("a") as file:
        file.write(line)
    with pytest.raises(kmc.InputError, match=f"ts.data, line 7: .*{cause}"):
        analysis.run(analysis.Study(model={"kind": "landscape", "folder": "db"}, protocol=BUILT_IN))
