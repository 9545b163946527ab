"""Workers that are threads of the driver's process. They share cores well: kernels, NumPy and Arrow free the GIL."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from lexbatch.errors import RunError
from lexbatch.sweep.shard import Ended, Job, Outcome, Shard, WorkerCounts
from lexbatch.sweep.worker import Worker

_WAIT_SECONDS = 0.2
_LEAVING_SECONDS = 3.0


class _Stopped(BaseException):
    """Unwinds a worker past its handlers for a segment's errors."""


class Threads:
    """A thread starts with its first shard. The first thread takes the GPU, if there is one."""

    def __init__(self, job: Job, count: int) -> None:
        self._job, self._count = job, count
        self._inboxes: list[SimpleQueue[Shard | None]] = [SimpleQueue() for _ in range(count)]
        self._threads: dict[int, threading.Thread] = {}
        # A lone worker holds a second shard, and starts on it while the driver encodes and stores the first.
        self._free = [0, 0] if count == 1 else list(reversed(range(count)))
        self._done: SimpleQueue[tuple[int, Shard, Callable[[], Outcome] | Outcome | BaseException]] = SimpleQueue()
        self._on_gpu = self._stopping = False
        self.first_said = ""  # the backend note of the first thread, if the shard collected last was its

    @property
    def worker_counts(self) -> WorkerCounts:
        return WorkerCounts(self._count - self._on_gpu, int(self._on_gpu))

    @property
    def busy(self) -> bool:
        return len(self._free) < max(2, self._count)

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        if not self._free:
            return False
        place = self._free.pop()
        self._inboxes[place].put(cut(place == 0 and self._on_gpu))
        if place not in self._threads:
            thread = threading.Thread(target=self._work, args=[place], name="lexbatch", daemon=True)
            try:
                thread.start()
            except RuntimeError:
                raise RunError("No thread can be started. Raise `ulimit -v` or `ulimit -u`.") from None
            self._threads[place] = thread
        return True

    def collect(self) -> list[Ended]:
        self.first_said = ""
        try:
            place, shard, answer = self._done.get(timeout=_WAIT_SECONDS)
        except Empty:
            return []
        if isinstance(answer, BaseException):
            raise answer
        outcome = answer() if callable(answer) else answer
        if place == 0:
            self.first_said = outcome.backend_note
            self._on_gpu = outcome.on_gpu if outcome.backend_note else self._on_gpu
        elif not self._on_gpu:
            outcome.backend_note = ""  # Only the first thread knows why there is no GPU.
        self._free.append(place)
        return [(shard, outcome)]

    def close(self) -> None:
        """A thread that is deep in a compiler or in a user's code is left to end by itself."""
        self._stopping = True
        for inbox in self._inboxes:
            inbox.put(None)
        deadline = time.monotonic() + _LEAVING_SECONDS
        for thread in self._threads.values():
            thread.join(max(0, deadline - time.monotonic()))

    def _between_batches(self) -> None:
        if self._stopping:
            raise _Stopped

    def _work(self, place: int) -> None:
        try:
            worker = Worker(self._job, 0 if place else None, self._between_batches)
            with suppress(_Stopped):
                while (shard := self._inboxes[place].get()) is not None:
                    self._done.put((place, shard, worker.solve(shard) if self._count == 1 else worker.run(shard)))
            worker.close()
        except BaseException as error:
            self._done.put((place, (), error))
