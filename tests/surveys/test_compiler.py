"""Fresh processes, because the compiler reads its target and its cache once."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2"}
SIMULATE = """
import kmc
from tests import oracles
from tests.helpers import consistent, energies_of, make_job

stages, marks = [(0.7, 75), (1.2, 60)], [[20, 75], [5, 20, 60]]
for barriers in ([3, 7], [3, 5, 7]):  # tables in registers, and gathered from memory
    job = make_job(kmc.TLS(barriers=barriers), stages, marks, T0=2)
    mean, error = energies_of(job, 1_500_000)
    right, wrong = (oracles.tls(barriers=barriers, alpha=alpha) for alpha in (1, 1.1))
    assert consistent(mean, error, right.mean_energy(2, stages, marks))
    assert not consistent(mean, error, wrong.mean_energy(2, stages, marks))
"""


def has(feature):
    from llvmlite.binding import get_host_cpu_features

    return get_host_cpu_features().get(feature, False)


@pytest.mark.parametrize(
    "target",
    [
        pytest.param(AVX2, marks=pytest.mark.skipif(not has("avx2"), reason="the CPU lacks AVX2")),
        {"NUMBA_CPU_NAME": "generic"},
    ],
    ids=["avx2", "generic"],
)
def test_results_are_right_on_other_cpus(target):
    subprocess.run([sys.executable, "-c", SIMULATE], env=os.environ | target, cwd=ROOT, check=True)


BUNDLES = """
import kmc
from tests.helpers import make_job, tally_of

for model in (kmc.Ising(size=6, dimension=2), kmc.East(size=20), kmc.Ising(size=6, field=0.3)):
    job = make_job(model, [(1.5, 5)], [[1, 5]], T0=float("inf"), estimator="multispin")
    print(*tally_of(job, 8192).mean[0].round(10))
"""


@pytest.mark.skipif(not has("avx2"), reason="the CPU lacks AVX2")
def test_bundles_give_the_same_samples_however_wide_the_cpu_is():
    """A CPU with AVX-512 takes twice as many lanes at a time as one with AVX2."""
    targets = AVX2, {} if has("avx512f") else {"NUMBA_CPU_NAME": "generic"}
    command, more = [sys.executable, "-c", BUNDLES], {"PYTHONPATH": str(ROOT)}
    narrow, other = (subprocess.check_output(command, env=os.environ | more | t) for t in targets)
    assert len(narrow.split()) == 6
    assert narrow == other
