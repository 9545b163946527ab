"""The array library that draws instances and measures them: NumPy on the host, or CuPy on a GPU."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# An array of whichever library a Backend holds.
Array = Any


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
            self.xp.get_default_memory_pool().free_all_blocks()


NUMPY = Backend("numpy", np, batch_size=1 << 18)


class NoDeviceError(RuntimeError):
    """CuPy cannot be used here. The message says why."""


def open_cupy(memory_share: float = 1.0) -> Backend:
    """CuPy on the first visible GPU, its pool held to `memory_share` of three quarters of the device.

    The last quarter is left for the processes' CUDA contexts.
    """
    try:
        import cupy
    except ImportError as error:
        raise NoDeviceError("CuPy is not installed (it comes with the extra cuda12 or cuda13)") from error
    try:
        # Counting devices proves little: a driver or the runtime compiler can still fail on first use.
        cupy.asnumpy(cupy.sort(cupy.arange(4) * 2))
        cupy.get_default_memory_pool().set_limit(fraction=0.75 * memory_share)
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise NoDeviceError(f"CuPy found no working CUDA GPU ({cause})") from error
    return Backend("cupy", cupy, batch_size=1 << 22)
