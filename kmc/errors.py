"""The one exception that users are meant to catch, and two kinds of it."""

from functools import cached_property


class InputError(ValueError):
    """Bad input or a refused run. The message names the cause and the remedy."""


class NeverCrosses(InputError):
    """The Kovacs condition has no solution."""


class TooCostly(InputError):
    """A simulation would take too long, too much memory, or more digits than it has."""

    @cached_property
    def cost(self) -> str:
        """The message without its remedies, where a subclass keeps those apart."""
        return str(self)
