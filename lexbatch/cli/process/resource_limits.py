"""Clear errors for `ulimit` limits, under which libraries would otherwise hang or fail without naming the cause."""

import errno
import mmap
import os
from contextlib import suppress

from lexbatch.errors import RunError

_SWEEP_BYTES = 660 << 20  # With less, LLVM may end the process while it loads the kernels.
_SPARE_BYTES = 256 << 20  # more than any one library or thread asks for


def _address_space() -> int | None:
    with suppress(ImportError):
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        return None if limit == resource.RLIM_INFINITY else limit
    return None


def _too_little(limit: int) -> RunError:
    enough = max(2_000_000, limit >> 9)
    return RunError(f"`ulimit -v {limit >> 10}` leaves too little address space. Raise it to at least {enough}.")


def fit_address_space() -> None:
    """Call before NumPy and Arrow are imported, which by default reserve much address space that they never use."""
    if _address_space():
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def check_room_for_sweep() -> None:
    if (limit := _address_space()) and limit < _SWEEP_BYTES:
        raise _too_little(limit)


def resource_limit_error(error: Exception) -> RunError | None:
    """The error to show in place of an unexpected one, if a limit has caused it."""
    if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE):
        return RunError("Too many files are open. Raise `ulimit -n`.")
    if limit := _address_space():
        try:
            mmap.mmap(-1, _SPARE_BYTES).close()
        except (OSError, MemoryError):
            return _too_little(limit)
    return RunError("This machine ran out of memory. Use a smaller input.") if isinstance(error, MemoryError) else None
