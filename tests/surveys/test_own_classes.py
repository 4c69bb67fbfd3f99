"""A model is its class and its fields: single cases, beside the survey in test_classes.py."""

import shutil
import sys
from pathlib import Path

import pytest

import analysis
from analysis.inputs import model_table
from tests.analysis.inputs.test_own_classes import study
from tests.helpers import same_numbers

pytestmark = pytest.mark.usefixtures("no_figures")

WITH_A_NEIGHBOUR = """\
from functools import cached_property

import kmc
import rungs_beside_it

class Ladder(kmc.Settings, kmc.Chain):
    kind = "ladder"

    @cached_property
    def level_energies(self):
        return rungs_beside_it.ENERGIES

    def transitions(self, T):
        return rungs_beside_it.rates(T)
"""
NEIGHBOUR = """\
import numpy as np

ENERGIES = np.array([0.0, 1, 2])

def rates(T):
    return np.exp(-np.maximum(ENERGIES - ENERGIES[:, None], 0) / T)
"""


def test_workers_need_not_have_what_the_file_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    Path("mine.py").write_text(WITH_A_NEIGHBOUR)
    Path("rungs_beside_it.py").write_text(NEIGHBOUR)
    model_table.register_models_in(Path("mine.py"))
    Path("rungs_beside_it.py").unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)
    ladder = study({"kind": "ladder"}, 20_000)
    assert same_numbers(analysis.run(ladder, scheduler="local", threads=1), analysis.run(ladder))
