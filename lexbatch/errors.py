"""The two kinds of error that a user is meant to read. Commands print them without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and commands exit with status 2.

    Examples
    --------
    >>> import lexbatch
    >>> lexbatch.request_graph([7], wavelengths=4)
    Traceback (most recent call last):
    lexbatch.errors.InputError: Channel 0 is on wavelength 7, outside 0 to 3. Number the wavelengths from 0.
    """


class RunError(RuntimeError):
    """The input was sound, but the work could not be finished. Commands exit with status 1.

    Examples
    --------
    >>> import lexbatch, numpy as np
    >>> lexbatch.solve(np.ones((2, 2)), [0, 1], lambda graph, sessions: [0, 0])  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    lexbatch.errors.RunError: Solver ... gave an invalid matching: channels 0 and 1 both have output 0.
    """


@contextmanager
def keys_as_arguments() -> Iterator[None]:
    """For functions whose arguments are keys of a sweep: a refusal names them without their section."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error).replace("sweep.", "")) from None


def first_line(error: BaseException) -> str:
    """The start of a library's message, which may be a page long."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
