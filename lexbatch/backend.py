"""The array library that draws instances and measures them: NumPy on the host, or CuPy on a GPU."""

import ctypes
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from lexbatch.errors import first_line

# An array of whichever library a Backend holds.
Array = Any
Key = TypeVar("Key")

_BYTES_PER_ELEMENT = 80  # `Streams.successes` makes 8 draws for each element at once, and each takes under 10 bytes.
_NOT_INSTALLED = "CuPy is not installed (it comes with the extra cuda12 or cuda13)"


@dataclass(frozen=True)
class Backend:
    """`xp` is the library's module. Arrays cross to it by `xp.asarray` and back by the methods here alone."""

    name: str
    xp: Any
    batch_size: int  # array elements drawn at once: what suits a core's cache, or a GPU's memory
    memory: int = 0  # the bytes that a batch may take on a GPU

    def to_host(self, array: Array) -> np.ndarray:
        return array if self.xp is np else self.xp.asnumpy(array)

    def all_to_host(self, arrays: Mapping[Key, Array]) -> dict[Key, np.ndarray]:
        """The arrays cross as one, because each crossing waits for the device."""
        xp = self.xp
        if xp is np:
            return dict(arrays)
        keys = sorted(arrays, key=lambda key: -arrays[key].dtype.itemsize)  # In this order, all of them are aligned.
        parts = [arrays[key].ravel().view(xp.uint8) for key in keys]
        crossed = np.split(xp.asnumpy(xp.concatenate(parts)), np.cumsum([len(part) for part in parts[:-1]], dtype=int))
        by_key = dict(zip(keys, crossed, strict=True))
        return {key: by_key[key].view(array.dtype).reshape(array.shape) for key, array in arrays.items()}

    def now(self) -> Any:
        """A moment for `intervals`. A device notes it when it has done all earlier work, and the host does not wait.

        The host counts this thread's own time, which leaves out waits for a core or for the interpreter's lock.
        """
        if self.xp is np:
            return time.thread_time()
        event = self.xp.cuda.Event()
        event.record()
        return event

    def intervals(self, pairs: list[tuple[Any, Any]]) -> list[float]:
        """The seconds between each pair of moments. This waits for a device to reach the last, which is the latest."""
        if self.xp is np:
            return [stop - start for start, stop in pairs]
        pairs[-1][1].synchronize()
        return [self.xp.cuda.get_elapsed_time(start, stop) / 1000 for start, stop in pairs]

    def release_memory(self) -> None:
        """Hand CuPy's unused memory back to the device, unless a kernel has had a fault."""
        if self.xp is np:
            return
        try:
            self.xp.cuda.runtime.deviceSynchronize()
        except RuntimeError as error:
            _ignore_in_destructors(type(error))
        else:
            self.xp.get_default_memory_pool().free_all_blocks()


def _ignore_in_destructors(kind: type) -> None:
    """After a fault, every call to the device fails. Python would print a traceback for each object that it frees."""
    earlier_hook = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if unraisable.exc_type is not kind:
            earlier_hook(unraisable)

    sys.unraisablehook = hook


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
    return Backend("cupy", cupy, batch_size=room // _BYTES_PER_ELEMENT, memory=room)
