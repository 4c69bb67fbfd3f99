"""The steps that the kernels share which follow one walker at a time."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall
from kmc.kernels.jit import inline
from kmc.kernels.lanes import LANES, peek, store
from kmc.kernels.streams import POOL, refill, uniform

BEFORE_THE_FIRST = POOL - 1  # a turn after which the pools are filled


def uniform_pool(per_event: int) -> NDArray[np.float64]:
    return np.empty(per_event * POOL)


@inline
def next_turn(call: KernelCall, uniforms: NDArray[np.float64], turn: int, events: int) -> int:
    """Where the next event finds its wait and its uniforms, or STOPPED if the events are past their
    limit. Random numbers are made on SIMD lanes, a pool at a time, and spent one by one."""
    if turn + 1 < POOL:
        return turn + 1
    if events > peek(call.limit):
        return STOPPED
    refill(call.stream)
    for start in range(0, len(uniforms), LANES):
        store(uniforms, start, uniform(call.stream))
    return 0


@inline
def record_until(call: KernelCall, walker: int, mark: int, time: float, value: Any) -> int:
    """Notes the value at each mark before that time, and returns the next mark."""
    while call.marks[mark] < time:
        call.record[walker, call.column + mark] = value
        mark += 1
    return mark


class Log(NamedTuple):
    """Room for the flips of a single walker, who stops when it is full. It may be empty."""

    times: NDArray[np.float64]
    sites: NDArray[np.int64]
    energies: NDArray[np.float64]

    @classmethod
    def of(cls, length: int) -> Self:
        return cls(np.empty(length), np.empty(length, np.int64), np.empty(length))


NO_LOG = Log.of(0)


@inline
def fills(log: Log, number: int, time: float, site: int, energy: float) -> bool:
    """Notes the flip of that number, from 1, and says whether it was the last that fits."""
    if not len(log.times):
        return False
    log.times[number - 1], log.sites[number - 1], log.energies[number - 1] = time, site, energy
    return number == len(log.times)


# The lists of the n-fold way (Bortz, Kalos and Lebowitz).
#
# Whatever has the same rate shares a list. An event picks a list by its total rate and a member of
# it at random, so its cost does not depend on the system's size. One more list holds what cannot
# move.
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
