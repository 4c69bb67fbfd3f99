"""Fresh processes, because the compiler reads its target and its cache once."""

import re
import shutil
from types import SimpleNamespace

import pytest

from kmc.kernels import jit
from tests.helpers import ROOT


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


def test_kernels_import_no_module_that_the_cache_does_not_know():
    """But for those that give only exceptions and names of types."""
    sources = "".join(file.read_text("utf-8") for file in (ROOT / "kmc/kernels").glob("*.py"))
    imported = set(re.findall(r"^from kmc\.(\w+)", sources, re.MULTILINE))
    assert imported == {"kernels", "errors", "arrays"}


@pytest.mark.parametrize("change", ["llvmlite", "schedule.py"])
def test_the_cache_is_not_used_after_a_change(change, tmp_path, monkeypatch):
    def file_name():
        jit._sources.cache_clear()
        return jit.CodeCache("f")._file_name((), SimpleNamespace(magic_tuple=tuple))

    shutil.copy(ROOT / "kmc/kernels/call.py", tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(jit, "_HERE", tmp_path)
        before = file_name()
        if change == "llvmlite":
            patch.setattr("llvmlite.__version__", "0")
        else:
            (tmp_path / change).write_text("ZERO = 1e-10")
        after = file_name()
    assert (file_name() != after, before != after) == (True, True)
