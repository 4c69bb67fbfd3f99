"""The compiler's options, and its cache."""

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.serialize import dumps
from numba.extending import overload, register_jitable

# Machine code kept between runs.
#
# Numba's own cache misses edits to callees in other files, raises where no folder is writable or a
# file is cut short, and shares one index among processes. Here each compiled function is one
# checksummed file, named after everything it depends on, and any trouble means compiling again.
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


Function = TypeVar("Function", bound=Callable[..., Any])


class _StepLibrary(JITCodeLibrary):  # type: ignore[misc]
    """A step is copied into each kernel that calls it, so machine code of its own would never run.
    Making that would take a fifth of the compiler's time, and LLVM makes none for a function that
    is marked as defined elsewhere."""

    def _finalize_specific(self) -> None:
        defined = [each for each in self._final_module.functions if not each.is_declaration]
        linkages = [function.linkage for function in defined]
        for function in defined:
            function.linkage = "available_externally"
        super()._finalize_specific()
        for function, linkage in zip(defined, linkages, strict=True):
            function.linkage = linkage


class _StepCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _StepLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


# Kernels allocate nothing, so they can do without reference counts (_nrt).
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_STEP_OPTIONS = {
    **_OPTIONS,
    "forceinline": True,
    "no_cpython_wrapper": True,
    "pipeline_class": _StepCompiler,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = CodeCache(function.__name__)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Compile a step that only kernels call."""
    return cast(Function, numba.njit(**_STEP_OPTIONS)(function))


def apart(function: Function) -> Function:
    """Compile a long step that kernels call seldom, from several places. Copying it into each of
    them would take the compiler seconds."""
    return cast(Function, numba.njit(**_STEP_OPTIONS | {"forceinline": False})(function))


def formula(function: Function) -> Function:
    """A function that kernels call on numbers, and Python on arrays."""
    return cast(Function, register_jitable(**_STEP_OPTIONS)(function))


class Choice:
    """A step of a shared loop, chosen at compile time by the class of its first argument, which is
    a NamedTuple. Kernels call the `stub`, whose body is never run."""

    def __init__(self, stub: Callable[..., Any]) -> None:
        self._steps: dict[type, Callable[..., Any]] = {}
        overload(stub, jit_options=_STEP_OPTIONS, strict=False)(self._chosen)

    def _chosen(self, tables: Any, *others: Any) -> Callable[..., Any]:
        return self._steps[tables.instance_class]

    def __call__(self, tables: type) -> Callable[[Function], Function]:
        """Register the step for a class of tables."""

        def register(step: Function) -> Function:
            self._steps[tables] = step
            return step

        return register
