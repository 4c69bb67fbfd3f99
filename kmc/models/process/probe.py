"""A short, seeded run of a process, jump by jump. It finds most mistakes before anything else is
simulated, and it measures what other models know from a formula."""

import dis
import math
from typing import NamedTuple

import numpy as np

from kmc.activity import doing, pulse
from kmc.arrays import Array
from kmc.errors import InputError
from kmc.history import LONGEST
from kmc.models.own.code import contents_of
from kmc.models.process.motion import Motion
from kmc.models.process.program import Program, exact_digest

_NUMBERS, _MOST_WALKERS = 2**14, 64  # in all the states together
# Single jumps are watched until there are so many, or until so many numbers have been measured.
_WATCHED, _MEASURED, _LEAST_WATCHED = 2**12, 2**27, 2**7
_SPELLS = 3  # of watching; between them the process moves on unwatched
_UNWATCHED = 4  # jumps for each number in the state
_COMPARED, _COMPARING_WORK = 4, 2**21  # walkers that plain Python follows after a spell, how long
_IN_A_CALL = 2**14  # jumps, since compiled code ignores Ctrl-C


class Probe(NamedTuple):
    mean_rate: float  # over time
    highest_rate: float
    steps: Array  # [quantity]: the largest change in one jump
    variances: Array  # [quantity]
    moves: bool  # whether any state changed


def probe(program: Program, T: float) -> Probe:
    source, motion, start = np.random.default_rng(0), Motion(program, T), program.start(T)
    size, names = start.example.size, program.quantities
    walkers = int(np.clip(_NUMBERS // size, 1, _MOST_WALKERS))
    states, words = start(source, walkers), source.bit_generator.random_raw(4).view(np.int64)
    first, rates = states.copy(), list[Array]()

    def look_and_jump(jumps: int) -> Array:
        """[walker, quantity], before those jumps."""
        pulse()
        record = np.empty((walkers, 1, len(names)))
        course = motion.course(LONGEST, np.array([0.0, np.inf]), names, most_jumps=jumps)
        rates.append(motion.carry(states, course, record, words)[1])
        return record[:, 0]

    watched = np.clip(_MEASURED // size, _LEAST_WATCHED, _WATCHED) // (_SPELLS * walkers) + 1
    spells, moves, members = [], False, exact_digest(contents_of(program.members(T)))
    with doing(f"Trying {program.name}"):
        for spell in range(_SPELLS):
            for done in range(0, _UNWATCHED * size if spell else 0, _IN_A_CALL):
                look_and_jump(min(_UNWATCHED * size - done, _IN_A_CALL))
            spells.append([look_and_jump(1) for _ in range(watched + 1)])
            moves |= not np.array_equal(states, first, equal_nan=True)
            # The compiler refuses most such changes, but not those by a method such as sort.
            before = states.copy()
            look_and_jump(0)
            is_kept = np.array_equal(states, before, equal_nan=True)
            if not is_kept or exact_digest(contents_of(program.members(T))) != members:
                raise InputError(
                    f"{program.name} changes an array in place that it may only read. Only jump "
                    "may change the state, and nothing may change a member of self; work on a copy"
                )
            compared, own_words = (states if spell else first).copy(), words[::-1].copy()
            for turn in range(math.ceil(_COMPARING_WORK / motion.comparison_work)):
                motion.compare_with_python(compared[turn % min(walkers, _COMPARED)], own_words)
    values, seen = np.array(spells), np.concatenate(rates)  # [spell, jump, walker, quantity]
    steps = np.abs(np.diff(values, axis=1)).max(axis=(0, 1, 2))
    # A quantity that no watched jump changed may yet change by all that it has, or by its size.
    for fallback in np.ptp(values, axis=(0, 1, 2)), np.abs(values).max(axis=(0, 1, 2)), 1.0:
        steps = np.where(steps > 0, steps, fallback)
    variances = np.maximum(values[-1].var(axis=(0, 1)), steps**2 * size / 64)
    mean_rate = 1 / np.mean(1 / seen[seen > 1 / LONGEST]) if (seen > 1 / LONGEST).any() else 0.0
    return Probe(float(mean_rate), float(seen.max()), steps, variances, moves)


def require_changes_in_place(program: Program, probes: list[Probe]) -> None:
    """Refuses a jump that moves nothing, and gives its new state only a name."""
    routine = program.reader.methods["jump"]
    name = routine.function.__code__.co_varnames[1]
    for step in (
        () if any(each.moves for each in probes) else dis.get_instructions(routine.function)
    ):
        stored = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if step.opname.startswith("STORE_FAST") and stored[0] == name:
            raise routine.refusal(
                f"makes a new {name}, and leaves the real one as it was",
                step.positions and step.positions.lineno,
                f"Change it in place, as in {name}[:] = ...",
            )
