"""The array library that draws instances and measures them: NumPy on the host, or CuPy on a GPU."""

import ctypes
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

import numpy as np

from lexbatch.errors import first_line

# An array of whichever library a Backend holds.
Array = Any

# A generous allowance for an element of a batch (see `Model.size`), with its part of scratch, results and metrics.
_BYTES_PER_ELEMENT = 256
MOST_ELEMENTS = 1 << 25  # Channels and edges are numbered through a whole batch, in 32 bits.
_NOT_INSTALLED = "CuPy is not installed (it comes with the extra cuda12 or cuda13)"


@dataclass(frozen=True)
class Backend:
    """`xp` is the library's module. Arrays cross to it by `xp.asarray` and back by `to_host` alone."""

    name: str
    xp: Any
    batch_size: int  # array elements drawn at once: what suits a core's cache, or fills a GPU

    def to_host(self, array: Array) -> np.ndarray:
        return array if self.xp is np else self.xp.asnumpy(array)

    def release_memory(self) -> None:
        if self.xp is not np:
            with suppress(RuntimeError):  # After a kernel's fault, every call to the device fails.
                self.xp.get_default_memory_pool().free_all_blocks()


NUMPY = Backend("numpy", np, batch_size=1 << 18)


class NoDeviceError(RuntimeError):
    """CuPy cannot be used here. The message says why."""


def look_for_cupy() -> None:
    """Raise NoDeviceError if CuPy or the driver is missing. This takes a millisecond, and importing CuPy a second."""
    if sys.modules.get("cupy"):
        return
    if not find_spec("cupy"):
        raise NoDeviceError(_NOT_INSTALLED)
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        raise NoDeviceError("CuPy found no working CUDA GPU (there is no NVIDIA driver)") from None


def open_cupy() -> Backend:
    """CuPy on the first visible GPU, with batches sized for three quarters of the free memory, or the user's limit.

    The last quarter is for what CUDA allocates outside the pool: kernels, their stacks and the libraries' handles.
    """
    try:
        import cupy
    except ImportError as error:
        cause = f"CuPy does not load ({first_line(error.__cause__ or error)})"
        raise NoDeviceError(_NOT_INSTALLED if error.name == "cupy" else cause) from error
    try:
        # Counting devices proves little: a driver or the runtime compiler can still fail on first use.
        cupy.asnumpy(cupy.sort(cupy.arange(4) * 2))
        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
        room = cupy.cuda.runtime.memGetInfo()[0] * 3 // 4
        if limit := pool.get_limit():
            room = min(room, limit - pool.total_bytes())
    except Exception as error:
        raise NoDeviceError(f"CuPy found no working CUDA GPU ({first_line(error)})") from error
    return Backend("cupy", cupy, batch_size=max(1, min(room // _BYTES_PER_ELEMENT, MOST_ELEMENTS)))
