"""Compile a job's GPU kernels into their caches in a child process, so that the worker can go on meanwhile.

A thread would not do: Numba's compiler holds the interpreter's lock, which the workers need between their kernels.
"""

import os
import subprocess
import sys
import threading
from contextlib import suppress

from lexbatch.children import receive, send, start_child
from lexbatch.sweep.shard import Job


class Precompiler:
    """If the child fails, the worker meets the same error when it opens the GPU, and reports it."""

    def __init__(self, job: Job) -> None:
        self._child = None
        with suppress(OSError):
            self._child = start_child(__name__, environment={}, stderr=subprocess.DEVNULL)
            send(self._child.stdin, job)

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
    from lexbatch.sweep.gpu.device import Gpu  # That module imports this one.
    from lexbatch.sweep.stages import Stages

    job = next(receive(sys.stdin.buffer))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    Gpu(Stages(job), share=1)
