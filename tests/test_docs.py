"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest

import analysis
import analysis.theory
import kmc
from tests.helpers import ROOT, RUNS, consistent

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language, but=()):
    chosen = [page for page in PAGES if blocks(page, language) and page.name not in but]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python", but=("tutorial.md", "adding-a-model.md"))  # they have tests of their own
def test_python_examples(page, capsys):
    exec("\n".join(blocks(page, "python")), {"__name__": __name__})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert "nan" not in printed


@pages_with("toml")
def test_run_file_examples(page):
    for block in blocks(page, "toml"):
        Path("run.toml").write_text(block)
        study = analysis.Study.load("run.toml", {"ensemble.trajectories": 0})
        assert ((analysis.sweep if study.sweep else analysis.run)(study).exact > 0).all()


@pytest.mark.parametrize("name", ["parking_lot.py", "parking-lot.toml"])
def test_the_page_on_models_shows_the_whole_example(name):
    """It is too long to run here, and the shipped files are run by a survey."""
    page, text = (
        (ROOT / "docs/adding-a-model.md").read_text("utf-8"),
        (RUNS / name).read_text("utf-8"),
    )
    assert " ".join(text.partition("\n\n")[2].split()) in " ".join(page.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / file).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / file).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("package", [kmc, analysis, analysis.theory])
def test_every_public_name_exists_and_is_documented(package):
    manual = (ROOT / "docs/api.md").read_text("utf-8")
    for name in package.__all__:
        assert getattr(package, name).__doc__
        assert f"`{name}" in manual


def examples_of(name):
    exec("\n".join(blocks(ROOT / "docs" / name, "python")), names := {"__name__": __name__})
    return names


def test_the_tutorial_finds_its_density_again():
    names = examples_of("tutorial.md")
    assert consistent(names["best"], names["errors"], [6, 1])
    assert not consistent(names["best"], names["errors"], [5.5, 0.8])


def test_the_langevin_example_reaches_boltzmanns_energy():
    well, V = examples_of("adding-a-model.md")["well"], (np.linspace(0, 3, 3001) ** 2 - 1) ** 2
    for T, agrees in (0.5, True), (0.6, False):
        truth = np.average(V, weights=np.exp(-V / T))
        assert consistent(well.kmc[-1], well.kmc_error[-1], truth) == agrees
