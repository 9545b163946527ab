"""What takes the place of CuPy's wrappers of the CUDA runtime. Like those, they return values and raise on errors."""

import ctypes
import itertools
import time

import numpy as np
from cupy_backends.cuda.api.runtime import CUDARuntimeError

from mock_gpu.device import ATTRIBUTES, CONTEXT, MAJOR, MINOR, NAME, OUT_OF_MEMORY, VERSION, device
from mock_gpu.driver import low_half

_UNREGISTERED, _PINNED, _ON_DEVICE = range(3)  # the kinds of memory
_pinned = {}  # arrays of the host, by address
_event_handles = itertools.count(1)
_event_times = {}  # when each was recorded, in milliseconds, by handle


def _check(status):
    if status:
        raise CUDARuntimeError(status)


def _use_device():
    device.thread.context = CONTEXT
    return 0


def _properties():
    return {"name": NAME, "totalGlobalMem": device.total_bytes, "major": MAJOR, "minor": MINOR, "warpSize": 32}


def _allocate(size):
    _check(device.status)
    if (pointer := device.allocate(size)) is None:
        raise CUDARuntimeError(OUT_OF_MEMORY)
    return pointer


def _free(pointer):
    _check(device.status)
    device.free(pointer)


def _allocate_pinned(size):
    block = np.empty(size, np.uint8)
    _pinned[block.ctypes.data] = block
    return block.ctypes.data


def _memory_kind(pointer):
    if device.holds(pointer):
        return _ON_DEVICE
    return _PINNED if pointer in _pinned else _UNREGISTERED


def _copy(target, source, size):
    _check(device.status)
    if not device.holds(target):
        device.counts["copies to the host"] += 1
        device.counts["bytes to the host"] += size
    ctypes.memmove(target, source, size)


def _copy_and_wait(target, source, size):
    _check(device.wait())
    _copy(target, source, size)


def _fill(target, value, size):
    ctypes.memset(target, value & 0xFF, size)


def _free_pinned(pointer):
    _check(device.status)
    del _pinned[pointer]


def _record_event(event):
    _check(device.status)
    _event_times[event] = 1000 * time.perf_counter()


def _destroy_event(event):
    _check(device.status)
    _event_times.pop(event, None)


FUNCTIONS = {
    "driverGetVersion": lambda: VERSION,
    "runtimeGetVersion": lambda: VERSION,
    "getDeviceCount": lambda: 1,
    "getDevice": _use_device,
    "setDevice": _use_device,
    "_ensure_context": _use_device,
    "deviceGetAttribute": lambda which: ATTRIBUTES.get(low_half(which), 0),
    "getDeviceProperties": _properties,
    "memGetInfo": lambda: (device.free_bytes, device.total_bytes),
    "malloc": _allocate,
    "free": _free,
    "hostAlloc": _allocate_pinned,
    "freeHost": _free_pinned,
    "pointerGetMemoryType": _memory_kind,
    "memcpy": _copy_and_wait,
    "memcpyAsync": _copy,
    "memset": _fill,
    "memsetAsync": _fill,
    "deviceSynchronize": lambda: _check(device.wait()),
    "streamSynchronize": lambda: _check(device.wait()),
    "streamIsCapturing": lambda: 0,
    "eventCreateWithFlags": lambda: next(_event_handles),
    "eventQuery": lambda: device.status,
    "eventRecord": _record_event,
    "eventSynchronize": lambda: _check(device.wait()),
    "eventElapsedTime": lambda start, stop: _event_times[stop] - _event_times[start],
    "eventDestroy": _destroy_event,
}
