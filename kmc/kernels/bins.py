"""Sums over bins. A walker is in one bin at a time, so a sample costs no more for many bins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import kernel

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
