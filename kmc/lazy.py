"""Public names that are imported on first use, since Numba and SciPy take a second to load."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, homes: dict[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A module's __getattr__ and __dir__. `homes` gives the module of each name, relative to the
    package, or "" for a name that is itself a module."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name] or name}")
        return getattr(module, name) if homes[name] else module

    def names() -> list[str]:
        module = import_module(package)
        return [*module.__all__, *(name for name in vars(module) if name.startswith("__"))]

    return find, names
