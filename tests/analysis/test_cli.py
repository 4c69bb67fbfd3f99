"""The command as a user meets it."""

import csv
import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import analysis
from tests.helpers import RUNS

SMALL = ("--set", "ensemble.trajectories=2000")


def sets(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def test_a_run_writes_its_folder(kovacs):
    printed = kovacs("run", *SMALL, "--json")
    folder = Path("results/kovacs-001")
    assert printed.status == 0
    assert printed.json == json.loads((folder / "summary.json").read_text())
    assert {"t_w", "s_k", "K_max"} <= printed.json["exact"].keys() & printed.json["linear"].keys()
    assert printed.json["kmc"]["trajectories"] == 2000
    assert (folder / "kovacs.png").read_bytes().startswith(b"\x89PNG")

    result = xr.load_dataset(folder / "result.nc", engine="h5netcdf")
    header, *rows = csv.reader((folder / "curves.csv").read_text().splitlines())
    columns, scale = np.array(rows, float).T, 1 / (1 + np.exp(1 / 2)) - 1 / (1 + np.exp(1 / 1.2))
    assert header[:5] == ["s", "kmc", "kmc_error", "exact", "linear"]
    assert np.array_equal(columns[:5], [result[name] for name in header[:5]])
    assert header[5:] == ["kmc_height", "kmc_height_error", "exact_height"]
    np.testing.assert_allclose(columns[5:], columns[1:4] * scale)
    assert len(rows) == 80

    page = (folder / "report.html").read_text(encoding="utf-8")
    for part in (
        "the exact curve",
        "Error against sample count",
        "gain over direct",
        "seed = 1",
        "numba",
    ):
        assert part in page
    assert page.count("data:image/png") == 3
    assert "http" not in page.replace("http-equiv", "").split("base64")[0]


def test_results_are_never_overwritten_unasked(kovacs, no_figures):
    assert "0.1553998" in kovacs("run", *SMALL, "--out", "a").out
    before = Path("a/result.nc").read_bytes()
    refused = kovacs("run", *SMALL, "--out", "a")
    assert (refused.status, Path("a/result.nc").read_bytes()) == (2, before)
    assert "--overwrite" in refused.err
    assert kovacs("run", *SMALL, *sets("ensemble.seed=2"), "--out", "a", "--overwrite").status == 0
    assert analysis.summary(analysis.load("a"))["kmc"]["seed"] == 2
    for _ in range(2):
        kovacs("run", *SMALL)
    assert len(list(Path("results").iterdir())) == 2


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        (["protocol.T=3"], "protocol.T = 3"),
        (["protocol.T=2"], "strictly between"),
        (["protocol.T1=-1"], "protocol.T1"),
        (["protocol.waiting_time=-1"], "protocol.waiting_time"),
        (["model.gamma=-1"], "model.gamma"),
        (["model.gamma=nan"], "model.gamma"),
        (["model.v_plus=inf"], "model.v_plus"),
        (["model.gamma=true"], "model.gamma"),
        (["model.alpha=1e308"], "model.alpha"),
        (["model.gama=1"], "did you mean gamma"),
        (["modle.gamma=1"], "did you mean model"),
        (["model.kind=clock"], "model.kind"),
        (["gamma"], "TABLE.KEY=VALUE"),
        (["ensemble.trajectories=1.5"], "ensemble.trajectories"),
        (["ensemble.seed=-1"], "ensemble.seed"),
        (["ensemble.estimator=best"], "'reweighted'"),
        (["output.points=1e9"], "output.points"),
        (["output.s_min=10", "output.s_max=1"], "output.s_min"),
        (["protocol.stages=[{T=1}]"], "either a duration or a rate"),
        (["protocol.stages=[" + "{T=1,duration=1}," * 1001 + "]"], "at most 1000"),
        (["protocol.stages=[{T=1,duration=1}]", "protocol.start=up"], "excited+"),
        (["protocol.stages=[{T=1,rate=1}]", "ensemble.estimator=conditional"], "no ramps"),
        (
            [
                "protocol.stages=[{T=1,duration=1}]",
                "protocol.start=ground-",
                "ensemble.estimator=reweighted",
            ],
            "equilibrium",
        ),
        (["model.kind=east", "ensemble.estimator=conditional"], "tls"),
        (["model.kind=east", "model.size=100", "ensemble.trajectories=0"], "no exact solution"),
        (["model.kind=trap", "model.width=1000"], "model.width"),
        (["model.kind=network", "model.states=a", "model.transitions=b"], "cannot read"),
    ],
)
def test_bad_input_gets_one_message(kovacs, settings, named):
    refused = kovacs("run", *sets(*settings), "--json")
    *description, message = refused.err.splitlines()
    assert (refused.status, refused.out, message[:6]) == (2, "", "Error:")
    assert [": from " in line for line in description] in ([], [True])
    assert named in message
    assert not list(Path().glob("results/*"))


def test_a_simulation_of_days_is_refused(kovacs, no_figures):
    cold = sets(
        "model.gamma=0.1",
        "protocol.T0=0.1001",
        "protocol.T1=0.0999",
        "protocol.T=0.1",
        "ensemble.estimator=direct",
        "ensemble.kernel=rejection_free",
    )
    refused = kovacs("run", *cold)
    assert refused.status == 2
    assert all(part in refused.err for part in ("years", "trajectories=0", "max_seconds"))

    theory = kovacs("run", *cold, *sets("ensemble.trajectories=0"), "--json").json
    assert theory["kmc"] is None
    assert theory["exact"]["K_max"] == pytest.approx(5.269076513e-26, rel=1e-7, abs=0)
    anyway = kovacs("run", *cold, *sets("ensemble.max_seconds=0.2"), "--json").json
    assert anyway["kmc"] is None
    assert any("one block takes about" in warning for warning in anyway["warnings"])
    assert any("before its first block" in warning for warning in anyway["warnings"])

    hopeless = kovacs("run", RUNS / "paper-hump.toml", *sets("ensemble.estimator=direct"))
    assert (hopeless.status, "years" in hopeless.err) == (2, True)


@pytest.mark.parametrize(
    "settings",
    [
        ["model.v_plus=3"],
        ["output.s_max=1e250", "ensemble.trajectories=0"],
        ["model.gamma=0", "protocol.waiting_time=0", "output.s_min=0", "ensemble.trajectories=1"],
        ["protocol.T0=0.7", "protocol.T1=2", "output.times=[0]", "ensemble.trajectories=0"],
        ["protocol.stages=[{T=1,duration=0}]", "protocol.start=excited-"],
    ],
)
@pytest.mark.mostly_long(every=4)
def test_odd_runs_are_drawn(kovacs, settings):
    assert kovacs("run", *SMALL, *sets(*settings), "--out", "a", "--json").status == 0
    assert Path("a/kovacs.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "kind",
    [
        "tls",
        "ising",
        "east",
        "fa",
        "spin_glass",
        "trap",
        "network",
        "landscape",
        "potts",
        "plaquette",
    ],
)
def test_init_prints_a_run_file(kovacs, kind):
    Path("run.toml").write_text(kovacs("init", kind).out, encoding="utf-8")
    assert analysis.Study.load("run.toml").settings()["model"]["kind"] == kind


def test_the_built_in_run_is_the_shipped_one():
    assert analysis.Study.load().settings() == analysis.Study.load(RUNS / "tls.toml").settings()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_run_files_however_saved(encoding, line_end):
    text = "# café\n" + (RUNS / "tls.toml").read_text(encoding="utf-8").upper().replace(
        "1E7", "1e7"
    )
    Path("run.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert analysis.Study.load("run.toml").settings() == analysis.Study.load().settings()


def test_broken_toml_names_its_line(kovacs):
    Path("run.toml").write_text("[protocol]\nT0 = 2\nT1 = 0,7\n")
    refused = kovacs("run", "run.toml")
    assert (refused.status, "line 3" in refused.err) == (2, True)


def test_report_compares_stored_results(kovacs, no_figures, monkeypatch):
    for name, gamma in (("a", 0.01), ("<b>", 0.001)):
        kovacs("run", *SMALL, *sets(f"model.gamma={gamma}"), "--out", name)
    monkeypatch.delattr("analysis.theory.hump.Theory.exact")
    assert kovacs("report", "a", "<b>").status == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Side by side" in page
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert kovacs("report", "missing").status == 2


def test_users_names_stay_text(kovacs):
    name = "=cmd|<script>$\\frac{$"
    Path("states.csv").write_text(f"state,energy,{name}\na,0,1\nb,1,2\nc,2,0\n")
    Path("jumps.csv").write_text("from,to,saddle\na,b,2\nb,c,4\n")
    Path("<i>.toml").write_text(
        analysis.template("network").replace("transitions.csv", "jumps.csv"), encoding="utf-8"
    )
    assert kovacs("run", "<i>.toml", *SMALL, "--out", "a").status == 0
    page = Path("a/report.html").read_text(encoding="utf-8")
    assert "<i>" not in page
    assert "<script>" not in page
    header = next(csv.reader(Path("a/observables.csv").read_text().splitlines()))
    assert header[1] == f"'{name} kmc"
    settings = page.split("<pre>")[1].split("</pre>")[0].replace("&#34;", '"')
    assert tomllib.loads(settings)["ensemble"]["trajectories"] == 2000


@pytest.mark.parametrize("command", [["init", "ising"], ["init", "φ−"]])
@pytest.mark.long
def test_redirected_output_is_utf8_in_any_locale(command):
    def printed(encoding):
        environment = os.environ | {"PYTHONIOENCODING": encoding}
        done = subprocess.run(
            [sys.executable, "-m", "analysis", *command], env=environment, capture_output=True
        )
        return (done.stdout + done.stderr).decode()

    assert not (text := printed("cp1252")).isascii()
    assert text == printed("utf-8")


@pytest.mark.long
def test_the_table_comes_before_the_libraries_that_store_and_draw():
    script = (
        "import sys; from analysis import cli; from analysis.presentation import page\n"
        "heavy = {'xarray', 'matplotlib', 'h5py', 'dask', 'jinja2'}\n"
        "page.show = lambda *_, **__: sys.exit(print(sorted(heavy & set(sys.modules))))\n"
        "cli.main(['run', '--set=ensemble.trajectories=2000', '--out', 'a'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines()[1:] == ["[]"]
    assert Path("a/kovacs.png").exists()  # though printing ended the program, as a closed pipe does


def test_help_needs_no_heavy_library():
    code = "import sys, analysis.cli; print({'numpy', 'numba', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
