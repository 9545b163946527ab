"""Run routines on a CUDA device, one instance to a thread. This is the only file that knows numba-cuda.

Kernels go to the default stream, as CuPy's do, so they run in the order of their calls and a launch need not wait.
Scratch has the thread as its last axis, so that neighbouring threads touch neighbouring words.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from types import FunctionType
from typing import Any

import numba.cuda

from lexbatch.backend import Backend
from lexbatch.compiled import Function, cache_files, delete_damaged_cache_files, fingerprint, translate
from lexbatch.graph import Batch
from lexbatch.launch.routine import Routine

cuda: Any = numba.cuda  # A type checker would see Numba's own module of that name, which numba-cuda replaces.
types = cuda.types

# One warp. Threads share nothing, and a block holds its registers until its slowest thread ends.
THREADS_PER_BLOCK = 32

# The comparisons with the host launch few threads on purpose.
cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = 0

_in_thread: Any = None  # Each kernel is a copy of `_every_thread` that has a routine's `in_thread` here.


def on_device(batch: Batch, backend: Backend) -> Batch:
    """A batch of the backend's arrays, marked so that solvers and the checker launch kernels for it."""
    return replace(batch, device=Launcher(backend, batch))


class Launcher:
    """The `Device` of a batch. Each thread's scratch is sized for the batch's largest instances."""

    def __init__(self, backend: Backend, batch: Batch) -> None:
        self._backend, self.xp = backend, backend.xp
        edges = self.xp.zeros(len(batch.session) + 1, dtype=self.xp.int64)
        edges[1:] = self.xp.cumsum(batch.rows.stop - batch.rows.start, dtype=self.xp.int64)
        bounds = self.xp.stack([batch.offsets.astype(self.xp.int64), edges.take(batch.offsets)], axis=0)
        self.most_channels, self._edges = backend.to_host((bounds[:, 1:] - bounds[:, :-1]).max(axis=1)).tolist()

    def fitted_to(self, batch: Batch) -> "Launcher":
        return Launcher(self._backend, batch)

    def launch(self, routine: Routine, batch: Batch, *arguments: Any) -> None:
        shapes = routine.blocks(batch.outputs, self.most_channels, batch.sessions, self._edges)
        scratch = [self.xp.empty((*shape, len(batch)), dtype=dtype) for shape, dtype in shapes]
        values = batch.offsets, *batch.rows, batch.session, batch.outputs, batch.sessions, *arguments, *scratch
        kernel = _kernel(routine, types.Tuple(list(map(_type_of, values))))
        # Left to itself, numba-cuda would take the arrays by DLPack and name stream 0, of which CuPy warns.
        views = tuple(value if isinstance(value, int) else cuda.as_cuda_array(value, sync=False) for value in values)
        kernel[-(-len(batch) // THREADS_PER_BLOCK), THREADS_PER_BLOCK](len(batch), views)


def _type_of(value: Any) -> Any:
    """Stated, since the layout that Numba infers for an empty array or a single row could ask for another kernel."""
    if isinstance(value, int):
        return types.boolean if isinstance(value, bool) else types.int64
    if not value.flags.c_contiguous:
        raise ValueError("A kernel takes only contiguous arrays.")
    return types.Array(getattr(types, value.dtype.name), value.ndim, "C")


def _every_thread(instances: int, values: tuple[Any, ...]) -> None:
    number = cuda.grid(1)
    if number < instances:
        _in_thread(number, *values)


@cache
def _device_function(function: Function) -> Any:
    return cuda.jit(translate(function, _device_function), device=True, forceinline=True)


def _source(routine: Routine) -> Function:
    source = FunctionType(_every_thread.__code__, globals() | {"_in_thread": routine.in_thread})
    function = translate(source, _device_function)
    # Numba names its cache files after the function, and by itself notices changes only in this file.
    function.__qualname__ = f"{routine.function.__name__}_{fingerprint(source)}"
    return function


def is_cached(routine: Routine) -> bool:
    """Whether an earlier process has left the routine's kernel in Numba's cache. This does not touch the device."""
    return bool(cache_files(cuda.jit(cache=True)(_source(routine))))


@cache
def _kernel(routine: Routine, value_types: Any) -> Any:
    function, signature = _source(routine), (types.int64, value_types)
    # There is nothing to link, and link-time optimisation would compile everything twice.
    with suppress(OSError, RuntimeError):  # The cache cannot be written.
        delete_damaged_cache_files(cuda.jit(cache=True)(function))
        return cuda.jit(signature, lto=False, cache=True)(function)
    return cuda.jit(signature, lto=False)(function)
