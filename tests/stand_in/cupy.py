"""A strict stand-in for CuPy, on NumPy. It refuses what CuPy refuses, and also what CuPy would silently get wrong.

It offers only the names and keywords in the two tables, which a test holds to those of the real CuPy.
With this folder on the path, other processes import it as `cupy`.
"""

import operator
import os
import time
from collections import Counter
from functools import partial, partialmethod
from types import SimpleNamespace

import numpy as np

FUNCTIONS = {
    "abs": set(),
    "arange": {"dtype"},
    "argsort": {"kind"},
    "ascontiguousarray": {"dtype"},
    "concatenate": {"axis"},
    "cumsum": {"axis", "dtype"},
    "einsum": set(),
    "empty": {"dtype"},
    "empty_like": set(),
    "flatnonzero": set(),
    "full": {"dtype"},
    "maximum": {"out"},
    "minimum": set(),
    "negative": {"out"},
    "not_equal": {"out"},
    "ones": {"dtype"},
    "searchsorted": {"side"},
    "sort": {"axis"},
    "stack": {"axis"},
    "take_along_axis": {"axis"},
    "where": set(),
    "zeros": {"dtype"},
}
METHODS = {
    "astype": {"copy"},
    "copy": set(),
    "max": {"axis"},
    "min": {"axis"},
    "ravel": set(),
    "reshape": set(),
    "sort": {"axis"},
    "sum": {"axis", "dtype"},
    "take": {"axis"},
    "transpose": set(),
    "view": set(),
}
int32, int64, uint8, uint32, uint64, float64 = np.int32, np.int64, np.uint8, np.uint32, np.uint64, np.float64

crossings = Counter()  # between host and device, by kind
device = SimpleNamespace(largest_array=None, free_bytes=2**30, pool_limit=0, faulty=False)


class OutOfMemoryError(MemoryError):
    pass


class ndarray:
    __array_ufunc__ = None  # NumPy's operators hand over to this class, and its functions refuse it.

    def __init__(self, data):
        self._data = np.asarray(data)  # A reduction gives an array of no dimensions, not a number.
        if device.largest_array is not None and self._data.size > device.largest_array:
            raise OutOfMemoryError(f"Out of memory allocating {self._data.nbytes} bytes")

    shape = property(lambda self: self._data.shape)
    size = property(lambda self: self._data.size)
    ndim = property(lambda self: self._data.ndim)
    dtype = property(lambda self: self._data.dtype)
    flags = property(lambda self: self._data.flags)
    T = property(lambda self: ndarray(self._data.T))

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __bool__(self):
        raise TypeError("Implicit conversion to a truth value is not allowed.")

    @property
    def __cuda_array_interface__(self):
        """As CuPy's: an empty array has no address, and a contiguous one states no strides."""
        own = self._data.__array_interface__
        data = own["data"][0] if self._data.size else 0, False
        return {key: own[key] for key in ("shape", "typestr", "strides")} | {"data": data, "stream": 1, "version": 3}

    def __int__(self):
        crossings["number"] += 1
        return int(self._data)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return map(ndarray, self._data)

    def __getitem__(self, index):
        return ndarray(self._data[_index(index)])

    def __setitem__(self, index, value):
        written = np.arange(self._data.size).reshape(self.shape)[_index(index)] if _has_array(index) else []
        if len(np.unique(written)) < np.size(written):
            raise IndexError("Conflicting writes to one index have no defined winner.")
        self._data[_index(index)] = _host(value)

    def _operate(self, name, reflected, other):
        operands = (other, self) if reflected else (self, other)
        return _call(getattr(operator, f"__{name}__"), name, set(), *operands)

    def _method(self, name, *arguments, **keywords):
        return _call(getattr(np.ndarray, name), name, METHODS[name], self, *arguments, **keywords)


for _name in ("add", "sub", "mul", "floordiv", "mod", "truediv", "and", "or", "xor", "lshift", "rshift"):
    setattr(ndarray, f"__{_name}__", partialmethod(ndarray._operate, _name, False))
    setattr(ndarray, f"__r{_name}__", partialmethod(ndarray._operate, _name, True))
    setattr(ndarray, f"__i{_name}__", partialmethod(ndarray._operate, f"i{_name}", False))
for _name in ("lt", "le", "eq", "ne", "ge", "gt"):
    setattr(ndarray, f"__{_name}__", partialmethod(ndarray._operate, _name, False))
for _name in METHODS:
    setattr(ndarray, _name, partialmethod(ndarray._method, _name))


def _host(value):
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type numpy.ndarray: a host array is mixed with device arrays.")
    if isinstance(value, list):
        if not all(isinstance(item, ndarray) for item in value):
            raise TypeError("Unsupported type list.")
        return [item._data for item in value]
    return value._data if isinstance(value, ndarray) else value


def _has_array(index):
    return any(isinstance(part, ndarray) for part in (index if isinstance(index, tuple) else [index]))


def _index(index):
    parts = tuple(map(_host, index if isinstance(index, tuple) else [index]))
    for part in parts:
        if isinstance(part, np.ndarray):
            crossings["wait"] += part.dtype == bool
            _refuse_negative(part)
    return parts


def _refuse_negative(indices):
    """NumPy itself refuses indices that are too large."""
    if (indices < 0).any():
        raise IndexError("A negative index would wrap round.")


def _call(function, name, allowed, *arguments, **keywords):
    if unknown := keywords.keys() - allowed:
        raise TypeError(f"{name}() takes no keyword {unknown.pop()}.")
    if name not in ("arange", "empty", "full", "ones", "zeros") and not any(
        isinstance(value, ndarray | list) for value in arguments
    ):
        raise TypeError(f"{name}() needs a device array.")
    arguments, keywords = list(map(_host, arguments)), {key: _host(value) for key, value in keywords.items()}
    kinds = {value.dtype.name for value in arguments if isinstance(value, np.ndarray | np.generic)}
    if name in ("take", "take_along_axis"):
        _refuse_negative(arguments[1])
    elif {"int64", "uint64"} <= kinds:
        raise TypeError("int64 is mixed with uint64.")
    if "shift" in name and np.any(np.asarray(arguments[1]) >= 8 * arguments[0].dtype.itemsize):
        raise ValueError("A shift past the width is undefined.")
    if name == "sum" and arguments[0].dtype.kind == "f":
        raise TypeError("A sum of floats has no fixed order.")
    if name == "argsort" and keywords.get("kind") != "stable":
        raise ValueError("CuPy's sort is stable, and NumPy's only on request.")
    crossings["wait"] += name == "flatnonzero"
    result = function(*arguments, **keywords)
    if name.startswith("empty"):  # A pool hands out memory as its last user left it.
        result[...] = 3
    return None if result is None else ndarray(result)


globals().update({name: partial(_call, getattr(np, name), name, allowed) for name, allowed in FUNCTIONS.items()})


def fuse(function):
    return function


def asarray(array):
    crossings["to device"] += 1
    return ndarray(np.array(array))


def asnumpy(array):
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    crossings["to host"] += 1
    crossings["numbers to host"] += array._data.size
    return array._data + array.dtype.type(device.faulty)


def get_default_memory_pool():
    return SimpleNamespace(
        get_limit=lambda: device.pool_limit,
        total_bytes=lambda: 0,
        free_all_blocks=lambda: None,
    )


class Event:
    def record(self):
        self._time = time.perf_counter()

    def synchronize(self):
        pass


cuda = SimpleNamespace(
    Event=Event,
    get_elapsed_time=lambda start, stop: 1000 * (stop._time - start._time),
    runtime=SimpleNamespace(
        deviceSynchronize=lambda: None,
        getDeviceCount=lambda: 1,
        getDeviceProperties=lambda number: {"name": b"Stand-in", "totalGlobalMem": 2**30},
        memGetInfo=lambda: (device.free_bytes, 2**30),
    ),
)
