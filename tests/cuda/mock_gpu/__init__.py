"""A mock CUDA device, on which the real CuPy and the real numba-cuda run without a GPU.

Both libraries compile their kernels as they always do. The mock translates each kernel's PTX to C, and runs that on the
host, one thread after another. It needs 64-bit Linux and gcc. docs/testing.md says what it does not model.

    device.py        the device's memory, launches, faults and counters, which tests may read and set
    driver.py        the functions of libcuda.so.1
    runtime.py       the functions of the CUDA runtime that CuPy calls
    linking.py       how the libraries come to call those two sets of functions
    libraries.py     what else is replaced inside CuPy and numba-cuda
    ptx.py           a PTX module as C
    instructions.py  a PTX instruction as C
    machine.h        checked memory and the scheduler of threads, for that C
    building.py      gcc, and the cache of all compiled code

A driver function or a PTX instruction that the mock does not know is an error, and is never skipped.
"""

import os


def install():
    """Give this process the device. Call it before anything imports CuPy or Numba."""
    from mock_gpu import building, libraries, linking

    # CuPy's cache will hold PTX in place of machine code, so it must never be the one that a real GPU reads.
    os.environ["CUPY_CACHE_DIR"] = str(building.CACHE / "cupy")
    os.environ.setdefault("NUMBA_CACHE_DIR", str(building.CACHE / "numba"))
    linking.link()
    libraries.patch()
