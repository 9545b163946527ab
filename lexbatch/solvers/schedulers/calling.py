"""Call a user's traffic, policy or metric with what it asks for, and say where it went wrong."""

import inspect
import traceback
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from lexbatch.errors import InputError, RunError
from lexbatch.solvers.schedulers.parameters import innermost, required_by


class PartError(RunError):
    """A user's traffic, policy or metric raised, or gave what cannot be used."""


def raised(error: BaseException) -> str:
    """The error, with the last line that it passed through in the file of the function that its catcher called."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    inside = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({inside[-1].filename}, line {inside[-1].lineno})" if inside else ""
    return f"raised {type(error).__name__}: {error}{place}"


class Code:
    """A user's function in one role. Its `title`, such as "Policy mine:bucket", begins every message."""

    def __init__(self, title: str, function: Callable[..., Any], offered: Collection[str]) -> None:
        self.title, self._function, self.asks = title, function, required_by(function)
        if unknown := [name for name in self.asks if name not in offered]:
            raise InputError(
                f"{title} cannot be given {', '.join(unknown)}{self._place()}. It may ask for {', '.join(offered)}. "
                "Give any other parameter a default, or put it in sweep.params and read it from point."
            )

    def __call__(self, given: Mapping[str, Any], counts: Mapping[str, Any] | None = None) -> Any:
        """`counts` are arrays of integers, of which it gets int64 copies."""
        arguments = {name: given[name] for name in self.asks if name in given}
        if counts:
            arguments |= {name: array.astype(np.int64) for name, array in counts.items() if name in self.asks}
        try:
            return self._function(**arguments)
        except MemoryError:  # The worker tries again with smaller batches.
            raise
        except (Exception, SystemExit) as error:
            raise PartError(f"{self.title} {raised(error)}.") from error

    def error(self, what: str, fix: str, generator: Any = None) -> PartError:
        return PartError(f"{self.title} {what}{self._place(generator)}. {fix}")

    def _place(self, generator: Any = None) -> str:
        """The line at which the generator waits, or else the function's first."""
        if frame := getattr(generator, "gi_frame", None):
            return f" ({frame.f_code.co_filename}, line {frame.f_lineno})"
        inner = inspect.unwrap(innermost(self._function))
        code = getattr(inner if inspect.isroutine(inner) else type(inner).__call__, "__code__", None)
        return f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""


def numbers(xp: Any, value: Any, shape: tuple[int, ...]) -> Any:
    """The value as an array of `xp`. Raises ValueError with what it is instead."""
    if not isinstance(value, xp.ndarray):
        try:
            array = np.asarray(value)
        except (ValueError, TypeError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"a {type(value).__name__}" if value is not None else "None")
        value = xp.asarray(array)
    if value.dtype.kind not in "biuf" or value.shape != shape:
        raise ValueError(f"{value.dtype} of shape {value.shape}")
    return value


def whole_numbers(xp: Any, value: Any, shape: tuple[int, ...], least: int, most: int) -> Any:
    """The same as int64, if they are whole numbers from `least` to `most`. It is uint32 if none is negative."""
    array = numbers(xp, value, shape)
    if not array.size:
        return array.astype(xp.uint32)
    if array.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            if not int((array == array.astype(xp.int64)).min()):
                raise ValueError("a fraction, a NaN or an infinity")
    low, high = int(array.min()), int(array.max())
    if low < least or high > most:
        raise ValueError(f"the number {low if low < least else high:,}")
    return array.astype(xp.int64 if low < 0 else xp.uint32)
