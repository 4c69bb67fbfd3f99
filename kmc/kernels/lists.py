"""The lists of the n-fold way (Bortz, Kalos and Lebowitz).

Whatever has the same rate shares a list. An event picks a list by its total rate and a member of it
at random, so its cost does not depend on the system's size. One more list holds what cannot move.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.jit import inline


class Lists(NamedTuple):
    place: NDArray[np.uint32]  # [member]: where it stands in `members`
    members: NDArray[np.uint32]  # list i starts at i times the number of members
    end: NDArray[np.uint32]  # [list]
    up_to: NDArray[np.float64]  # [list with a rate]: the total rate of it and those before

    @classmethod
    def of(cls, members: int, rates: int, *lanes: int) -> Self:
        """With a number of `lanes`, the first three have a row for each."""
        counts = members, (rates + 1) * members, rates + 1
        place, listed, end = (np.empty((*lanes, count), np.uint32) for count in counts)
        return cls(place, listed, end, np.empty(rates))


@inline
def clear(lists: Lists) -> None:
    for which in range(len(lists.end)):
        lists.end[which] = which * len(lists.place)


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
def total_rate(lists: Lists, rates: Any) -> float:
    """It also readies `pick`."""
    rate = 0.0
    for which in range(len(rates)):
        rate += rates[which] * (np.int64(lists.end[which]) - which * len(lists.place))
        lists.up_to[which] = rate
    return rate


@inline
def pick(lists: Lists, choice: float, variate: float) -> tuple[Any, Any]:
    """A list, by a `choice` below the total rate, and a member of it, by a uniform `variate`."""
    which = 0
    for each in range(len(lists.up_to) - 1):
        which += choice >= lists.up_to[each]
    first = which * len(lists.place)
    length = np.int64(lists.end[np.uint32(which)]) - first
    return np.uint32(which), lists.members[np.uint32(first + int(variate * length))]
