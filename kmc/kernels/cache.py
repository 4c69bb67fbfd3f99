"""Machine code kept between runs.

Numba's own cache misses edits to callees in other files, raises where no folder is writable or a
file is cut short, and shares one index among processes. Here each compiled function is one
checksummed file, named after everything it depends on, and any trouble means compiling again.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_HERE = Path(__file__).parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@cache
def _sources() -> str:
    text = b"".join(file.read_bytes() for file in sorted(_HERE.glob("*.py")))
    return hashlib.sha256(text).hexdigest()


def _folders() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "kovacs-kmc"]
    folders = [_HERE / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # a batch job may have no home folder
        user = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folders.append(Path(user) / "kovacs-kmc")
    return folders


class CodeCache:
    """Stands in for the cache of one Numba dispatcher."""

    cache_path = None

    def __init__(self, name: str) -> None:
        self._name = name

    def _file_name(self, signature: Any, codegen: Any) -> str:
        compiler = sys.version, numba.__version__, llvmlite.__version__, numba.config.BOUNDSCHECK
        key = (_sources(), compiler, str(signature), codegen.magic_tuple())
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for folder in _folders():
            with contextlib.suppress(Exception):
                content = (folder / self._file_name(signature, context.codegen())).read_bytes()
                checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        payload = dumps(compiled._reduce())
        for folder in _folders():
            draft = folder / f"{uuid.uuid4().hex}.tmp"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(folder / self._file_name(signature, compiled.codegen))
            except OSError:
                with contextlib.suppress(OSError):
                    draft.unlink()
            else:
                return
