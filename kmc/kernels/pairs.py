"""Counts pairs of sites in a bundle, for correlations."""

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import kernel
from kmc.kernels.lanes import LANES, count_bits, fill, load, total

Words = NDArray[np.int64]


@kernel
def count_pairs(first: Words, second: Words, period: int, step: int, used: Words) -> int:
    """The bits that are set at a site in `first`, and at its partner in `second`. That lies `step`
    sites further on, round the stretch of `period` sites that holds them both."""
    counts = fill(0)
    for start in range(0, len(first) // LANES, period):
        for place in range(period):
            partner = place + step - period if place + step >= period else place + step
            both = load(first, (start + place) * LANES) & load(second, (start + partner) * LANES)
            counts += count_bits(both & load(used, 0))
    return total(counts)  # type: ignore[no-any-return]
