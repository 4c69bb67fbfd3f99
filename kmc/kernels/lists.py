"""The lists of the n-fold way (Bortz, Kalos and Lebowitz).

Whatever has the same rate shares a list. An event picks a list by its total rate and a member of it
at random, so its cost does not depend on the system's size. One more list holds what cannot move.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline


class Lists(NamedTuple):
    """Those of several equal systems may follow each other, with their members numbered on. A
    system is then known by its `first` list."""

    room: int  # in each list: the members of one system
    place: NDArray[np.uint32]  # [member]: where it stands in `members`
    members: NDArray[np.uint32]  # list i starts at i times the room
    end: NDArray[np.uint32]  # [list]
    below: NDArray[np.float64]  # [list of one system]: the total rate of those before it

    @classmethod
    def of(cls, members: int, rates: int, systems: int = 1) -> Self:
        counts = members, (rates + 1) * members, rates + 1
        place, listed, end = (np.empty(systems * count, np.uint32) for count in counts)
        return cls(members, place, listed, end, np.zeros(rates + 1))


@inline
def clear(lists: Lists, first: Any = 0) -> None:
    for which in range(first, first + len(lists.below)):
        lists.end[which] = which * lists.room


@inline
def append(lists: Lists, which: Any, member: Any) -> None:
    place = lists.end[which]
    lists.members[place] = member
    lists.place[member] = place
    lists.end[which] = place + 1


@inline
def transfer(lists: Lists, old: Any, new: Any, member: Any) -> None:
    """Move a member from one list to another, or to the same. The old one's last member fills the
    hole."""
    last = np.uint32(lists.end[old] - 1)
    filler, hole = lists.members[last], lists.place[member]
    lists.members[hole] = filler
    lists.place[filler] = hole
    lists.end[old] = last
    append(lists, new, member)


@inline
def _length(lists: Lists, which: Any) -> Any:
    return np.int64(lists.end[np.uint64(which)]) - np.int64(which) * lists.room


@inline
def total_rate(lists: Lists, rates: Any, first: Any = 0) -> float:
    """It also readies `pick_list`."""
    rate = 0.0
    for which in range(len(rates)):
        rate += rates[which] * _length(lists, first + which)
        lists.below[np.uint64(which + 1)] = rate
    return rate


@inline
def pick_list(lists: Lists, rates: Any, choice: float) -> np.uint64:
    """One of a system's lists, by a `choice` below their total rate."""
    which = np.uint64(0)
    for each in range(1, len(rates)):
        which += np.uint64(choice >= lists.below[np.uint64(each)])
    return which


@inline
def pick_member(lists: Lists, which: Any, variate: float) -> Any:
    """By a uniform `variate`."""
    index = int(variate * _length(lists, which))
    return lists.members[np.uint64(np.int64(which) * lists.room + index)]
