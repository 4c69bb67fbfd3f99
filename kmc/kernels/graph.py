"""Who feels whom, in a system of spins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Graph(NamedTuple):
    """The links of spin i are first[i] to first[i + 1]. Each leads to a spin that feels it."""

    first: NDArray[np.uint32]  # [site]
    target: NDArray[np.uint32]  # [link]
    bond: NDArray[np.uint32]  # [link]: whose coupling it has
