"""The state of the mock device: its memory, its kernels, its fault and its counters."""

import ctypes
import math
import mmap
import threading
from collections import Counter
from importlib.metadata import version

import numpy as np

from mock_gpu.building import build
from mock_gpu.ptx import to_c

NAME = b"Mock GPU"
CONTEXT = 0x1000  # the handle of the only context
MAJOR, MINOR = 7, 5  # the oldest compute capability that CUDA 13 serves, whose PTX assembles for all later ones
_CUDA = version("cuda-bindings").split(".")
VERSION = 1000 * int(_CUDA[0]) + 10 * int(_CUDA[1])
MOST_THREADS = 1024  # in a block
_MOST_BLOCK, _MOST_GRID = (MOST_THREADS, MOST_THREADS, 64), (2**31 - 1, 65535, 65535)
# The keys are the numbers in cuda.h. Any other attribute is 0.
ATTRIBUTES = {
    1: MOST_THREADS,
    **dict(enumerate(_MOST_BLOCK + _MOST_GRID, start=2)),
    8: 48 << 10,  # shared memory for a block
    10: 32,  # threads in a warp
    16: 4,  # multiprocessors
    39: 2048,  # threads on a multiprocessor
    41: 1,  # Addresses are unified.
    75: MAJOR,
    76: MINOR,
    97: 48 << 10,  # shared memory for a block that asks for more
}
# The driver and the runtime give these statuses the same numbers.
SUCCESS, INVALID_VALUE, OUT_OF_MEMORY, INVALID_CONTEXT, ILLEGAL_ADDRESS, NOT_SUPPORTED = 0, 1, 2, 201, 700, 801

_ADDRESSES = 4 << 30  # Only the pages that are touched take any of the host's memory.
_MAP_NORESERVE = 0x4000
_ALIGNMENT = 512
_RUBBISH = 0xA5


class _Launch(ctypes.Structure):
    """The `Launch` of machine.h."""

    _fields_ = (
        *((name, ctypes.c_uint32 * 3) for name in ("grid", "block")),
        *((name, ctypes.c_uint64) for name in ("backward", "memory", "size", "valid", "writers", "first_thread")),
        ("fault", ctypes.c_char_p),
        ("address", ctypes.c_uint64),
    )


def _for_each_address(dtype):
    pages = mmap.mmap(-1, _ADDRESSES * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE | _MAP_NORESERVE)
    return np.frombuffer(pages, dtype)


class Kernel:
    def __init__(self, ptx, name, is_ours):
        """`is_ours` is true of a kernel that numba-cuda compiled, and false of one of CuPy's."""
        self.ptx, self.name, self.is_ours = ptx, name, is_ours
        self.run = ctypes.CDLL(build(to_c(ptx)))[f"launch_{name}"]


class _Thread(threading.local):
    context = 0


class Device:
    def __init__(self):
        self.total_bytes = 1 << 30
        self.backward = False  # Whether blocks and threads run last to first, which shows a dependence on their order.
        self.fault = ""  # What a kernel did wrong. As on a GPU, every later call then fails.
        self.counts = Counter()  # of waits, launches, compilations and copies
        self.peak_bytes = 0  # the most that CuPy's arrays have taken at once
        self.kernels = []  # A kernel's handle is its place here, counted from 1.
        self.thread = _Thread()
        self._memory, self._valid, self._writers = map(_for_each_address, (np.uint8, np.uint8, np.uint32))
        self._base = self._memory.ctypes.data
        self._blocks = {}  # their sizes, by offset
        self._next_thread = 1

    @property
    def status(self):
        return ILLEGAL_ADDRESS if self.fault else SUCCESS

    @property
    def free_bytes(self):
        return self.total_bytes - sum(self._blocks.values())

    def wait(self):
        self.counts["waits"] += 1
        return self.status

    def holds(self, pointer):
        return 0 <= pointer - self._base < _ADDRESSES

    def allocate(self, size):
        """The address of a new block, or None if there is no room."""
        size, start = -(-size // _ALIGNMENT) * _ALIGNMENT, _ALIGNMENT
        for other in sorted(self._blocks):
            if other - start >= size:
                break
            start = other + self._blocks[other]
        if size > self.free_bytes or start + size > _ADDRESSES:
            return None
        self._blocks[start] = size
        return self._base + start

    def free(self, pointer):
        start = pointer - self._base
        self._valid[start : start + self._blocks.pop(start)] = False

    def begin_array(self, pointer, size, room):
        """Of the `room` bytes at `pointer`, kernels may now touch only the first `size`, which hold rubbish."""
        start = pointer - self._base
        self._memory[start : start + size] = _RUBBISH
        self._valid[start : start + size] = True
        self._valid[start + size : start + room] = False

    def view(self, pointer, shape, dtype, strides=None):
        """Device memory as a NumPy array."""
        return np.ndarray(shape, dtype, self._memory, pointer - self._base if math.prod(shape) else 0, strides)

    def launch(self, handle, grid, block, parameters):
        """Run a kernel to its end, and return a status. A fault shows only at the next call, as on a GPU."""
        if self.fault:
            return self.status
        if not self.thread.context:
            return INVALID_CONTEXT
        sizes = zip((*block, *grid, math.prod(block)), (*_MOST_BLOCK, *_MOST_GRID, MOST_THREADS), strict=True)
        if not all(0 < size <= most for size, most in sizes):
            return INVALID_VALUE
        self.counts["launches"] += 1
        kernel = self.kernels[handle - 1]
        launch = _Launch(grid, block, self.backward, self._base, _ADDRESSES, self._valid.ctypes.data)
        if kernel.is_ours:  # CuPy's threads share words on purpose, with barriers and atomic operations.
            launch.writers, launch.first_thread = self._writers.ctypes.data, self._next_thread
            self._next_thread += math.prod(grid + block)
        kernel.run(ctypes.byref(launch), ctypes.c_void_p(parameters))
        if launch.fault:
            self.fault = f"{launch.fault.decode()} at {launch.address:#x} in {kernel.name}"
        return SUCCESS


device = Device()
