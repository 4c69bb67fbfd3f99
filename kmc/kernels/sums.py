"""From samples to sums. A sample is added while it is still in the CPU's first cache."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import require_rows
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import LANES, aligned, load, store, where

# Samples are dealt round this many groups. The scatter of the groups' sums gives the correlations
# between marks, at a cost that grows with the number of marks and not with its square.
GROUPS = 256


class Sums(NamedTuple):
    """Rows are padded to whole vectors. The padding stays zero."""

    sample: NDArray[np.float64]  # [quantity, mark]: the one being made
    next_group: NDArray[np.int64]  # one cell
    group_sums: NDArray[np.float64]  # [group, mark], of the first quantity
    sums: NDArray[np.float64]  # [quantity, mark]
    squares: NDArray[np.float64]
    # Shaped as `sample`, or empty: only the groups below this count at a mark.
    mark_groups: NDArray[np.float64]


def rows(count: int, marks: int) -> NDArray[np.float64]:
    """Padded rows of zeros."""
    width = -(-marks // LANES) * LANES
    return aligned(count * width, np.float64).reshape(count, width)


@inline
def add_sample(sums: Sums) -> None:
    """Add `sums.sample`, and deal its first quantity to the next group."""
    sample, group = sums.sample, sums.next_group[0]
    sums.next_group[0] = group + 1 if group + 1 < len(sums.group_sums) else 0
    for start in range(0, sums.mark_groups.size, LANES):
        store(sample, start, where(load(sums.mark_groups, start) > group, load(sample, start), 0.0))
    group_sum = sums.group_sums[group]
    for start in range(0, len(group_sum), LANES):
        store(group_sum, start, load(group_sum, start) + load(sample, start))
    for start in range(0, sample.size, LANES):
        values = load(sample, start)
        store(sums.sums, start, load(sums.sums, start) + values)
        store(sums.squares, start, load(sums.squares, start) + values * values)


def add_walkers(
    sums: Sums,
    levels: NDArray[np.uint32],
    first_marks: NDArray[np.int64],
    values: NDArray[np.float64],
    known: NDArray[np.float64],
) -> None:
    """Add samples that each consist of `known` and the values that their walkers visited."""
    require_rows(levels, values.shape[2])
    require_rows(np.arange(len(known)), values.shape[1])
    _add_walkers(sums, levels, first_marks, values, known)


@kernel
def _add_walkers(
    sums: Sums,
    levels: NDArray[np.uint32],  # [walker, sample, mark]
    first_marks: NDArray[np.int64],  # [walker]: where its record begins
    values: NDArray[np.float64],  # [walker, quantity, level], weights included
    known: NDArray[np.float64],  # [quantity, mark], padded
) -> None:
    for index in range(levels.shape[1]):
        for start in range(0, known.size, LANES):
            store(sums.sample, start, load(known, start))
        for walker in range(len(levels)):
            visited = levels[walker, index]
            for quantity in range(len(known)):
                row, value_of = sums.sample[quantity], values[walker, quantity]
                for mark in range(np.uint64(first_marks[walker]), np.uint64(len(visited))):
                    row[mark] += value_of[visited[mark]]
        add_sample(sums)
