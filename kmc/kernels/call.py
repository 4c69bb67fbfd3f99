"""What every kernel is told about the stage that it is to simulate."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.errors import InputError
from kmc.kernels.streams import Stream

STOPPED = -1


def require_rows(indices: NDArray[Any], rows: int) -> None:
    """Compiled code checks no bounds, so whatever a model lets it look up is checked before."""
    if indices.size and not 0 <= indices.min() <= indices.max() < rows:
        raise InputError(
            f"the model points beyond the {rows:,} rows of one of its tables; make its states, "
            "rates and observables agree in number"
        )


class KernelCall(NamedTuple):
    """One stage, for one batch of walkers.

    The clock restarts at 0 in each call. Exponential waits have no memory, so that is exact, and
    it keeps a short stage precise after a very long one.
    """

    duration: float
    marks: NDArray[np.float64]  # times to record, ascending and closed by +inf
    record: NDArray[Any]  # [walker, column + mark]
    column: int
    stream: Stream
    limit: NDArray[np.int64]  # the kernel returns STOPPED once its events exceed limit[0]
