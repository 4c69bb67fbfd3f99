"""The one exception that users are meant to catch, and a kind of it."""


class InputError(ValueError):
    """Bad input or a refused run. The message names the cause and the remedy."""


class NeverCrosses(InputError):
    """The Kovacs condition has no solution."""
