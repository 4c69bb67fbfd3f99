"""The command as a user meets it."""

import pytest

from tests.analysis.test_cli import SMALL, sets
from tests.helpers import RUNS, SMALLER, UNSOLVED


@pytest.mark.parametrize("file", sorted(RUNS.glob("*.toml")), ids=lambda file: file.stem)
def test_shipped_run_files(kovacs, no_figures, file):
    smaller = sets(*SMALLER.get(file.stem, ()))  # so that they can be solved
    models = [f"--models={path}" for path in RUNS.glob("*.py")]
    printed = kovacs("run", file, *SMALL, *smaller, *models, "--json")
    if file.stem in UNSOLVED:  # test_own_starts.py has their known answers
        assert printed.json["kmc"]["t_w_error"] < printed.json["kmc"]["t_w"] / 4
        return
    assert printed.json["kmc"]["agreement"]["exact"]["p_value"] > 1e-4
