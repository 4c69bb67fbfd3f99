"""The engine: models, histories and Gillespie simulation.

The names listed here are public. Everything in the sub-packages may change.
"""

from typing import TYPE_CHECKING

from kmc.errors import InputError
from kmc.lazy import lazy_names

if TYPE_CHECKING:
    from kmc.history import History
    from kmc.models.chain import Chain
    from kmc.models.network import Network
    from kmc.models.process.model import Process
    from kmc.models.rules.answers import Move
    from kmc.models.rules.constrained import East, FredricksonAndersen
    from kmc.models.rules.lattice import Lattice
    from kmc.models.spins.glass import SpinGlass
    from kmc.models.spins.ising import Ising
    from kmc.models.trap import Trap
    from kmc.models.two_level.listed import TLS
    from kmc.paths import sample_paths
    from kmc.settings import Settings

__all__ = [
    "TLS",
    "Chain",
    "East",
    "FredricksonAndersen",
    "History",
    "InputError",
    "Ising",
    "Lattice",
    "Move",
    "Network",
    "Process",
    "Settings",
    "SpinGlass",
    "Trap",
    "sample_paths",
]

__version__ = "0.9.0"

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "TLS": "models.two_level.listed",
        "Chain": "models.chain",
        "East": "models.rules.constrained",
        "FredricksonAndersen": "models.rules.constrained",
        "History": "history",
        "Ising": "models.spins.ising",
        "Lattice": "models.rules.lattice",
        "Move": "models.rules.answers",
        "Network": "models.network",
        "Process": "models.process.model",
        "Settings": "settings",
        "SpinGlass": "models.spins.glass",
        "Trap": "models.trap",
        "sample_paths": "paths",
    },
)
