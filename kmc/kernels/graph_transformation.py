"""The steps of graph transformation (Wales): remove a state, climb out of it, descend into it.

Removing the state k hands its time to its neighbours, and joins them to each other. With d the sum
of its rates, a neighbour i spends w = q(i→k)/d units of time at k for each at i itself. So i gains
the mass w·m_k, and the rate w·q(k→j) to each other neighbour j. Nothing is ever subtracted, so no
stiffness costs digits.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.kernels.jit import inline, kernel
from kmc.kernels.rng import rng_from

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly
_HEAVIEST = 1e290  # a mass that leaves room for sums
# So many like steps in a row are a clock. Fewer have lost their phase before they are removed.
_STEPS_OF_A_CLOCK = 16
NOWHERE = -1


class Links(NamedTuple):
    """Each state's links lie side by side in one pool of slots. New ones are appended, so a state
    may list a neighbour twice, or a removed one, until it is tidied."""

    first: Indices  # [state]
    degree: Indices  # [state]
    room: Indices  # [state]
    neighbour: NDArray[np.int32]  # [slot]
    out: Array  # [slot]: the rate to the neighbour
    back: Array  # [slot]: the rate from it
    end: Indices  # one cell: the first slot that no state owns


class Timing(NamedTuple):
    """How regular a stay may be, in a state and in what is merged into it. Steps in a row take a
    nearly fixed time, as a clock does, while a removed state's stay is exponential."""

    leaving: Array  # the sum of its rates when it was last tidied
    spread: Array  # the variance of a stay over its mean, without that of the choice of a way
    tick: Array  # that spread, if it was ever a clock
    memory: Array  # the time in which the clock loses its phase, mean² / tick; or else 0


class States(NamedTuple):
    mass: Array  # the time at it and in what is merged into it, over the time at it alone
    means: Array  # [state, quantity]: over that time
    lifetime: Array  # when it was last tidied; it only grows
    is_removed: NDArray[np.bool_]
    changed_in: Indices  # the last sweep that removed a neighbour
    lot: Array  # a uniform random number
    timing: Timing


class Exits(NamedTuple):
    """What is noted of each removed state: a row for each neighbour that it had then."""

    first: Indices  # [state]
    degree: Indices  # [state]
    neighbour: NDArray[np.int32]  # [row]
    up_to: Array  # [row]: the chance of leaving for this neighbour or an earlier one
    mass_after: Array  # [row]: the neighbour's, once it has taken its share
    removed: NDArray[np.int32]  # [row]: whose exit it is
    end: Indices  # one cell: the number of rows


class Scratch(NamedTuple):
    slot_of: Indices  # [state]: NOWHERE, but while a neighbour of it is tidied
    partner: Indices  # [exit]
    gains: Indices  # [exit]: how many links that neighbour is to get


class Contents(NamedTuple):
    """What is merged into each state, in the order in which that happened."""

    first: Indices  # [state], and one more
    removed: NDArray[np.int32]  # [row]
    mass_after: Array  # [row]
    own_mass: Array  # [state]: before any removal
    last_mass: Array  # [state]: that of a removed one when it was removed


@inline
def _first_above(ascending: Array, low: int, high: int, value: float) -> int:
    """Among the places from `low` to `high`, or else `high`."""
    while low < high:
        middle = (low + high) // 2
        if ascending[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@inline
def _put(links: Links, slot: int, neighbour: int, out: float, back: float) -> None:
    links.neighbour[slot], links.out[slot], links.back[slot] = neighbour, out, back


@inline
def _time_the_stay(states: States, state: int, total: float) -> None:
    """A stay is one round through what was removed, repeated as often as that leads back."""
    timing, mass = states.timing, states.mass[state]
    one_round = mass / timing.leaving[state] if timing.leaving[state] > 0 else np.inf
    if _STEPS_OF_A_CLOCK * timing.spread[state] < one_round < np.inf:
        memory = one_round * (one_round / timing.spread[state])
        if memory > timing.memory[state]:
            timing.tick[state], timing.memory[state] = timing.spread[state], memory
    states.lifetime[state] = mass / total if total > 0 else np.inf
    timing.spread[state] += states.lifetime[state] - one_round
    timing.leaving[state] = total


@inline
def _tidy(links: Links, states: States, slot_of: Indices, state: int) -> None:
    """Join the links to one neighbour, drop those to removed states, and sum the rates afresh."""
    first = links.first[state]
    kept, total = first, 0.0
    for slot in range(first, first + links.degree[state]):
        neighbour = links.neighbour[slot]
        if states.is_removed[neighbour]:
            continue
        total += links.out[slot]
        earlier = slot_of[neighbour]
        if earlier == NOWHERE:
            slot_of[neighbour] = kept
            _put(links, kept, neighbour, links.out[slot], links.back[slot])
            kept += 1
        else:
            links.out[earlier] += links.out[slot]
            links.back[earlier] += links.back[slot]
    for slot in range(first, kept):
        slot_of[links.neighbour[slot]] = NOWHERE
    links.degree[state] = kept - first
    _time_the_stay(states, state, total)


@kernel
def tidy(links: Links, states: States, slot_of: Indices, which: Indices) -> None:
    for state in which:
        _tidy(links, states, slot_of, state)


@kernel
def chances_to_settle(
    links: Links, states: States, lifetime: float, which: Indices, chances: Array
) -> None:
    """For each of those tidy states: that its next jump is to one that lives for longer."""
    for place, state in enumerate(which):
        lasting = 0.0
        for slot in range(links.first[state], links.first[state] + links.degree[state]):
            if states.lifetime[links.neighbour[slot]] > lifetime:
                lasting += links.out[slot]
        chances[place] = lasting / states.timing.leaving[state]


@inline
def _sort_likeliest_first(links: Links, first: int, count: int) -> None:
    """Shell's sort, since kernels allocate nothing."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1
        for slot in range(first + gap, first + count):
            neighbour, out, back = links.neighbour[slot], links.out[slot], links.back[slot]
            hole = slot
            while hole - gap >= first and links.out[hole - gap] < out:
                before = hole - gap
                _put(links, hole, links.neighbour[before], links.out[before], links.back[before])
                hole = before
            _put(links, hole, neighbour, out, back)


@inline
def _has_room(links: Links, states: States, slot_of: Indices, state: int, more: int) -> bool:
    """Whether the state has room for more links, once it is tidied or moved to the pool's end."""
    if links.degree[state] + more <= links.room[state]:
        return True
    _tidy(links, states, slot_of, state)
    needed = links.degree[state] + more
    if needed + needed // 4 <= links.room[state]:
        return True
    room, old, new = 2 * needed, links.first[state], links.end[0]
    if new + room > len(links.out):
        return False
    for link in range(links.degree[state]):
        slot = old + link
        _put(links, new + link, links.neighbour[slot], links.out[slot], links.back[slot])
    links.first[state], links.room[state], links.end[0] = new, room, new + room
    return True


@inline
def _append(links: Links, state: int, neighbour: int, out: float, back: float) -> None:
    _put(links, links.first[state] + links.degree[state], neighbour, out, back)
    links.degree[state] += 1


@inline
def _plan_fill(exits: Exits, scratch: Scratch, count: int, likeliest: int, lot: float) -> None:
    """Each lesser exit draws one partner among the likelier ones, in proportion to their rates."""
    row = exits.end[0]
    for exit_ in range(count):
        scratch.gains[exit_] = likeliest - 1 if exit_ < likeliest else 1
    for lesser in range(likeliest, count):
        drawn = (lot + lesser * _GOLDEN) % 1.0 * exits.up_to[row + lesser - 1]
        partner = _first_above(exits.up_to, row, row + lesser - 1, drawn) - row
        scratch.partner[lesser] = partner
        scratch.gains[partner] += 1


@inline
def _fill(
    links: Links, exits: Exits, scratch: Scratch, state: int, likeliest: int, total: float
) -> None:
    """Join the likeliest exits all to all. A lesser one gives its partner what is due to all the
    likelier ones. That keeps detailed balance, and is the full fill on average (as in Kyng and
    Sachdeva's approximate elimination)."""
    first, row = links.first[state], exits.end[0]
    for i in range(first, first + likeliest):
        for j in range(first, first + likeliest):
            if i != j:
                there = links.back[i] * (links.out[j] / total)
                back = links.back[j] * (links.out[i] / total)
                _append(links, links.neighbour[i], links.neighbour[j], there, back)
    for lesser in range(likeliest, links.degree[state]):
        f, a = first + lesser, first + scratch.partner[lesser]
        share = exits.up_to[row + lesser - 1]
        to_lesser = links.back[a] * (links.out[f] / links.out[a]) * share if links.out[f] else 0.0
        from_lesser = links.back[f] * share
        _append(links, links.neighbour[a], links.neighbour[f], to_lesser, from_lesser)
        _append(links, links.neighbour[f], links.neighbour[a], from_lesser, to_lesser)


@inline
def _hand_over(links: Links, states: States, exits: Exits, state: int, sweep: int) -> None:
    """Share the state's mass and its values among its neighbours, and note that."""
    first, count, row = links.first[state], links.degree[state], exits.end[0]
    for link in range(count):
        neighbour = links.neighbour[first + link]
        gained = min(links.back[first + link] * states.lifetime[state], _HEAVIEST)
        if gained > 0:
            states.mass[neighbour] += gained
            share = gained / states.mass[neighbour]
            for quantity in range(states.means.shape[1]):
                apart = states.means[state, quantity] - states.means[neighbour, quantity]
                states.means[neighbour, quantity] += share * apart
            spread = states.timing.spread
            spread[neighbour] += share * (spread[state] - spread[neighbour])
        states.changed_in[neighbour] = sweep
        exits.neighbour[row + link], exits.removed[row + link] = neighbour, state
        exits.mass_after[row + link] = states.mass[neighbour]
    exits.first[state], exits.degree[state], exits.end[0] = row, count, row + count
    states.is_removed[state] = True


@kernel
def remove(
    links: Links,
    states: States,
    exits: Exits,
    scratch: Scratch,
    order: Indices,
    widths: Indices,
    sweep: int,
) -> int:
    """Remove those tidy states, but none whose neighbour was removed in this sweep. Of each, only
    so many exits as its width get the full fill. Returns how many it got through before the pool
    ran out."""
    for done in range(len(order)):
        state = order[done]
        if states.changed_in[state] == sweep:
            continue
        first, count, row = links.first[state], links.degree[state], exits.end[0]
        likeliest, total = min(widths[done], count), 0.0
        if likeliest < count:
            _sort_likeliest_first(links, first, count)
        for link in range(count):
            total += links.out[first + link]
            exits.up_to[row + link] = total
        for link in range(count):
            exits.up_to[row + link] /= total
        _plan_fill(exits, scratch, count, likeliest, states.lot[state])
        # Tidying a neighbour must not drop this state before all of them have room.
        for link in range(count):
            neighbour = links.neighbour[first + link]
            if not _has_room(links, states, scratch.slot_of, neighbour, scratch.gains[link]):
                return done
        _fill(links, exits, scratch, state, likeliest, total)
        _hand_over(links, states, exits, state, sweep)
    return len(order)


@kernel
def climb(exits: Exits, place: NDArray[np.int32], walkers: Indices, words: Indices) -> None:
    """Take each walker by the exits to a state that has a `place`, and give it that place. No time
    passes, since the masses hold the time that is spent in removed states."""
    rng = rng_from(words)
    for walker in range(len(walkers)):
        state = walkers[walker]
        while place[state] == NOWHERE:
            first = exits.first[state]
            row = _first_above(exits.up_to, first, first + exits.degree[state] - 1, rng.random())
            state = exits.neighbour[row]
        walkers[walker] = place[state]


@kernel
def descend(contents: Contents, masses: Array, walkers: Indices, words: Indices) -> None:
    """Take each walker, whose state has that mass, to the true state that it is in: one of those
    that are merged into it, in proportion to the time that is spent there."""
    rng = rng_from(words)
    for walker in range(len(walkers)):
        state, drawn = walkers[walker], rng.random() * masses[walker]
        while drawn >= contents.own_mass[state]:
            first, last = contents.first[state], contents.first[state + 1] - 1
            state = contents.removed[_first_above(contents.mass_after, first, last, drawn)]
            drawn = rng.random() * contents.last_mass[state]
        walkers[walker] = state
