"""Gillespie's method with energies that are drawn from a density, in holds and ramps."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kmc.kernels.graph import refill_pools, uniform_pool
from kmc.kernels.jit import inline, kernel
from kmc.kernels.lanes import peek
from kmc.kernels.leg import STOPPED, Leg
from kmc.kernels.streams import POOL
from kmc.kernels.thinning import is_kept, propose
from kmc.protocol import Course

Reals = NDArray[np.float64]

UNIFORM, GAUSSIAN, EXPONENTIAL, LISTED = range(4)
LEVEL, BARRIER, GAP = range(3)  # the columns of a two-level system's state


class Shape(NamedTuple):
    """A value is offset + scale × a standard variate, or else one of a list."""

    kind: int
    offset: float = 0.0
    scale: float = 1.0
    values: Reals = np.empty(0)
    cumulative: Reals = np.empty(0)


@inline
def _draw(shape: Shape, first: float, second: float) -> float:
    """From two uniform numbers."""
    if shape.kind == LISTED:
        index = 0
        while index < len(shape.values) - 1 and shape.cumulative[index] < first:
            index += 1
        return float(shape.values[index])
    standard = first if shape.kind == UNIFORM else -math.log(first)
    if shape.kind == GAUSSIAN:
        standard = math.sqrt(2 * standard) * math.cos(2 * math.pi * second)
    return shape.offset + shape.scale * standard


def hop(shape: Shape, alpha: float, course: Course, energies: Reals, leg: Leg) -> int:
    """Carry walkers among traps through one leg in place, and return the jumps, or STOPPED."""
    return _hop(shape, alpha, course, energies, leg, uniform_pool(3))


@kernel
def _hop(
    shape: Shape, alpha: float, course: Course, energies: Reals, leg: Leg, uniforms: Reals
) -> int:
    events, used = 0, POOL
    for walker in range(len(energies)):
        energy, time, mark = energies[walker], 0.0, 0
        while True:
            if used == POOL:
                if events > peek(leg.limit):
                    return STOPPED
                refill_pools(leg.stream, uniforms)
                used = 0
            slot, used = used, used + 1
            time, bound = propose(course, alpha, -energy, time, leg.stream.waits[slot])
            while leg.marks[mark] < time:
                leg.record[walker, leg.column + mark] = energy
                mark += 1
            if time > leg.duration:
                break
            if is_kept(course, -energy, time, bound, uniforms[slot]):
                energy = _draw(shape, uniforms[POOL + slot], uniforms[2 * POOL + slot])
                events += 1
        energies[walker] = energy
    return events


def flip(shape: Shape, redraw: float, alpha: float, course: Course, states: Reals, leg: Leg) -> int:
    """The same for two-level systems. A barrier is drawn afresh at the rate `redraw`, and a draw
    below 0 is void."""
    return _flip(shape, redraw, alpha, course, states, leg, uniform_pool(3))


@kernel
def _flip(
    shape: Shape,
    redraw: float,
    alpha: float,
    course: Course,
    states: Reals,
    leg: Leg,
    uniforms: Reals,
) -> int:
    events, used = 0, POOL
    for walker in range(len(states)):
        level, barrier, gap = states[walker, LEVEL], states[walker, BARRIER], states[walker, GAP]
        time, mark, switch = 0.0, 0, -1.0
        while True:
            if used == POOL:
                if events > peek(leg.limit):
                    return STOPPED
                refill_pools(leg.stream, uniforms)
                used = 0
            slot, used = used, used + 1
            if switch <= time:
                switch = time + leg.stream.waits[slot] / redraw
                continue
            rise = barrier + gap * (1 - level)
            time, bound = propose(course, alpha, rise, time, leg.stream.waits[slot])
            time = min(time, switch)
            while leg.marks[mark] < time:
                leg.record[walker, leg.column + mark] = gap * level
                mark += 1
            if time > leg.duration:
                break
            if time == switch:
                drawn = _draw(shape, uniforms[POOL + slot], uniforms[2 * POOL + slot])
                if drawn >= 0 and drawn != barrier:
                    barrier = drawn
                    events += 1
            elif is_kept(course, rise, time, bound, uniforms[slot]):
                level = 1 - level
                events += 1
        states[walker, LEVEL], states[walker, BARRIER] = level, barrier
    return events
