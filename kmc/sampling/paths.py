"""A few whole trajectories, with every event.

Lattices are followed by their rejection-free kernel. All else takes the textbook algorithm, which
shares no stepping code with the kernels, so that the tests also use it as their reference.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, pairwise, starmap
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from kmc.arrays import Array, Indices
from kmc.core.fields import as_it_stands
from kmc.core.history import History
from kmc.core.kernel import Dynamics
from kmc.core.model import Model
from kmc.errors import InputError
from kmc.kernels.call import KernelCall, Schedule
from kmc.kernels.single_walker import Log
from kmc.kernels.streams import new_stream
from kmc.sampling.blocks import Purpose, event_limit, seed_sequence
from kmc.sampling.estimator import Task
from kmc.sampling.route import Substage, cut_at_marks, expected_events, route

_WINDOWS = 8  # in each smooth stretch of a ramp
_BATCH, _KERNEL_BATCH = 2**10, 2**16  # events, between two looks at max_events


@runtime_checkable
class Stepwise(Protocol):
    """What a model offers in order to be followed one event at a time."""

    def moves(self, configuration: Any, T: float) -> tuple[Indices, Array]:
        """The moves that are open to one configuration, and their rates."""

    def after(self, configuration: Any, move: int) -> Any:
        """The configuration that a move leads to."""

    def energy_of(self, configuration: Any) -> float: ...


@runtime_checkable
class Drawing(Stepwise, Protocol):
    """A stepwise model with a density, from which a move may draw what it leads to."""

    def landing(self, configuration: Any, move: int, source: np.random.Generator) -> Any:
        """The configuration after a move, with whatever is drawn in it."""

    def spelt_out(self, configurations: Array) -> Array:
        """Some of them, as a user reads them."""


@runtime_checkable
class Logged(Protocol):
    """A lattice, whose own kernel can log its events."""

    def logging_kernel(self, schedule: Schedule) -> Dynamics | None: ...


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A list of events. A move is the state entered, or on a lattice the first site changed. With a
    density it is 0 for a jump, and 1 for a redraw of the barrier."""

    start: Any  # the first state, or the first spins
    start_energy: float
    times: Array
    moves: Indices
    energies: Array  # after each event
    # For a rule: rows of (event, site, the index of its new value), as a move may change several.
    changes: Indices | None = None
    # With a density or defects, after each event: (level, barrier, gap), or the trap's energy.
    states: Array | None = None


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
    model = as_it_stands(model)
    starts = model.equilibrium_part.starts_of(history)(source, count)
    if isinstance(model, Logged) and not isinstance(model, Stepwise):
        model.validate_at([])  # only its kernel can follow it
    elif not isinstance(model, Stepwise):
        raise InputError(f"a {model.kind} model does not list its moves, so it has no plain paths")
    return [_follow(model, history, start, source, max_events) for start in starts]


def _bounds(model: Stepwise, state: Any, window: Schedule) -> tuple[Indices, Array]:
    """The moves that are open anywhere in the window, and rates that they do not exceed there."""
    if not window.ramps:
        return model.moves(state, window.end)
    looks = [model.moves(state, T) for T in window.at(np.linspace(0, window.duration, 3))]
    moves, rates = map(np.concatenate, zip(*looks, strict=True))
    options, which = np.unique(moves, return_inverse=True)
    return options, np.asarray(np.bincount(which, rates, len(options)), float)


def _events(
    model: Stepwise, window: Schedule, state: Any, source: np.random.Generator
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
            moves, rates = model.moves(state, window.at(clock))
            if (rate := rates[moves == move].sum()) > bounds[chosen]:
                raise InputError("a rate has a sharp peak within a ramp; cut the ramp into several")
            if source.random() * bounds[chosen] >= rate:
                continue
        state = model.after(state, move)
        state = model.landing(state, move, source) if isinstance(model, Drawing) else state
        yield clock, move, state


def _windows(model: Model, history: History) -> Iterator[Schedule]:
    for schedule in history.schedules:
        stretches = model.kernel_part.stretches(schedule) if schedule.ramps else [(0.0, 1.0)]
        for span in stretches:
            edges = schedule.duration * np.linspace(*span, _WINDOWS + 1 if schedule.ramps else 2)
            yield from starmap(schedule.part, pairwise(edges))


class _Events(NamedTuple):
    times: Array
    moves: Indices
    energies: Array
    states: tuple[Any, ...] = ()  # only of a model that draws them


def _step_by_step(
    model: Stepwise, window: Schedule, state: Any, source: np.random.Generator
) -> tuple[_Events, Any]:
    """Simulate up to a batch of events, and return them with the state after them."""
    times, moves, energies, states = [], [], [], []
    for time, move, state in islice(_events(model, window, state, source), _BATCH):  # noqa: B020
        times.append(time)
        moves.append(move)
        energies.append(model.energy_of(state))
        states.append(state)
    kept = tuple(states) if isinstance(model, Drawing) else ()
    return _Events(np.array(times), np.array(moves, np.int64), np.array(energies), kept), state


def _by_kernel(
    kernel: Any, duration: float, state: Any, length: int, source: np.random.Generator
) -> tuple[_Events, Any]:
    states, log = state[None].copy(), Log.of(length)
    unmarked = np.array([np.inf]), np.empty((1, 0))
    count = kernel(
        states, KernelCall(duration, *unmarked, 0, new_stream(source), event_limit()), log
    )
    return _Events(
        np.array(log.times[:count]), np.array(log.sites[:count]), np.array(log.energies[:count])
    ), states[0]


def _batches(
    model: Any, history: History, state: Any, source: np.random.Generator
) -> Iterator[_Events]:
    """Waits have no memory, so each batch can begin afresh at the last event of the one before."""
    begun, is_logged = 0.0, isinstance(model, Logged)
    for window in _windows(model, history):
        done = 0.0
        while done < window.duration:
            rest = window.part(done, window.duration)
            if kernel := is_logged and model.logging_kernel(rest):
                # A huge term would leave its rounding in the kernel's running sum of the energy.
                recounts = model.kernel_part.scales_of_terms.are_far_apart
                length = 1 if recounts else max(_KERNEL_BATCH, model.sites)
                events, state = _by_kernel(kernel, rest.duration, state, length, source)
                if recounts:
                    events.energies[:] = model.energy_of(state)
            else:
                length = _BATCH
                events, state = _step_by_step(model, rest, state, source)
            yield events._replace(times=begun + done + events.times)
            done += events.times[-1] if len(events.times) == length else math.inf
        begun += window.duration


def _follow(
    model: Any, history: History, start: Any, source: np.random.Generator, max_events: int
) -> Trajectory:
    batches, count = [_Events(np.empty(0), np.empty(0, np.int64), np.empty(0))], 0
    for batch in _batches(model, history, start, source):
        if count + len(batch.times) > max_events:
            end = sum(stage.duration for stage in history.stages)
            raise InputError(
                f"a path has more than {max_events:,} events, which it reached at t = "
                f"{batch.times[max_events - count]:.3g} of {end:.3g}; shorten it or raise "
                "max_events"
            )
        batches.append(batch)
        count += len(batch.times)
    times, moves, energies = map(np.concatenate, list(zip(*batches, strict=True))[:3])
    if isinstance(model, Drawing):
        states = model.spelt_out(np.array([start, *(each for b in batches for each in b.states)]))
        return Trajectory(
            states[0], model.energy_of(start), times, moves, energies, None, states[1:]
        )
    is_logged = isinstance(model, Logged)
    changes = model.kernel_part.changes_in(moves) if is_logged else None
    moves = moves if changes is None else moves % model.sites
    return Trajectory(start, model.energy_of(start), times, moves, energies, changes)


_EVENTS_IN_A_CALL = 2**22  # a fraction of a second


def _in_short_parts(task: Task, substage: Substage) -> Iterator[Substage]:
    """One at a time, since a late snapshot may need more than memory holds."""
    count = max(math.ceil(expected_events(task, [substage]) / _EVENTS_IN_A_CALL), 1)
    for number in range(count):
        begun, end = (substage.duration * (each / count) for each in (number, number + 1))
        yield substage._replace(stage=substage.stage.part(begun, end), duration=end - begun)


def snapshots(task: Task, seed: int, goes_on: Callable[[], bool]) -> NDArray[np.uint8]:
    """[mark, site]: the index of each site's value, for as long as `goes_on` says so."""
    source = np.random.default_rng(seed_sequence(seed, Purpose.SNAPSHOTS, 0))
    stream = new_stream(source)
    state = task.opening.starts(source, 1)
    found: list[NDArray[np.uint8]] = []
    unmarked = np.array([np.inf]), np.empty((1, 0))
    for substage in (part for whole in route(task) for part in cut_at_marks(whole)):
        if len(found) == task.points:
            break
        for part in _in_short_parts(task, substage):
            if not goes_on():
                return np.array(found)
            carry = part.stage.dynamics()
            carry(state, KernelCall(part.duration, *unmarked, 0, stream, event_limit()))
        if len(substage.marks) > 1:
            found.append(state[0, : task.model.sites].astype(np.uint8))
    return np.array(found)
