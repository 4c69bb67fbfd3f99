"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import analysis
import analysis.theory
import kmc
from tests.helpers import ROOT, RUNS

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


@pages_with("python")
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
