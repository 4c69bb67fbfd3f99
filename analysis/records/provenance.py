"""Where a result came from."""

import platform
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Any, Self, TypeAlias

import kmc

_PACKAGES = ("numpy", "numba", "scipy", "xarray")

Tables: TypeAlias = dict[str, dict[str, Any]]  # of a run file


@cache
def _versions() -> dict[str, str]:
    # An editable installation goes on reporting the version that it was made with.
    versions = {"python": platform.python_version(), "kovacs-kmc": kmc.__version__}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return versions


@dataclass(frozen=True)
class Provenance:
    name: str
    settings: Tables
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    def release(self) -> str:
        """That of kovacs-kmc which did the work, as in "0.8". Each samples in its own way."""
        return self.versions["kovacs-kmc"].rpartition(".")[0]

    @property
    def is_current(self) -> bool:
        """Whether this release can add samples to that work."""
        return self.release == kmc.__version__.rpartition(".")[0]

    @property
    def unit(self) -> str:
        """The unit of energy, or nothing if the run has none. If there is one, temperatures are in
        kelvin."""
        return str(self.settings.get("units", {}).get("energy", ""))

    @property
    def control(self) -> str:
        """The key of the model that the protocol moves, or nothing."""
        return str(self.settings.get("protocol", {}).get("control", ""))

    def with_ensemble(self, table: dict[str, Any]) -> Self:
        return replace(self, settings=self.settings | {"ensemble": table})
