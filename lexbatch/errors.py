"""The two kinds of error that a user is meant to read. Commands print them without a traceback."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; commands exit with status 2."""


class RunError(RuntimeError):
    """Sound input, but the work could not be finished. Commands exit with status 1."""
