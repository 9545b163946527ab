"""Compile kernels into their caches in a child process, while this one works on or compiles others.

A thread would not do: Numba's compiler holds the interpreter's lock.
"""

import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from lexbatch.children import receive, send, start_child


class Precompiler:
    """The child calls `work`, which must be picklable. If it fails, the parent later compiles for itself."""

    def __init__(self, work: Callable[[], object]) -> None:
        self._child = None
        with suppress(OSError):
            self._child = start_child(__name__, environment={}, stderr=subprocess.DEVNULL)
            send(self._child.stdin, work)

    @property
    def has_ended(self) -> bool:
        return self._child is None or self._child.poll() is not None

    def close(self) -> None:
        """The kernels that are finished stay in the caches."""
        if self._child:
            with suppress(OSError), self._child:
                self._child.kill()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    work = next(receive(sys.stdin.buffer))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    work()
