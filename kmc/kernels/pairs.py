"""Counts pairs of sites in a bundle, for correlations."""

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import kernel
from kmc.kernels.lanes import LANES, count_bits, fill, load, total

Words = NDArray[np.int64]


@kernel
def count_pairs(first: Words, second: Words, partner: Words, used: Words) -> int:
    """The bits that are set at a site in `first`, and at its partner in `second`."""
    counts = fill(0)
    for site in range(len(partner)):
        both = load(first, site * LANES) & load(second, partner[site] * LANES)
        counts += count_bits(both & load(used, 0))
    return total(counts)  # type: ignore[no-any-return]
