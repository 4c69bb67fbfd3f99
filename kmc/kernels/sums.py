"""From recorded levels to samples, and from samples to sums."""

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import kernel


@kernel
def add_levels(
    samples: NDArray[np.float64],
    levels: NDArray[np.uint32],
    table: NDArray[np.float64],
    first_mark: int,
) -> None:
    """samples[sample, quantity, mark] += table[quantity, levels[sample, mark]]"""
    for sample in range(len(levels)):
        visited = levels[sample, first_mark:]
        for quantity in range(len(table)):
            values, value_of = samples[sample, quantity, first_mark:], table[quantity]
            for mark in range(len(visited)):
                values[mark] += value_of[visited[mark]]


@kernel
def accumulate(
    samples: NDArray[np.float64],
    first_group: int,
    group_sums: NDArray[np.float64],
    sums: NDArray[np.float64],
    squares: NDArray[np.float64],
) -> None:
    """Add the samples to the sums, and deal their first quantity round the groups."""
    for sample in range(len(samples)):
        group, energy = group_sums[(first_group + sample) % len(group_sums)], samples[sample, 0]
        for mark in range(len(energy)):
            group[mark] += energy[mark]
        for quantity in range(len(sums)):
            values, total, square = samples[sample, quantity], sums[quantity], squares[quantity]
            for mark in range(len(values)):
                total[mark] += values[mark]
                square[mark] += values[mark] * values[mark]
