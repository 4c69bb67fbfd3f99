"""The one exception that users are meant to catch."""


class InputError(ValueError):
    """Bad input or a refused run. The message names the cause and the remedy."""
