"""Fresh processes, because the compiler reads its target and its cache once."""

import os
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest

from kmc.kernels import cache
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
@pytest.mark.survey
def test_results_are_right_on_other_cpus(target):
    subprocess.run([sys.executable, "-c", SIMULATE], env=os.environ | target, cwd=ROOT, check=True)


def test_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    from kmc.kernels.jit import kernel

    def compiles():
        @kernel
        def double(x):
            return 2 * x

        assert double(21) == 42
        return bool(double.stats.cache_misses)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert compiles()
    assert not compiles()
    (file,) = tmp_path.rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:900] + bytes(64) + whole[964:]):
        file.write_bytes(damaged)
        assert compiles()
        assert not compiles()

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(file / "cannot be made"))
    assert compiles()


def test_the_cache_knows_every_module_that_kernels_import():
    """But for those that give only exceptions and names of types."""
    sources = "".join(file.read_text("utf-8") for file in (ROOT / "kmc/kernels").glob("*.py"))
    imported = set(re.findall(r"^from kmc\.(\w+)", sources, re.MULTILINE))
    assert imported - {"kernels", "errors", "arrays", "edition"} == set(cache.IMPORTED)


@pytest.mark.parametrize("change", ["llvmlite", "control.py", "protocol.py"])
def test_the_cache_is_not_used_after_a_change(change, tmp_path, monkeypatch):
    def file_name():
        cache._sources.cache_clear()
        return cache.CodeCache("f")._file_name((), SimpleNamespace(magic_tuple=tuple))

    for name in cache.IMPORTED:
        shutil.copy(cache.PACKAGE / f"{name}.py", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(cache, "PACKAGE", tmp_path)
        before = file_name()
        if change == "llvmlite":
            patch.setattr("llvmlite.__version__", "0")
        else:
            (tmp_path / change).write_text("ZERO = 1e-10")
        after = file_name()
    assert (file_name() != after, before != after) == (True, True)


BUNDLES = """
import kmc
from tests.helpers import make_job, tally_of

for model in (kmc.Ising(size=6, dimension=2), kmc.East(size=20), kmc.Ising(size=6, field=0.3)):
    job = make_job(model, [(1.5, 5)], [[1, 5]], T0=float("inf"), estimator="multispin")
    print(*tally_of(job, 8192).mean[0].round(10))
"""


@pytest.mark.survey
@pytest.mark.skipif(not has("avx2"), reason="the CPU lacks AVX2")
def test_bundles_give_the_same_samples_however_wide_the_cpu_is():
    """A CPU with AVX-512 takes twice as many lanes at a time as one with AVX2."""
    targets = AVX2, {} if has("avx512f") else {"NUMBA_CPU_NAME": "generic"}
    command, more = [sys.executable, "-c", BUNDLES], {"PYTHONPATH": str(ROOT)}
    narrow, other = (subprocess.check_output(command, env=os.environ | more | t) for t in targets)
    assert len(narrow.split()) == 6
    assert narrow == other
