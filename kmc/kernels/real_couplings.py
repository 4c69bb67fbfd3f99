"""Ising spins with any couplings on any graph, with a replica in each SIMD lane.

As in `multispin`, attempts arrive as a Poisson process at random sites, which the replicas share.
A replica flips where the rise of its energy is below T times a variate of its own: an exponential
one gives Metropolis's chance, and a logistic one Glauber's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, ZERO, KernelCall, Schedule
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import (
    LANES,
    Floats,
    align_stack,
    aligned,
    as_doubles,
    as_singles,
    fill,
    load,
    peek,
    prefetch,
    reinterpret,
    split,
    store,
    total,
    where,
)
from kmc.kernels.rates import Graph
from kmc.kernels.streams import POOL, Stream, log, refill, uniform

DRAWN_STEP = 2.0**-18  # so that float32 holds any sum below 64 exactly
_SIGN = -(2**63)
_CACHED_COUPLINGS = 2**17  # fewer stay near the core by themselves
_AHEAD = 3  # attempts between asking for a site's numbers and using them


class Attempts(NamedTuple):
    rate: float  # in the whole system
    schedule: Schedule
    metropolis: bool
    tie: float  # a smaller change of the energy is rounding, which matters at T = 0
    field_pace: float  # at which every spin's field grows in a ramp


class Replicas(NamedTuple):
    spins: NDArray[np.float32]  # [site × lane]: ±1
    fixed: NDArray[np.float64]  # [bond]: the couplings of them all; or else
    drawn: NDArray[np.float32]  # [bond × lane]: multiples of DRAWN_STEP
    # [site, axis, 4], for the drawn ones: where a coupling starts, and the spin at its other end;
    # then the same for one more bond.
    places: NDArray[np.uint32]
    used: int  # the lanes that count
    fields: NDArray[np.float64]  # [site]; empty if all are 0


class _Scratch(NamedTuple):
    lanes: NDArray[np.int64]  # 0, 1, 2, ...
    sites: NDArray[np.int64]
    waits: NDArray[np.float64]  # of the clock
    energies: NDArray[np.float64]


def attempt_in_lanes(graph: Graph, attempts: Attempts, replicas: Replicas, call: KernelCall) -> int:
    """Carry the replicas through one call in place, and record their mean energy. Returns their
    flips, or STOPPED."""
    scratch = _Scratch(
        np.arange(LANES), aligned(POOL, np.int64), aligned(POOL, float), np.empty(LANES)
    )
    return _attempt(graph, attempts, replicas, call, scratch)


@inline
def _pull(replicas: Replicas, site: Any, axis: int) -> Any:
    """Σ J_ij σ_j over two bonds: a lattice has so many for each axis."""
    spins, drawn, places = replicas.spins, replicas.drawn, replicas.places[site, axis]
    forward = load(drawn, places[0]) * load(spins, places[1])
    return forward + load(drawn, places[2]) * load(spins, places[3])


@inline
def _rise(graph: Graph, replicas: Replicas, site: Any, tie: float) -> Floats:
    """What a flip would add to the energy: 2 σ_i (h_i + Σ J_ij σ_j)."""
    own = load(replicas.spins, np.int64(site) * LANES)
    axes = replicas.places.shape[1]
    if axes:
        exact_field = _pull(replicas, site, 0)
        if axes > 1:
            exact_field += _pull(replicas, site, 1)
        if axes > 2:
            exact_field += _pull(replicas, site, 2)
        if len(replicas.fields):
            return (as_doubles(exact_field) + replicas.fields[site]) * as_doubles(own + own)
        return as_doubles(exact_field * (own + own))
    field = fill(replicas.fields[site] if len(replicas.fields) else 0.0)
    for link in range(graph.first[site], graph.first[site + np.uint64(1)]):
        felt = as_doubles(load(replicas.spins, np.int64(graph.target[link]) * LANES))
        field += felt * replicas.fixed[graph.bond[link]]
    rise = field * as_doubles(own + own)
    return where(reinterpret(reinterpret(rise) & ~_SIGN) > tie, rise, 0.0)


@inline
def _fetch(replicas: Replicas, site: Any) -> None:
    for axis in range(replicas.places.shape[1]):
        prefetch(replicas.drawn, replicas.places[site, axis, 0])
        prefetch(replicas.drawn, replicas.places[site, axis, 2])


@inline
def _draw_attempts(size: int, stream: Stream, scratch: _Scratch) -> None:
    refill(stream)
    for start in range(0, POOL, LANES):
        store(scratch.waits, start, load(stream.waits, start))
        store(scratch.sites, start, split(uniform(stream) * size)[0])


@inline
def _draw_variates(metropolis: bool, stream: Stream) -> None:
    """Into the stream's pool of waits."""
    if metropolis:
        refill(stream)
        return
    for start in range(0, POOL, LANES):
        variate = uniform(stream)
        store(stream.waits, start, variate / (1.0 - variate))
    for start in range(0, POOL, LANES):
        store(stream.waits, start, log(load(stream.waits, start)))


@inline
def _mean(energies: Floats, count: int, scratch: _Scratch) -> float:
    store(scratch.energies, 0, energies)
    whole = 0.0
    for lane in range(count):
        whole += scratch.energies[lane]
    return whole / count


@kernel
def _attempt(
    graph: Graph, attempts: Attempts, replicas: Replicas, call: KernelCall, scratch: _Scratch
) -> int:
    align_stack()
    size, schedule, stream = len(replicas.spins) // LANES, attempts.schedule, call.stream
    lanes = load(scratch.lanes, 0)
    energy, flips = fill(0.0), fill(0)
    for each in range(size):
        energy -= 0.25 * _rise(graph, replicas, np.uint64(each), 0.0)
    for each in range(len(replicas.fields)):  # that counted half of each bond, and of each field
        energy -= as_doubles(load(replicas.spins, each * LANES)) * (0.5 * replicas.fields[each])

    pace = (
        (schedule.end - schedule.start) / schedule.duration
        if schedule.start != schedule.end
        else 0.0
    )
    time, mark, made, mean_wait = 0.0, 0, 0, 1 / attempts.rate
    while time <= call.duration:
        if made > peek(call.limit):
            return STOPPED
        _draw_attempts(size, stream, scratch)
        made += POOL
        for slot in range(POOL):
            time += mean_wait * scratch.waits[slot]
            while call.marks[mark] < time:
                call.record[0, call.column + mark] = _mean(energy, replicas.used, scratch) / size
                mark += 1
            if time > call.duration:
                break
            first = (slot * LANES) & (POOL - 1)
            if not first:
                _draw_variates(attempts.metropolis, stream)
            allowed = load(stream.waits, first) * max(schedule.start + pace * time, ZERO)

            if len(replicas.drawn) > _CACHED_COUPLINGS:
                _fetch(replicas, np.uint64(scratch.sites[(slot + _AHEAD) & (POOL - 1)]))
            site = np.uint64(scratch.sites[slot])
            rise = _rise(graph, replicas, site, attempts.tie)
            own = load(replicas.spins, np.int64(site) * LANES)
            if attempts.field_pace != 0:
                rise += as_doubles(own + own) * (attempts.field_pace * time)
            flipped = rise < allowed
            store(
                replicas.spins, np.int64(site) * LANES, own * as_singles(where(flipped, -1.0, 1.0))
            )
            energy += where(flipped, rise, 0.0)
            flips += where(flipped, 1, 0)
    return total(where(lanes < replicas.used, flips, 0))  # type: ignore[no-any-return]
