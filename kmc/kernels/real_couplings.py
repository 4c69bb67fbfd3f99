"""Ising spins with any couplings on any graph, with a replica in each SIMD lane.

As in `multispin`, attempts arrive as a Poisson process at random sites, which the replicas share.
A replica flips where the rise of its energy is below T times a variate of its own: an exponential
one gives Metropolis's chance, and a logistic one Glauber's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.functions import log
from kmc.kernels.graph import Graph
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import (
    LANES,
    Floats,
    Integers,
    aligned,
    as_bits,
    fill,
    load,
    load_singles,
    peek,
    reinterpret,
    split,
    store,
    total,
    where,
)
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.streams import POOL, advance, read_words, refill, to_uniform, uniform, write_words
from kmc.protocol import Course
from kmc.settings import ZERO

_SIGN = -(2**63)


class Attempts(NamedTuple):
    rate: float  # in the whole system
    course: Course
    metropolis: bool
    tie: float  # a smaller change of the energy is rounding, which matters at T = 0


class Replicas(NamedTuple):
    spins: NDArray[np.int64]  # [site]: a bit for each lane
    fixed: NDArray[np.float64]  # [bond]: the couplings of them all; or else
    drawn: NDArray[np.float32]  # [bond × lane]
    used: int  # the lanes that count


class _Room(NamedTuple):
    lanes: NDArray[np.int64]  # 0, 1, 2, ...
    sites: NDArray[np.int64]
    energies: NDArray[np.float64]


def attempt_in_lanes(graph: Graph, attempts: Attempts, replicas: Replicas, leg: Leg) -> int:
    """Carry the replicas through one leg in place, and record their mean energy. Returns their
    flips, or STOPPED."""
    room = _Room(np.arange(LANES), aligned(POOL, np.int64), np.empty(LANES))
    return _attempt(graph, attempts, replicas, leg, room)


@inline
def _alignment(graph: Graph, replicas: Replicas, site: Any, to_sign: Integers) -> Floats:
    """σ_i Σ J_ij σ_j, which is half of what a flip would add to the energy."""
    own, alignment = replicas.spins[site], fill(0.0)
    for link in range(graph.first[site], graph.first[site + np.uint64(1)]):
        bond = graph.bond[link]
        if len(replicas.drawn):
            coupling = load_singles(replicas.drawn, np.int64(bond) * LANES)
        else:
            coupling = fill(replicas.fixed[bond])
        unlike = (fill(own ^ replicas.spins[graph.feeler[link]]) << to_sign) & _SIGN
        alignment += reinterpret(reinterpret(coupling) ^ unlike)
    return alignment


@inline
def _mean(energies: Floats, count: int, room: _Room) -> float:
    store(room.energies, 0, energies)
    whole = 0.0
    for lane in range(count):
        whole += room.energies[lane]
    return whole / count


@kernel
def _attempt(graph: Graph, attempts: Attempts, replicas: Replicas, leg: Leg, room: _Room) -> int:
    size, course, stream = len(replicas.spins), attempts.course, leg.stream
    lanes = load(room.lanes, 0)
    to_sign, energy, flips = 63 - lanes, fill(0.0), fill(0)
    for each in range(size):
        energy -= 0.5 * _alignment(graph, replicas, np.uint64(each), to_sign)

    pace = (course.end - course.start) / course.duration if course.start != course.end else 0.0
    time, mark, made, mean_wait = 0.0, 0, 0, 1 / attempts.rate
    while time <= leg.duration:
        if made > peek(leg.limit):
            return STOPPED
        refill(stream)
        for start in range(0, POOL, LANES):
            store(room.sites, start, split(uniform(stream) * size)[0])
        made, words = made + POOL, read_words(stream)
        for slot in range(POOL):
            time += mean_wait * stream.waits[slot]
            while leg.marks[mark] < time:
                leg.record[0, leg.column + mark] = _mean(energy, replicas.used, room) / size
                mark += 1
            if time > leg.duration:
                break
            bits, words = advance(words)
            luck = to_uniform(bits)
            odds = luck if attempts.metropolis else luck / (1.0 - luck)
            allowed = log(odds) * -max(course.start + pace * time, ZERO)

            site = np.uint64(room.sites[slot])
            rise = 2.0 * _alignment(graph, replicas, site, to_sign)
            size_of_rise = reinterpret(reinterpret(rise) & ~_SIGN)
            flipped = where(size_of_rise > attempts.tie, rise, 0.0) < allowed
            replicas.spins[site] ^= as_bits(flipped)
            energy += where(flipped, rise, 0.0)
            flips += where(flipped, 1, 0)
        write_words(stream, words)
    return total(where(lanes < replicas.used, flips, 0))  # type: ignore[no-any-return]
