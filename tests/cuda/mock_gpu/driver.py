"""The functions of libcuda.so.1. Each takes its leading C arguments as integers, and returns a status or None."""

import ctypes
import itertools
from ctypes import c_int, c_uint32, c_uint64

from mock_gpu.device import ATTRIBUTES, CONTEXT, MOST_THREADS, NAME, NOT_SUPPORTED, VERSION, Kernel, device

numba_ptx = {}  # by the kernel's name, since numba-cuda hands the driver only machine code
_modules = []  # the PTX of each of CuPy's modules, whose handle is its place here, counted from 1
_library_handles = itertools.count(1)
_ERROR = ctypes.create_string_buffer(b"CUDA_ERROR_ON_THE_MOCK_GPU")


def put(pointer, value, kind=c_uint64):
    kind.from_address(pointer).value = value


def text(pointer):
    return ctypes.string_at(pointer).decode()


def low_half(value):
    """The upper half of the register of a 32-bit argument is undefined."""
    return value & 0xFFFFFFFF


def _put_bytes(pointer, value):
    ctypes.memmove(pointer, value, len(value))


def _set_context(context):
    device.thread.context = context


def _memory_info(free, total):
    put(free, device.free_bytes)
    put(total, device.total_bytes)


def _load_module(out, image):
    _modules.append(text(image))
    put(out, len(_modules))


def _add_kernel(out, kernel):
    device.kernels.append(kernel)
    put(out, len(device.kernels))


def _cupy_kernel(out, module, name):
    device.counts["kernels of CuPy"] += 1  # It compiles each of these unless its cache on disk has it.
    _add_kernel(out, Kernel(_modules[module - 1], text(name), is_ours=False))


def _numba_kernel(out, library, name):
    _add_kernel(out, Kernel(numba_ptx[text(name)], text(name), is_ours=True))


def _kernel_attribute(out, which):
    """Attribute 0 is the most threads in a block."""
    put(out, MOST_THREADS if low_half(which) == 0 else 0, c_int)


def _launch(kernel, grid_x, grid_y, grid_z, block_x, block_y, block_z, shared_bytes, stream, parameters):
    sizes = tuple(map(low_half, (grid_x, grid_y, grid_z, block_x, block_y, block_z)))
    return device.launch(kernel, sizes[:3], sizes[3:], parameters)


def _launch_with_config(config, kernel, parameters):
    sizes = tuple((c_uint32 * 6).from_address(config))
    return device.launch(kernel, sizes[:3], sizes[3:], parameters)


FUNCTIONS = {
    "cuInit": lambda: None,
    "cuGetExportTable": lambda: NOT_SUPPORTED,  # NVRTC asks for it, and does without.
    "cuGetErrorName": lambda status, out: put(out, ctypes.addressof(_ERROR)),
    "cuGetErrorString": lambda status, out: put(out, ctypes.addressof(_ERROR)),
    "cuDriverGetVersion": lambda out: put(out, VERSION, c_int),
    "cuDeviceGetCount": lambda out: put(out, 1, c_int),
    "cuDeviceGet": lambda out: put(out, 0, c_int),
    "cuDeviceGetName": lambda out: _put_bytes(out, NAME + b"\0"),
    "cuDeviceGetUuid": lambda out: _put_bytes(out, bytes(16)),
    "cuDeviceGetAttribute": lambda out, which: put(out, ATTRIBUTES.get(low_half(which), 0), c_int),
    "cuDevicePrimaryCtxRetain": lambda out: put(out, CONTEXT),
    "cuCtxGetCurrent": lambda out: put(out, device.thread.context),
    "cuCtxSetCurrent": _set_context,
    "cuCtxPushCurrent": _set_context,
    "cuCtxGetDevice": lambda out: put(out, 0, c_int),
    "cuCtxSynchronize": lambda: device.wait(),
    "cuStreamSynchronize": lambda: device.wait(),
    "cuStreamGetCtx": lambda stream, out: put(out, CONTEXT),
    "cuMemGetInfo": _memory_info,
    "cuModuleLoadData": _load_module,
    "cuModuleGetFunction": _cupy_kernel,
    "cuLibraryLoadData": lambda out: put(out, next(_library_handles)),
    "cuLibraryGetKernel": _numba_kernel,
    "cuKernelGetFunction": lambda out, kernel: put(out, kernel),
    "cuKernelGetAttribute": _kernel_attribute,
    "cuFuncGetAttribute": _kernel_attribute,
    "cuLaunchKernel": _launch,
    "cuLaunchKernelEx": _launch_with_config,
}
