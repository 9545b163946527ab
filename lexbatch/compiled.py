"""How kernels are compiled, and the integer width that they share.

Channels, outputs, sessions and edges are numbered with `Index`, which is unsigned so that Numba leaves out
its test for negative indices. `NONE` is the largest Index: a matching viewed as int32 shows it as -1.
Kernels check no bounds, so their callers validate.

Numba's cache notices changes only in a kernel's own file. No kernel therefore calls one from another file.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Index: Any = np.uint32
NONE = Index(0xFFFFFFFF)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It may allocate."""
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # No cache folder is writable, so each process compiles for itself.
        return numba.njit(function, nogil=True)


def step(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel's helper. It cannot allocate, which spares counting references to its arrays."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, forceinline=True, **options)
