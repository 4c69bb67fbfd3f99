"""What any release stored opens whole, and what could be resumed still can."""

import json
import shutil

import numpy as np
import pytest

import analysis
from tests import oracles
from tests.analysis.store.test_releases import DATA, FORMATS
from tests.helpers import BUILT_IN, consistent


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("name", ["sweep", "sweep-killed"])
def test_sweeps_resume(format, name, no_figures):
    shutil.copytree(DATA / format / name, "a")
    count = int(analysis.load("a/points/00001").group_counts.sum()) + 50_000
    study = analysis.Study(**json.loads(analysis.load("a").attrs["settings"]))
    result = analysis.sweep(study.replace({"ensemble.trajectories": count}), out="a", resume=True)
    truth = np.array([oracles.precise_tls(gamma, **BUILT_IN)["exact"][2] for gamma in (0.01, 0.03)])
    assert (result.trajectories == count).all()
    assert consistent(result.K_max.sel(by="kmc"), result.K_max_error, truth)
    assert not consistent(result.K_max.sel(by="kmc"), result.K_max_error, 1.05 * truth)
