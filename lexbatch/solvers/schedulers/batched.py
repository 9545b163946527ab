"""Run a scheduler that is written for Numba over a whole batch, inside one compiled loop."""

import dis
import linecache
import os
import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from types import CodeType
from typing import Any, NamedTuple

import numba
import numpy as np

from lexbatch.compiled import WITHOUT_ALLOCATOR, Index
from lexbatch.errors import InputError
from lexbatch.graph import Batch, Context, Rows
from lexbatch.solvers.contract import SchedulerError
from lexbatch.solvers.per_instance import no_such_output, wrong_shape
from lexbatch.solvers.schedulers.fingerprint import Fingerprint
from lexbatch.solvers.schedulers.generators import open_generator, restart, seed_words
from lexbatch.solvers.schedulers.interpreted import answers
from lexbatch.solvers.schedulers.parameters import Scheduler, innermost
from lexbatch.solvers.schedulers.recompiling import recompile_helpers

_DONE, _NO_SUCH_OUTPUT = -1, -2  # Otherwise the loop returns the length of an answer that has the wrong one.
_NO_CHANNELS = np.empty(0, Index)
_NO_INSTANCES = Batch(np.zeros(1, Index), Rows(*[_NO_CHANNELS] * 3), _NO_CHANNELS, 1, 1, wavelength=_NO_CHANNELS)
_restart = numba.njit(restart)


class Loop(NamedTuple):
    run: Callable[..., int]
    answer_type: Any  # the type of the integers that the scheduler returns


@numba.njit(**WITHOUT_ALLOCATOR)
def _copy(arrays: tuple[np.ndarray, ...], copies: np.ndarray, first: int, last: int) -> None:
    """One instance's part of each array. Copies of the whole batch would not stay in the processor's cache."""
    for row in range(len(arrays)):
        part, copy = arrays[row][first:last], copies[row]
        for channel in range(len(part)):
            copy[channel] = part[channel]


def run_batched(scheduler: Scheduler, loop: Loop, batch: Batch) -> np.ndarray:
    matches, progress = np.empty(len(batch.session), Index), np.zeros(1, np.int64)
    arguments = _loop_arguments(scheduler, batch, matches, progress)
    try:
        outcome = loop.run(*arguments)
    except Exception as error:
        raise _error_with_line(scheduler, batch, int(progress[0]), error) from error
    position = int(progress[0])
    if outcome == _NO_SUCH_OUTPUT:
        raise no_such_output(batch.outputs, position)
    if outcome != _DONE:
        raise wrong_shape(loop.answer_type, (outcome,), int(np.diff(batch.offsets)[position]), position)
    return matches


def _loop_arguments(scheduler: Scheduler, batch: Batch, matches: np.ndarray, progress: np.ndarray) -> tuple[Any, ...]:
    """The generator is an argument by itself, since Numba is slow to find the type of a tuple that holds one."""
    arrays = tuple(np.ascontiguousarray(array, Index) for array in scheduler.per_channel(batch).values())
    copies = np.empty((len(arrays), np.diff(batch.offsets).max(initial=0)), np.int64)
    shared, rng, seeding = tuple(scheduler.shared(batch).values()), None, None
    if "rng" in scheduler.asks:
        opened = open_generator()
        rng, seeding = opened.generator, (opened.memory, seed_words(batch.seed), int(batch.first_instance))
    return (
        copies,
        shared,
        rng,
        tuple(scheduler.per_instance(batch).values()),
        arrays or None,
        seeding,
        batch.offsets.astype(np.int64),
        int(batch.outputs),
        matches,
        progress,
    )


def compiled_loop(scheduler: Scheduler, point: Any = None) -> Loop:
    """Numba fixes the values of the variables that a function reads, so other values need another loop.

    The loop serves every point whose keys have the types of this one's.
    """
    fingerprint = Fingerprint(scheduler.function)
    recompile_helpers(scheduler, fingerprint)
    point = point and point._make(each if isinstance(each, tuple) else type(each)() for each in point)
    return _compile(scheduler, fingerprint.digest, point, numba.typeof(point))


@lru_cache(maxsize=32)
def _compile(scheduler: Scheduler, digest: str, point: Any, point_type: Any) -> Loop:
    """The point has only zeros and empty texts. Since 0 equals 0.0, the cache also goes by its type."""
    example = replace(_NO_INSTANCES, context=Context(point, 0, {}))
    call = _caller(scheduler, example)

    @numba.njit(nogil=True)
    def loop(
        copies: Any,
        shared: Any,
        rng: Any,
        per_instance: Any,
        arrays: Any,
        seeding: Any,
        offsets: Any,
        outputs: int,
        matches: Any,
        progress: Any,
    ) -> int:
        for position in range(len(offsets) - 1):
            progress[0], first, last = position, offsets[position], offsets[position + 1]
            if arrays is not None:
                _copy(arrays, copies, first, last)
            if seeding is not None:
                _restart(rng, seeding[0], seeding[1], seeding[2] + position)
            match, stored, outside = (
                call(copies, shared, rng, per_instance, position, last - first),
                matches[first:last],
                False,
            )
            if len(match) != len(stored):
                return len(match)
            for channel in range(len(stored)):
                outside |= (match[channel] < -1) | (match[channel] >= outputs)
                stored[channel] = match[channel]
            if outside:
                return _NO_SUCH_OUTPUT
        return _DONE

    types = tuple(map(numba.typeof, _loop_arguments(scheduler, example, _NO_CHANNELS, np.zeros(1, np.int64))))
    try:
        call.compile((*types[:4], numba.int64, numba.int64))
    except Exception as error:  # Not all of Numba's errors share a class.
        cause = _summarise(error, innermost(scheduler.function).py_func.__code__)
        raise InputError(f"Numba cannot compile solver {scheduler.name} {cause}") from None
    answer = call.nopython_signatures[0].return_type
    listed = isinstance(answer, numba.types.List) or (isinstance(answer, numba.types.Array) and answer.ndim == 1)
    if not listed or not isinstance(answer.dtype, numba.types.Integer):
        raise InputError(
            f"Solver {scheduler.name} returns {answer}. Always return an array of integers: the output of each "
            "channel, or -1 if it is blocked."
        )
    loop.compile(types)
    return Loop(loop, answer.dtype)


def _bound(function: Callable[..., Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The arguments that partials have given it."""
    if not isinstance(function, partial):
        return (), {}
    positional, named = _bound(function.func)
    return positional + function.args, named | function.keywords


def _caller(scheduler: Scheduler, example: Batch) -> Any:
    """A compiled function that calls the scheduler on one instance. Numba needs the keywords written out."""
    original, (positional, named) = innermost(scheduler.function), _bound(scheduler.function)
    # A stray index must raise and not overwrite memory. Threads of its own would only compete with the other workers.
    options = original.targetoptions | {"nopython": True, "parallel": False}
    options["boundscheck"] = options.get("boundscheck") is not False
    scope = {f"bound_{key}": value for key, value in (*enumerate(positional), *named.items())}
    arguments = [f"bound_{place}" for place in range(len(positional))] + [f"{key}=bound_{key}" for key in named]
    arguments += [f"{name}=copies[{row}, :channels]" for row, name in enumerate(scheduler.per_channel(example))]
    arguments += [f"{name}=shared[{place}]" for place, name in enumerate(scheduler.shared(example))]
    by_instance = enumerate(scheduler.per_instance(example))
    arguments += [f"{name}=per_instance[{place}][position]" for place, name in by_instance]
    if "rng" in scheduler.asks:
        arguments.append("rng=rng")
    scope["__name__"] = __name__
    scope["scheduler"] = numba.jit(original.py_func, locals=original.locals, **options)
    source = f"lambda copies, shared, rng, per_instance, position, channels: scheduler({', '.join(arguments)})"
    return numba.njit(eval(source, scope))


def _summarise(error: Exception, code: CodeType) -> str:
    """The first place and the first cause in Numba's many lines. `code` is the scheduler's."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("Failed in ")]
    cause = " ".join(lines[: 2 if lines[0].endswith(":") else 1]).replace(">>> ", "") if lines else repr(error)
    if "readonly array" in cause and "setitem" in cause:
        cause = "It writes to an array that all instances share. Change a copy"
    if place := re.search(r'File "((?!<string>).*)", line (\d+)', text):
        path, line = place[1] if place[1].startswith("<") else os.path.abspath(place[1]), int(place[2])
    else:  # Numba gives no place for a name that is not defined.
        uses = (each.positions for each in dis.get_instructions(code) if f"name '{each.argval}'" in cause)
        path, line = code.co_filename, next((use.lineno for use in uses if use and use.lineno), code.co_firstlineno)
    source = linecache.getline(path, line).strip()
    return f"({path}, line {line}): {cause.rstrip('.')}.\n    {source}".rstrip()


def _error_with_line(scheduler: Scheduler, batch: Batch, position: int, error: Exception) -> SchedulerError:
    """Compiled code leaves no traceback, so the instance is run again as plain Python to find the line."""
    positional, named = _bound(scheduler.function)
    plain = replace(scheduler, function=partial(innermost(scheduler.function).py_func, *positional, **named))
    alone = replace(
        batch,
        head_start=None if batch.head_start is None else batch.head_start[position : position + 1],
        budget=None if batch.budget is None else batch.budget[position : position + 1],
        offsets=batch.offsets[position : position + 2],
        first_instance=batch.first_instance + position,
    )
    if batch.context and "state" in scheduler.asks:
        state = scheduler.per_instance(batch)["state"][position : position + 1].copy()
        alone = replace(alone, context=batch.context._replace(states={id(plain): state}))
    try:
        with np.errstate(all="ignore"):
            next(answers(plain, alone))
    except SchedulerError as again:
        if type(again.__cause__) is type(error):
            return SchedulerError(str(again), position)
    return SchedulerError(f"raised {type(error).__name__}: {error}", position)
