"""A model's own start, which its `initial` method gives."""

import reprlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from kmc.errors import InputError
from kmc.history import INITIAL
from kmc.models.own.code import file_of, last_line_in, place_of

_CALL_WORK, _NUMBER_WORK = 5000.0, 10.0
_TRIES = 4  # seeds, with each of which `initial` is called twice


def require_initial(start: str | None) -> None:
    """Refuses a history's `start` unless it names the model's own."""
    if start is None:
        raise InputError(
            "this model's stationary state cannot be drawn directly; begin with "
            f'start = "{INITIAL}", and a first stage in which it settles'
        )
    if start.strip().lower() != INITIAL:
        raise InputError(f'protocol.start = {start!r} is unknown; this model has only "{INITIAL}"')


def _given(configuration: NDArray[Any], rng: Any) -> NDArray[Any]:
    return configuration


class OwnStart:
    """Draws configurations. `understand` turns what `initial` returns into one, or raises a
    ValueError whose text says what it should return. `check` may raise one for a batch of them."""

    def __init__(
        self,
        initial: Callable[[Any], Any],
        understand: Callable[[Any], NDArray[Any]],
        check: Callable[[NDArray[Any]], None] | None = None,
    ) -> None:
        self._initial, self._understand, self._check = initial, understand, check

    @classmethod
    def always(cls, configuration: NDArray[Any]) -> Self:
        return cls(partial(_given, configuration), np.asarray)

    def _refusal(self, deed: str, remedy: str, line: int | None = None) -> InputError:
        name = getattr(self._initial, "__qualname__", INITIAL)
        return InputError(f"{name} {deed} ({place_of(self._initial, line)}). {remedy}")

    def _one(self, source: np.random.Generator) -> NDArray[Any]:
        try:
            given = self._initial(source)
        except (Exception, SystemExit) as error:
            line = last_line_in(file_of(self._initial), error)
            raise self._refusal(f"raises {error!r}", "Mend that line", line) from error
        try:
            return self._understand(given)
        except ValueError as remedy:
            shown = f"an array of shape {given.shape}" if isinstance(given, np.ndarray) else None
            raise self._refusal(f"returns {shown or reprlib.repr(given)}", str(remedy)) from None

    def _checked(self, states: NDArray[Any]) -> NDArray[Any]:
        try:
            if self._check:
                self._check(states)
        except ValueError as remedy:
            raise self._refusal("returns a forbidden configuration", str(remedy)) from None
        return states

    @cached_property
    def _tried(self) -> tuple[NDArray[Any], bool]:
        """The configuration of the first seed, and whether any random number was drawn."""
        found, draws = [], False
        for seed in range(_TRIES):
            source = np.random.default_rng(seed)
            unused, first = source.bit_generator.state, self._one(source).copy()
            draws |= source.bit_generator.state != unused
            draws |= bool(getattr(source.bit_generator.seed_seq, "n_children_spawned", 0))
            if not np.array_equal(first, self._one(np.random.default_rng(seed)), equal_nan=True):
                raise self._refusal(
                    "gives different states for the same rng",
                    "Take every random number from that rng, so that a seed repeats the run",
                )
            found.append(first)
        return self._checked(found[0][None])[0], draws

    @property
    def example(self) -> NDArray[Any]:
        """One configuration, always the same."""
        return self._tried[0]

    @property
    def is_random(self) -> bool:
        return self._tried[1]

    @property
    def work(self) -> float:
        """Of one draw, in events of the two-level system."""
        return _CALL_WORK + _NUMBER_WORK * self.example.size if self.is_random else 0.0

    def __call__(self, source: np.random.Generator, count: int) -> NDArray[Any]:
        example = self.example
        states = np.repeat(example[None], count, axis=0)
        for number in range(count if self.is_random else 0):
            state = self._one(source)
            if state.shape != example.shape or state.dtype != example.dtype:
                raise self._refusal(
                    f"returns {example.dtype} of shape {example.shape}, and then {state.dtype} of "
                    f"shape {state.shape}",
                    "Keep to one shape and type, and mark unused places with a value such as -1",
                )
            states[number] = state
        return self._checked(states) if self.is_random else states
