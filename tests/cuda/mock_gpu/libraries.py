"""What the mock replaces inside CuPy and numba-cuda. These names are private, so pyproject.toml bounds the versions."""

import numpy as np

from mock_gpu.device import device
from mock_gpu.driver import numba_ptx

_GUARD_BYTES = 16  # after every array, so that a kernel which runs past its end never lands in the next one


def patch():
    import cupy

    _replace_sorts(cupy)
    _replace_reductions(cupy)
    _watch_allocations(cupy)
    _keep_ptx(cupy)


def _replace_sorts(cupy):
    """CuPy ships Thrust's sorts as machine code, so NumPy answers for them."""

    def take_room(arrays, dtype, keys, shape):
        """Thrust borrows a second copy of all that it sorts from CuPy's pool, and that counts towards the peak."""
        bytes_each = np.dtype(dtype).itemsize + 8 * (arrays - 1) + (8 if keys else 0)
        cupy.empty((*shape, bytes_each), np.uint8)
        device.counts["launches"] += 1

    def sort(dtype, data, keys, shape, descending=False):
        assert not descending
        take_room(1, dtype, keys, shape)
        device.view(data, shape, dtype).sort(kind="stable")

    def argsort(dtype, indices, data, keys, shape, descending=False):
        assert not descending
        take_room(2, dtype, keys, shape)
        values = device.view(data, shape, dtype)
        device.view(indices, shape, np.int64)[...] = values.argsort(kind="stable")
        values.sort(kind="stable")

    cupy.cuda.thrust.sort, cupy.cuda.thrust.argsort = sort, argsort


def _replace_reductions(cupy):
    """CUB's reductions and scans of whole arrays are machine code too."""
    cub = cupy.cuda.cub
    operations = {cub.CUPY_CUB_SUM: np.add, cub.CUPY_CUB_MIN: np.minimum, cub.CUPY_CUB_MAX: np.maximum}

    def view(array):
        return device.view(array.data.ptr, array.shape, array.dtype, array.strides)

    def reduce(x, op, reduce_axis, out_axis, out=None, keepdims=False, contiguous_size=0):
        device.counts["launches"] += 1
        result = operations[op].reduce(view(x), tuple(reduce_axis), x.dtype, keepdims=keepdims)
        if out is None:
            out = cupy.empty(result.shape, x.dtype)
        view(out)[...] = result
        return out

    def scan(x, op):
        assert op == cub.CUPY_CUB_CUMSUM
        device.counts["launches"] += 1
        view(x)[...] = np.cumsum(view(x), dtype=x.dtype).reshape(x.shape)
        return x

    cub.device_reduce, cub.device_segmented_reduce, cub.device_scan = reduce, reduce, scan


def _watch_allocations(cupy):
    pool = cupy.get_default_memory_pool()

    def allocate(size):
        if not size:
            return pool.malloc(0)
        block = pool.malloc(size + _GUARD_BYTES)
        device.begin_array(block.ptr, size, block.mem.size)
        device.peak_bytes = max(device.peak_bytes, pool.used_bytes())
        return block

    cupy.cuda.set_allocator(allocate)


def _keep_ptx(cupy):
    """Both libraries compile and assemble as ever, but the device is given the PTX and not the machine code."""
    from numba.cuda.codegen import CUDACodeLibrary

    nvrtc, get_cubin = cupy.cuda.compiler.nvrtc, CUDACodeLibrary.get_cubin

    def get_cubin_and_note_ptx(library, cc=None):
        numba_ptx[library._entry_name] = library.get_asm_str(cc)
        return get_cubin(library, cc)

    nvrtc.getCUBIN, CUDACodeLibrary.get_cubin = nvrtc.getPTX, get_cubin_and_note_ptx
