"""Rejection-free flips of Ising spins with any couplings, by a binary tree of their rates.

An event walks down the tree to a site, and mends the sums above it and above its neighbours, so its
cost grows with the logarithm of the size. Sums are made afresh, and cannot drift.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.call import STOPPED, KernelCall, Schedule
from kmc.kernels.jit import inline, kernel
from kmc.kernels.rates import Graph, beta_at, flip_chance
from kmc.kernels.single_walker import (
    BEFORE_THE_FIRST,
    NO_LOG,
    Log,
    fills,
    next_turn,
    record_until,
    uniform_pool,
)
from kmc.kernels.streams import POOL

Reals = NDArray[np.float64]


class FlipRates(NamedTuple):
    alpha: float
    schedule: Schedule
    beta_up: float  # where a flip uphill is fastest
    beta_down: float
    metropolis: bool
    tie: float  # a smaller change of the energy is rounding, which matters at T = 0
    field_change: float = 0.0  # of every spin's field through the call, at a steady pace


def flip_by_tree(
    graph: Graph,
    rule: FlipRates,
    couplings: Reals,
    external: Reals,
    states: Reals,
    call: KernelCall,
    log: Log = NO_LOG,
) -> int:
    """Carry states[walker] through one call in place, and return the flips, or STOPPED.

    A state is the spins as 0 or 1, followed by its own `couplings` if it has any. Each site
    feels its `external` field.
    """
    size = len(graph.first) - 1
    tree = np.zeros(2 << (size - 1).bit_length())  # node i sums 2i and 2i + 1
    uniforms = uniform_pool(1 + (rule.schedule.ramps or rule.field_change != 0))
    return _flip(
        graph, rule, couplings, external, states, call, log, np.empty(size), tree, uniforms
    )


@inline
def _beyond_a_tie(rule: FlipRates, rise: float) -> float:
    return rise if abs(rise) > rule.tie else 0.0


@inline
def _rate_at(rule: FlipRates, spin: float, field: float, time: float) -> float:
    """The spin's flip rate at that time of a ramp."""
    now = field + rule.field_change * (time / rule.schedule.duration)
    exponent = _beyond_a_tie(rule, (4 * spin - 2) * now) * beta_at(rule.schedule, time)
    return rule.alpha * flip_chance(rule.metropolis, exponent)  # type: ignore[no-any-return]


@inline
def _rate(rule: FlipRates, spin: float, field: float) -> float:
    """The spin's flip rate, or in a ramp a bound on it."""
    sign = 4 * spin - 2
    rise = _beyond_a_tie(rule, sign * field + min(sign * rule.field_change, 0.0))
    beta = rule.beta_up if rise > 0 else rule.beta_down
    return rule.alpha * flip_chance(rule.metropolis, beta * rise)  # type: ignore[no-any-return]


@inline
def _plant(
    graph: Graph,
    rule: FlipRates,
    spins: Reals,
    couplings: Reals,
    external: Reals,
    fields: Reals,
    tree: Reals,
) -> float:
    """Fill the fields and the tree, and return the energy."""
    leaves, energy = len(tree) // 2, 0.0
    for site in range(len(fields)):
        field = external[site]
        for link in range(graph.first[site], graph.first[site + 1]):
            field += couplings[graph.bond[link]] * (2 * spins[graph.target[link]] - 1)
        fields[site], tree[leaves + site] = field, _rate(rule, spins[site], field)
        energy -= (spins[site] - 0.5) * (field + external[site])
    for node in range(leaves - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    return energy


@inline
def _set(tree: Reals, site: int, rate: float) -> None:
    node = np.uint64(len(tree) // 2 + site)
    tree[node] = rate
    while node > 1:
        rate += tree[node ^ np.uint64(1)]
        node >>= np.uint64(1)
        tree[node] = rate


@inline
def _pick(tree: Reals, choice: float) -> int:
    node = 1
    while node < len(tree) // 2:
        left = tree[np.uint64(2 * node)]
        right = (choice >= left) & (tree[np.uint64(2 * node + 1)] > 0)  # whatever the rounding
        choice -= left * right
        node = 2 * node + right
    return node - len(tree) // 2


@kernel
def _flip(
    graph: Graph,
    rule: FlipRates,
    fixed: Reals,
    external: Reals,
    states: Reals,
    call: KernelCall,
    log: Log,
    fields: Reals,
    tree: Reals,
    uniforms: Reals,
) -> int:
    size, events, turn = len(fields), 0, BEFORE_THE_FIRST
    for walker in range(len(states)):
        spins = states[walker]
        couplings = spins[size:] if len(spins) > size else fixed
        energy = _plant(graph, rule, spins, couplings, external, fields, tree)
        time, mark = 0.0, 0
        while True:
            turn = next_turn(call, uniforms, turn, events)
            if turn == STOPPED:
                return STOPPED
            time += call.stream.waits[turn] / tree[1]
            choice = uniforms[turn] * tree[1]
            mark = record_until(call, walker, mark, time, energy / size)
            if time > call.duration:
                break

            site = _pick(tree, choice)
            if rule.schedule.start != rule.schedule.end or rule.field_change != 0:
                now = _rate_at(rule, spins[site], fields[site], time)
                if uniforms[POOL + turn] * tree[len(tree) // 2 + site] >= now:
                    continue
            step = 2 - 4 * spins[site]  # of σ
            energy -= step * fields[site]
            spins[site] = 1 - spins[site]
            _set(tree, site, _rate(rule, spins[site], fields[site]))
            for link in range(graph.first[site], graph.first[site + 1]):
                other = graph.target[link]
                fields[other] += step * couplings[graph.bond[link]]
                _set(tree, other, _rate(rule, spins[other], fields[other]))
            events += 1
            if fills(log, events, time, site, energy / size):
                break
    return events
