"""A few whole trajectories, by the textbook algorithm.

This shares no stepping code with the kernels, so the tests also use it as their reference.
"""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from kmc.arrays import Array, Indices
from kmc.ensemble.blocks import Purpose, seed_sequence
from kmc.errors import InputError
from kmc.models.base import Model
from kmc.protocol import History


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


def _follow(
    model: Stepwise, history: History, start: Any, source: np.random.Generator, max_events: int
) -> Trajectory:
    times: list[float] = []
    moves, energies = [], [model.energy_of(start)]
    state, stage_start = start, 0.0
    for stage in history.stages:
        clock = 0.0
        while True:
            options, rates = model.moves(state, stage.T)
            cumulative = rates.cumsum()
            total = cumulative[-1] if len(rates) else 0
            clock += source.exponential() / total if total else np.inf
            if clock >= stage.duration:
                break
            if len(times) == max_events:
                raise InputError(
                    f"a path has more than {max_events:,} events; shorten it or raise max_events"
                )
            move = int(options[cumulative.searchsorted(source.random() * total, "right")])
            state = model.after(state, move)
            times.append(stage_start + clock)
            moves.append(move)
            energies.append(model.energy_of(state))
        stage_start += stage.duration
    return Trajectory(
        start, energies[0], np.array(times), np.array(moves, np.int64), np.array(energies[1:])
    )
