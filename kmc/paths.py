"""A few whole trajectories, by the textbook algorithm.

This shares no stepping code with the kernels, so the tests also use it as their reference.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kmc.arrays import Array, Indices
from kmc.ensemble.blocks import Purpose, seed_sequence
from kmc.errors import InputError
from kmc.models.base import Model
from kmc.protocol import Course, History

_WINDOWS = 8  # in a ramp


@runtime_checkable
class Stepwise(Protocol):
    """What a model offers in order to be followed one event at a time."""

    def moves(self, configuration: Any, T: float) -> tuple[Indices, Array]:
        """The moves that are open to one configuration, and their rates."""

    def after(self, configuration: Any, move: int) -> Any:
        """The configuration that a move leads to."""

    def energy_of(self, configuration: Any) -> float: ...


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A list of events. A move is the state entered, or on a ring the site flipped."""

    start: Any  # the first state, or the first spins
    start_energy: float
    times: Array
    moves: Indices
    energies: Array  # after each event


def sample_paths(
    model: Model,
    history: History,
    *,
    count: int = 1,
    seed: int | None = None,
    max_events: int = 1_000_000,
) -> list[Trajectory]:
    """Simulate `count` trajectories and keep every event, up to `max_events` in each."""
    if count < 1 or (seed is not None and seed < 0):
        raise InputError("count must be at least 1, and seed at least 0")
    source = np.random.default_rng(None if seed is None else seed_sequence(seed, Purpose.PATHS, 0))
    starts = model.starts_of(history)(source, count)
    if not isinstance(model, Stepwise):
        raise InputError(f"a {model.kind} model does not list its moves, so it has no plain paths")
    return [_follow(model, history, start, source, max_events) for start in starts]


def _bounds(model: Stepwise, state: Any, window: Course) -> tuple[Indices, Array]:
    """The moves that are open anywhere in the window, and rates that they do not exceed there."""
    if not window.ramps:
        return model.moves(state, window.end)
    looks = [model.moves(state, T) for T in window.T(np.linspace(0, window.duration, 3))]
    moves, rates = map(np.concatenate, zip(*looks, strict=True))
    options, which = np.unique(moves, return_inverse=True)
    return options, np.asarray(np.bincount(which, rates, len(options)), float)


def _events(
    model: Stepwise, window: Course, state: Any, source: np.random.Generator
) -> Iterator[tuple[float, int, Any]]:
    """Each one's time, its move and the state after it. In a ramp, they are thinned."""
    clock = 0.0
    while True:
        options, bounds = _bounds(model, state, window)
        cumulative = bounds.cumsum()
        total = cumulative[-1] if len(bounds) else 0
        clock += source.exponential() / total if total else np.inf
        if clock >= window.duration:
            return
        chosen = cumulative.searchsorted(source.random() * total, "right")
        move = int(options[chosen])
        if window.ramps:
            moves, rates = model.moves(state, window.T(clock))
            if (rate := rates[moves == move].sum()) > bounds[chosen]:
                raise InputError("a rate has a sharp peak within a ramp; cut the ramp into several")
            if source.random() * bounds[chosen] >= rate:
                continue
        state = model.after(state, move)
        yield clock, move, state


def _windows(history: History) -> Iterator[Course]:
    for course in history.courses:
        edges = np.linspace(0, course.duration, _WINDOWS + 1 if course.ramps else 2)
        yield from starmap(course.part, pairwise(edges))


def _follow(
    model: Stepwise, history: History, start: Any, source: np.random.Generator, max_events: int
) -> Trajectory:
    times: list[float] = []
    moves, energies = [], [model.energy_of(start)]
    state, begun = start, 0.0
    for window in _windows(history):
        for clock, move, state in _events(model, window, state, source):  # noqa: B020
            if len(times) == max_events:
                raise InputError(
                    f"a path has more than {max_events:,} events; shorten it or raise max_events"
                )
            times.append(begun + clock)
            moves.append(move)
            energies.append(model.energy_of(state))
        begun += window.duration
    return Trajectory(
        start, energies[0], np.array(times), np.array(moves, np.int64), np.array(energies[1:])
    )
