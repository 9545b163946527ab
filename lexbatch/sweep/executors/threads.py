"""Workers that are threads of the driver's process.

Kernels, NumPy and Arrow free the GIL, so large batches share cores well. Small ones spend their time handing it over.
"""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from lexbatch.errors import RunError
from lexbatch.sweep.shard import Ended, Job, Outcome, Shard, WorkerCounts
from lexbatch.sweep.warm_up import compile_beside
from lexbatch.sweep.worker import Worker

_WAIT_SECONDS = 0.2
_JOIN_SECONDS = 3.0


class _Stopped(BaseException):
    """Unwinds a worker past its handlers for a segment's errors."""


class Threads:
    """A thread starts with its first shard. The first thread takes the GPU, if there is one."""

    def __init__(self, job: Job, count: int) -> None:
        self._job, self._count = job, count
        self._inboxes: list[SimpleQueue[Shard | None]] = [SimpleQueue() for _ in range(count)]
        self._threads: dict[int, threading.Thread] = {}
        self._workers: list[Worker] = []
        # A lone worker holds a second shard, and starts on it while the driver encodes and stores the first.
        self._free = [0, 0] if count == 1 else list(reversed(range(count)))
        self._done: SimpleQueue[tuple[int, Shard, Callable[[], Outcome] | Outcome | BaseException]] = SimpleQueue()
        self._on_gpu = self._stopping = False
        self._precompiler = compile_beside(job) if count > 1 else None
        self.first_thread_reported = False  # whether the shard that was collected last came from the first thread

    @property
    def worker_counts(self) -> WorkerCounts:
        return WorkerCounts(self._count - self._on_gpu, int(self._on_gpu))

    @property
    def under_way(self) -> float:
        return sum(worker.under_way for worker in self._workers)

    @property
    def busy(self) -> bool:
        return len(self._free) < max(2, self._count)

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        if not self._free:
            return False
        index = self._free.pop()
        self._inboxes[index].put(cut(index == 0 and self._on_gpu))
        if index not in self._threads:
            thread = threading.Thread(target=self._work, args=[index], name="lexbatch", daemon=True)
            try:
                thread.start()
            except RuntimeError:
                raise RunError("No thread can be started. Raise `ulimit -v` or `ulimit -u`.") from None
            self._threads[index] = thread
        return True

    def collect(self) -> list[Ended]:
        self.first_thread_reported = False
        try:
            index, shard, answer = self._done.get(timeout=_WAIT_SECONDS)
        except Empty:
            return []
        if isinstance(answer, BaseException):
            raise answer
        outcome = answer() if callable(answer) else answer
        if index == 0:
            if outcome.spans:
                self.first_thread_reported, self._on_gpu = True, outcome.on_gpu
        elif not self._on_gpu:
            outcome.backend_note = ""  # Only the first thread knows why there is no GPU.
        self._free.append(index)
        return [(shard, outcome)]

    def close(self) -> None:
        """A thread that is deep in a compiler or in a user's code is left to end by itself."""
        self._stopping = True
        if self._precompiler:
            self._precompiler.close()
        for inbox in self._inboxes:
            inbox.put(None)
        deadline = time.monotonic() + _JOIN_SECONDS
        for thread in self._threads.values():
            thread.join(max(0, deadline - time.monotonic()))

    def _between_batches(self) -> None:
        if self._stopping:
            raise _Stopped

    def _work(self, index: int) -> None:
        try:
            worker = Worker(self._job, 0 if index else None, self._between_batches)
            self._workers.append(worker)
            with suppress(_Stopped):
                while (shard := self._inboxes[index].get()) is not None:
                    self._done.put((index, shard, worker.solve(shard) if self._count == 1 else worker.run(shard)))
            worker.close()
        except BaseException as error:
            self._done.put((index, (), error))
