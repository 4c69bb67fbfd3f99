# The public names. Each is imported on first use, since Numba and SciPy take a second to load.

from .core.history import History as History
from .core.settings import Settings as Settings
from .errors import InputError as InputError
from .models.chain import Chain as Chain
from .models.network import Network as Network
from .models.process.model import Process as Process
from .models.rules.constrained import East as East
from .models.rules.constrained import FredricksonAndersen as FredricksonAndersen
from .models.rules.lattice import Lattice as Lattice
from .models.rules.questions import Move as Move
from .models.spins.glass import SpinGlass as SpinGlass
from .models.spins.ising import Ising as Ising
from .models.trap import Trap as Trap
from .models.two_level.tls import TLS as TLS
from .sampling.paths import sample_paths as sample_paths

__version__: str
