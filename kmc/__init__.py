"""The engine: models, temperature histories and Gillespie simulation.

The names listed here are public. Everything in the sub-packages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kmc.errors import InputError

if TYPE_CHECKING:
    from kmc.models.chain import Chain
    from kmc.models.constrained import East, FredricksonAndersen
    from kmc.models.ising import Ising
    from kmc.models.network import Network
    from kmc.models.tls import TLS
    from kmc.models.trap import Trap
    from kmc.paths import sample_paths
    from kmc.protocol import History
    from kmc.settings import Settings

__all__ = [
    "TLS",
    "Chain",
    "East",
    "FredricksonAndersen",
    "History",
    "InputError",
    "Ising",
    "Network",
    "Settings",
    "Trap",
    "sample_paths",
]

# Imported on first use, because Numba and SciPy take a second to load.
_HOMES = {
    "TLS": "models.tls",
    "Chain": "models.chain",
    "East": "models.constrained",
    "FredricksonAndersen": "models.constrained",
    "History": "protocol",
    "Ising": "models.ising",
    "Network": "models.network",
    "Settings": "settings",
    "Trap": "models.trap",
    "sample_paths": "paths",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'kmc' has no attribute {name!r}")
    return getattr(import_module(f"kmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
