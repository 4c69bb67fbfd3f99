"""The shipped examples, as they are."""

import pytest

import analysis
from tests.helpers import RUNS, register_file

QUICK = {"aging", "bonds", "defects", "densities", "fa", "fixed-density", "gap", "inside", "ising"}
QUICK |= {"lattice-gas", "paper-hump", "resonance", "stages", "tls", "trap"}
QUICK |= {"oscillators", "p-spin", "parking-lot", "spin-glass", "xy"}
OF_VALIDITY = {"validity": 0.05, "safe-jumps": 0.05, "east-validity": 0.1}  # with their tolerances


@pytest.mark.parametrize(
    "name",
    [
        file.stem if file.stem in QUICK else pytest.param(file.stem, marks=pytest.mark.slow)
        for file in sorted(RUNS.glob("*.toml"))
    ],
)
def test_no_example_gives_a_warning(name):
    for file in RUNS.glob(f"{name.replace('-', '_')}.py"):
        register_file(file)
    study = analysis.Study.load(RUNS / f"{name}.toml")
    if name in OF_VALIDITY:
        result = analysis.validity(study, tolerance=OF_VALIDITY[name], sweep=bool(study.sweep))
    else:
        result = (analysis.sweep if study.sweep else analysis.run)(study)
    assert analysis.summary(result)["warnings"] == []
