"""numba-cuda's simulator on the arrays of the stand-in for CuPy, watching which thread touches each word."""

import threading

import numba.cuda
import numpy as np
from numba.cuda import simulator

from lexbatch.launch import cuda


class RaceError(Exception):
    pass


class Watched:
    """An array within one launch. `writer` holds the thread that wrote each word, or 0."""

    __slots__ = "data", "writer"

    def __init__(self, data, writer):
        self.data, self.writer = data, writer

    shape = property(lambda self: self.data.shape)

    def __len__(self):
        return len(self.data)

    def __iter__(self):
        return (self[place] for place in range(len(self)))

    def __getitem__(self, index):
        if isinstance(value := self.data[index], np.ndarray):
            return Watched(value, self.writer[index])
        self._touch(index)
        return value

    def __setitem__(self, index, value):
        self.writer[index] = self._touch(index)
        self.data[index] = value

    def _touch(self, index):
        own = threading.current_thread()
        thread = 1 + own.blockIdx.x * cuda.THREADS_PER_BLOCK + own.threadIdx.x
        if self.writer[index] not in (0, thread):
            raise RaceError(f"thread {self.writer[index] - 1} has written this word")
        return thread


def forget_kernels():
    cuda._kernel.cache_clear()
    cuda._device_function.cache_clear()


def use_simulator(monkeypatch):
    """NUMBA_ENABLE_CUDASIM would hold for the whole process, where other tests need the real compiler."""

    def jit(function_or_signature, device=False, **compiler_options):
        return simulator.jit(function_or_signature, device=device)

    def as_cuda_array(array, sync):
        return Watched(array._data, np.zeros(array.shape, int))

    monkeypatch.setattr(numba.cuda, "jit", jit)
    monkeypatch.setattr(numba.cuda, "as_cuda_array", as_cuda_array)
    monkeypatch.setattr(numba.cuda, "synchronize", simulator.synchronize)
