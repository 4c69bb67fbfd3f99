"""The one exception that users are meant to catch, and two kinds of it."""


class InputError(ValueError):
    """Bad input or a refused run. The message names the cause and the remedy."""


class NeverCrosses(InputError):
    """The Kovacs condition has no solution."""


class TooCostly(InputError):
    """A simulation would take too long, too much memory, or more digits than it has."""
