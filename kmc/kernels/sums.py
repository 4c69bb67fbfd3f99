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


# Sums over bins. A walker is in one bin at a time, so a sample costs no more for many bins.
Reals = NDArray[np.float64]
Wholes = NDArray[np.int64]

ONE_BIN = 2**25  # a record may hold a level, and so many times its bin
SUM, SQUARE = range(2)
POPULATION, CONTRIBUTION = range(2)


class Walkers(NamedTuple):
    levels: NDArray[np.uint32]  # [walker, sample, mark]
    bins: Wholes  # [walker, level]; empty if the records hold them
    values: Reals  # [walker, level]: of the followed quantity, weights included
    weights: Reals  # [walker]
    first_marks: Wholes  # [walker]: where its record begins


def add_walkers_to_bins(
    changes: Reals,  # [SUM or SQUARE, POPULATION or CONTRIBUTION, bin, mark + 1]
    walkers: Walkers,
    groups: Wholes,  # [sample]
    mark_groups: Wholes,  # [mark]: only the groups below this count
) -> None:
    """Most marks repeat the one before. So the sums are kept as their changes from mark to mark."""
    always_new = np.concatenate([[True], np.diff(mark_groups) != 0, [True]])
    always_new[walkers.first_marks] = True
    held, sums = np.empty(len(walkers.levels), np.int64), np.empty((len(walkers.levels), 2))
    _add(changes, walkers, groups, mark_groups, always_new, always_new.copy(), held, sums)


@kernel
def _add(
    changes: Reals,
    given: Walkers,
    groups: Wholes,
    mark_groups: Wholes,
    always_new: NDArray[np.bool_],
    is_new: NDArray[np.bool_],
    held: Wholes,  # the bins that one sample's walkers are in
    sums: Reals,  # [one of those, POPULATION or CONTRIBUTION]
) -> None:
    levels, bins, values, weights, first_marks = given
    walkers, samples, marks = levels.shape
    for sample in range(samples):
        for mark in range(np.uint64(marks)):
            is_new[mark] = always_new[mark]
        for walker in range(walkers):
            visited = levels[walker, sample]
            for mark in range(np.uint64(1), np.uint64(marks)):
                is_new[mark] |= visited[mark] != visited[mark - np.uint64(1)]
        end = 0
        while end < marks:
            begun, end, used = end, end + 1, 0
            while not is_new[end]:
                end += 1
            for walker in range(walkers if groups[sample] < mark_groups[begun] else 0):
                if begun < first_marks[walker]:
                    continue
                level = np.int64(levels[walker, sample, begun])
                own, place = bins[walker, level] if len(bins) else level // ONE_BIN, 0
                while place < used and held[place] != own:
                    place += 1
                if place == used:
                    held[place], sums[place, 0], sums[place, 1], used = own, 0.0, 0.0, used + 1
                sums[place, POPULATION] += weights[walker]
                sums[place, CONTRIBUTION] += values[walker, level & (ONE_BIN - 1)]
            for place in range(used):
                for row in range(2):
                    value, own = sums[place, row], held[place]
                    changes[SUM, row, own, begun] += value
                    changes[SUM, row, own, end] -= value
                    changes[SQUARE, row, own, begun] += value * value
                    changes[SQUARE, row, own, end] -= value * value
