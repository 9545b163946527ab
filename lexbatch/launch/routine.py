"""The one way from a batch to the functions that work on a single instance.

A *routine* is a function `(number, batch, work, *arguments)` that does instance `number` of `batch`. It allocates
nothing, and writes only to `work` and to that instance's part of its result arrays. `work` is its *scratch*: a named
tuple of arrays, each annotated with its `Size`. Scratch arrives holding anything, and may be strided.

The host makes one scratch and loops over the instances. A device gives each instance a thread and a scratch.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from types import FunctionType
from typing import Annotated, Any, NamedTuple, Protocol

import numpy as np

from lexbatch.compiled import Function, Index, Kernel, Signed, step
from lexbatch.graph import Batch, Rows
from lexbatch.weights import Weights


class Size(NamedTuple):
    """The length of a scratch array: so many entries for each output, and so on, and `extra` more."""

    outputs: int = 0
    channels: int = 0
    sessions: int = 0
    edges: int = 0
    extra: int = 1  # Loops without branches write one entry past the last.
    dtype: Any = Index


PerOutput = Annotated[np.ndarray, Size(outputs=1)]
PerChannel = Annotated[np.ndarray, Size(channels=1)]
PerSession = Annotated[np.ndarray, Size(sessions=1)]
PerEdge = Annotated[np.ndarray, Size(edges=1)]
Single = Annotated[np.ndarray, Size()]


class Arrays(NamedTuple):
    """A Batch as a routine sees it."""

    offsets: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    reach: np.ndarray
    session: np.ndarray
    outputs: int
    sessions: int


class Device(Protocol):
    """What `Batch.device` holds when the batch's arrays are not the host's."""

    xp: Any  # their array library
    most_channels: int  # in any instance

    def launch(self, routine: "Routine", batch: Batch, *arguments: Any) -> None:
        """Call `routine.in_thread` for each instance."""

    def fitted_to(self, batch: Batch) -> "Device":
        """The same device, with scratch for this batch."""


def with_rows(batch: Batch, rows: Rows, outputs: int) -> Batch:
    """The same channels in another graph."""
    changed = replace(batch, rows=rows, outputs=outputs, complete=False)
    return replace(changed, device=batch.device and batch.device.fitted_to(changed))


def library(batch: Batch) -> Any:
    return np if batch.device is None else batch.device.xp


def head_starts_of(batch: Batch) -> np.ndarray:
    """The batch's head starts, with a row for each instance. The rows are empty if it has none."""
    return library(batch).empty((len(batch), 0), Index) if batch.head_start is None else batch.head_start


def contract_arrays(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    """The batch's `seniority` and `guaranteed`. Without contracts, the first and each row of the second are empty."""
    if batch.seniority is None or batch.guaranteed is None:
        return library(batch).empty(0, Index), library(batch).empty((len(batch), 0), Index)
    return batch.seniority, batch.guaranteed


@step
def instance_of(batch: Arrays, number: int) -> tuple[int, int, Rows]:
    """An instance's first channel, the one after its last, and its rows."""
    first, stop = batch.offsets[number], batch.offsets[number + 1]
    return first, stop, Rows(batch.start[first:stop], batch.stop[first:stop], batch.reach)


@step
def _most_channels(offsets: np.ndarray) -> int:
    most = 0
    for number in range(len(offsets) - 1):
        most = max(most, Signed(offsets[number + 1] - offsets[number]))
    return most


@step
def _most_edges(start: np.ndarray, stop: np.ndarray, most_channels: int) -> int:
    """An upper bound on the edges of any one instance. The exact number would need a loop for each instance."""
    total = longest = 0
    for channel in range(len(start)):
        degree = Signed(Index(stop[channel] - start[channel]))
        total, longest = total + degree, max(longest, degree)
    return min(total, longest * most_channels)


# Compiled code cannot build a named tuple field by field, so these two are written out for each routine.
_ONE_INSTANCE = """
def {name}(number, {batch}, {arguments}, {blocks}):
    function(number, Arrays({batch}), {work}, {arguments})
"""
_EVERY_INSTANCE = """
def {name}({batch}, {arguments}):
    channels = _most_channels(offsets)
    edges = {edges}
    {blocks}, = {allocations},
    for number in range(len(offsets) - 1):
        function(number, {batch}, {arguments}, {blocks})
"""


_loop: Any = None  # Each routine's host kernel is a copy of `_on_host` that has its _EVERY_INSTANCE here.


def _on_host(*arguments: Any) -> None:
    """Numba caches only functions that stand in a real file, so generated code is called through this one."""
    _loop(*arguments)


class Routine:
    """Call it as `(batch, *arguments)` to run it on every instance, wherever the batch is.

    Scratch arrays of one Size are the rows of one *block*, so that a launch allocates only a few times.
    """

    def __init__(self, function: Function) -> None:
        self.function = step(function)
        self.scratch = function.__annotations__["work"]

    def __call__(self, batch: Batch, *arguments: Any) -> None:
        if batch.device is None:
            self.on_host(batch.offsets, *batch.rows, batch.session, batch.outputs, batch.sessions, *arguments)
        else:
            batch.device.launch(self, batch, *arguments)

    def blocks(self, outputs: int, channels: int, sessions: int, edges: int) -> list[tuple[tuple[int, int], Any]]:
        """The shape and type of each block, for instances of at most these sizes. A device adds the thread's axis."""
        extent = outputs, channels, sessions, edges, 1
        return [((rows, int(np.dot(size[:5], extent))), size.dtype) for size, rows in self._lay_out("")[1].items()]

    @cached_property
    def on_host(self) -> Kernel:
        loop = self._write(_EVERY_INSTANCE, "loop", step(self._write(_ONE_INSTANCE, "in_turn", self.function)))
        function = FunctionType(_on_host.__code__, globals() | {"_loop": step(loop, allocates=True)})
        function.__qualname__ = f"{self.function.__name__}_on_host"
        return Kernel(function)

    @cached_property
    def in_thread(self) -> Function:
        """A step `(number, *the fields of Arrays, *arguments, *blocks)`. Its scratch is `block[:, :, number]`."""
        return step(self._write(_ONE_INSTANCE, "in_thread", self.function, ", :, number"))

    def _lay_out(self, last_axes: str) -> tuple[str, Counter[Size], dict[str, type]]:
        """The expression that builds the scratch, the rows of each block, and the named tuples that it uses."""
        rows: Counter[Size] = Counter()
        types = {}

        def build(declared: Any) -> str:
            if hasattr(declared, "_fields"):
                types[declared.__name__] = declared
                return f"{declared.__name__}({', '.join(map(build, declared.__annotations__.values()))})"
            (size,) = declared.__metadata__
            rows[size] += 1
            return f"block{list(rows).index(size)}[{rows[size] - 1}{last_axes}]"

        return build(self.scratch), rows, types

    def _write(self, template: str, suffix: str, callee: Function, last_axes: str = "") -> Function:
        work, rows, types = self._lay_out(last_axes)
        code, name = self.function.__code__, f"{self.function.__name__}_{suffix}"
        source = template.format(
            name=name,
            batch=", ".join(Arrays._fields),
            arguments=", ".join(code.co_varnames[3 : code.co_argcount]),
            edges="_most_edges(start, stop, channels)" if any(size.edges for size in rows) else 0,
            blocks=", ".join(f"block{place}" for place in range(len(rows))),
            allocations=", ".join(_allocation(*block) for block in rows.items()),
            work=work,
        )
        scope: dict[str, Any] = globals() | types | {"function": callee, "__name__": self.function.__module__}
        exec(compile(source, f"<{name}>", "exec"), scope)
        scope[name].source = source
        return scope[name]


def _allocation(size: Size, rows: int) -> str:
    terms = [f"{factor} * {name}" for name, factor in zip(Size._fields[:4], size, strict=False) if factor]
    return f"np.empty(({rows}, {' + '.join([*terms, str(size.extra)])}), np.{size.dtype.__name__})"


_EQUAL_WEIGHTS = Weights()


def weight_arrays(batch: Batch, make: Callable[[Weights], tuple[np.ndarray, ...]]) -> tuple[Any, ...]:
    """The arrays that `make` works out from the batch's weights, in the batch's own library. They are made once."""
    return (batch.weights or _EQUAL_WEIGHTS).table(_in_library, make, library(batch))


def _in_library(weights: Weights, make: Callable[[Weights], tuple[np.ndarray, ...]], xp: Any) -> tuple[Any, ...]:
    return tuple(map(xp.asarray, make(weights)))
