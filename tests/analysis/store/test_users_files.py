"""No command replaces or deletes a file that we did not write, or its own input."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import analysis
from analysis.api.results import result_in
from analysis.presentation.page import page_of
from analysis.store.folder import PUBLISHED, STORED
from tests.helpers import ROOT, RUNS

pytestmark = pytest.mark.usefixtures("no_figures")

DATA = ROOT / "tests/data"
MINE = "t,value\n1,0.5\n"
THEORY = ["--set", "ensemble.trajectories=0", "--set", "output.points=5"]
SWEEP = [RUNS / "tls.toml", *THEORY, "--set", "sweep.model.gamma=[0.01, 0.02]"]
JUMPS = ["--T0", "1.1", "--T1", "0.9", "--T", "1"]
COMMANDS = {
    "run": ["run", *THEORY],
    "sweep": ["sweep", *SWEEP],
    "validity": ["validity", "--points", "3"],
    "validity_sweep": ["validity", *SWEEP, "--sweep"],
    "prediction": ["predict", "--kww", "1", "0.5", *JUMPS],
    "paper": ["paper"],
}


def plant(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(MINE)


def names_of(kind):
    points = [f"points/00002/{name}" for name in STORED] if "sweep" in kind else []
    return [*STORED, "summary.json", "report.html", *PUBLISHED[kind], *points]


@pytest.mark.long
def test_the_names_are_all_that_we_write():
    """The samples of one name in later formats are of the same kind of run."""
    written = {kind: set() for kind in PUBLISHED}
    for file in {f.parent.name: f for f in sorted(DATA.glob("format-[2-9]*/*/result.nc"))}.values():
        result = result_in(analysis.load(file))
        page = page_of(result)
        written[result.kind] |= {*page.spreadsheets, *(picture.file for picture in page.pictures)}
    for kind, names in written.items():
        assert names
        assert names - {""} <= set(PUBLISHED[kind])


@pytest.mark.parametrize("kind", PUBLISHED)
@pytest.mark.mostly_long(every=2)
def test_a_users_file_under_any_of_our_names_stops_the_command(kind, kovacs):
    for name in names_of(kind):
        plant(f"lab/{name}")
        can_resume = kind in ("run", "sweep", "validity_sweep")
        for options in [[], ["--overwrite"], *[["--resume"]] * can_resume]:
            refused = kovacs(*COMMANDS[kind], "--out", "lab", *options)
            assert (refused.status, f"lab/{name}" in refused.err) == (2, True)
            assert Path("lab", name).read_text() == MINE
        shutil.rmtree("lab")


def test_a_file_of_ours_that_was_edited_is_the_users(kovacs):
    kovacs(*COMMANDS["run"], "--out", "a")
    for name in ("curves.csv", "summary.json", "report.html", "kovacs.png"):
        ours = Path("a", name).read_bytes()
        Path("a", name).write_bytes(ours + b"mine")
        assert kovacs(*COMMANDS["run"], "--out", "a", "--overwrite").status == 2
        assert Path("a", name).read_bytes() == ours + b"mine"
        Path("a", name).write_bytes(ours)
    assert kovacs(*COMMANDS["run"], "--out", "a", "--overwrite").status == 0
    assert not Path("a/earlier-results").exists()


@pytest.mark.parametrize("name", ["report.html", "mine.html", "mine.png", "mine.pdf", "mine.svg"])
@pytest.mark.mostly_long(every=5)
def test_reports_and_figures_replace_only_their_like(name, kovacs):
    folders = [DATA / "format-3/theory", DATA / "format-3/merged"]
    command = ["report" if name.endswith("html") else "plot", *folders, "--out", name]
    plant(name)
    assert (kovacs(*command).status, Path(name).read_text()) == (2, MINE)
    Path(name).unlink()
    assert [kovacs(*command).status for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("name", ["mine.nc", "lab/observables.csv"])
def test_save_keeps_a_users_file(name):
    plant(name)
    with pytest.raises(analysis.InputError, match="in the way"):
        analysis.save(analysis.load(DATA / "format-3/theory"), name.split("/")[0], overwrite=True)
    assert Path(name).read_text() == MINE


def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_result(kovacs, monkeypatch):
    monkeypatch.setattr("analysis.presentation.page.show", lambda *_, **__: plant("a/curves.csv"))
    assert kovacs(*COMMANDS["run"], "--out", "a").status == 2
    assert Path("a/curves.csv").read_text() == MINE
    assert analysis.load("a").K_max.sel(by="exact") > 0


def test_a_sweep_is_overwritten_around_a_users_notes(kovacs):
    kovacs(*COMMANDS["sweep"], "--set", "sweep.model.alpha=[1, 2]", "--out", "a")
    notes = ["a/points/notes.txt", "a/points/00003/notes.txt"]
    for name in notes:
        plant(name)
    assert kovacs(*COMMANDS["sweep"], "--out", "a", "--overwrite").status == 0
    left = {
        path.as_posix() for path in Path("a/points").rglob("[!.]*") if ".kovacs" not in path.parts
    }
    points = [f"a/points/0000{number}" for number in (1, 2, 3)]
    assert left == {*notes, *points, *(f"{point}/result.nc" for point in points[:2])}


@pytest.mark.long
def test_no_command_replaces_its_input_though_we_wrote_it(kovacs):
    t = np.geomspace(1e-3, 1e2, 40)
    analysis.predict(T0=1.1, T1=0.9, T=1, data=(t, np.exp(-np.sqrt(t))), out="fit")
    for seed, folder in enumerate("ab"):
        analysis.run(
            analysis.Study.load(None, {"ensemble.seed": seed, "ensemble.trajectories": 99}),
            out=folder,
        )
    Path("link").symlink_to("a")
    for file, command in (
        (
            "fit/fit.csv",
            ["predict", "--data", "fit/fit.csv", "--value", "data", *JUMPS, "--out", "fit"],
        ),
        ("a/result.nc", ["merge", "link", "b", "--out", "a"]),
    ):
        before, refused = Path(file).read_bytes(), kovacs(*command, "--overwrite")
        assert (refused.status, "is an input" in refused.err) == (2, True)
        assert Path(file).read_bytes() == before


def test_a_folder_without_receipts_is_overwritten_and_kept(kovacs, monkeypatch):
    monkeypatch.setattr("analysis.presentation.publish._render", lambda picture: b"\x89PNG")
    kovacs(*COMMANDS["run"], "--out", "a")
    shutil.rmtree("a/.kovacs")
    before = {path.name: path.read_bytes() for path in Path("a").iterdir()}
    plant("a/observables.csv")
    assert kovacs(*COMMANDS["run"], "--out", "a", "--overwrite").status == 2
    Path("a/observables.csv").unlink()
    assert kovacs("report", "a").status == 0
    assert kovacs(*COMMANDS["run"], "--out", "a", "--overwrite").status == 0
    assert {path.name: path.read_bytes() for path in Path("a/earlier-results").iterdir()} == before
