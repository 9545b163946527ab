"""`executor=auto`: threads at once, and local Ray when processes are needed or will repay its start."""

import logging
import sys
import time
from collections.abc import Callable

from lexbatch.errors import InputError, RunError
from lexbatch.parts.traffic.own import OwnTraffic
from lexbatch.settings.executor import ExecutorSettings
from lexbatch.solvers.registry import find_solver
from lexbatch.sweep.cores import idle_seconds, usable_cores
from lexbatch.sweep.executors.ray.executor import RayExecutor, joined_ray
from lexbatch.sweep.executors.threads import Threads
from lexbatch.sweep.shard import Ended, Job, Shard, WorkerCounts
from lexbatch.text import counted

log = logging.getLogger(__name__)

# Ray's start costs some five seconds, and its workers take about as long again to load the kernels.
_LEAST_SAVING_SECONDS = 15.0
_LEAST_GAIN = 1.15  # Ray's own processes would use up a smaller gain.
_WINDOW_SECONDS = 2.0


def _clocks() -> tuple[float, float, float]:
    return time.monotonic(), time.process_time(), idle_seconds()


def _gain(before: tuple[float, ...], after: tuple[float, ...], cores: int) -> float:
    """How many times faster processes would be than the threads were, between two readings of `_clocks`.

    They could take up only what the cores had to spare: time that went to other programs is lost to both.
    """
    wall, used, idle = (late - early for early, late in zip(before, after, strict=True))
    return min(used + idle, cores * wall) / used if used else 1.0


def _visible_gpus() -> int:
    """Call only when a thread is at work on one."""
    try:
        return sys.modules["cupy"].cuda.runtime.getDeviceCount()
    except Exception:
        return 1


class Auto:
    """Threads work on while Ray starts, and take over again if it fails."""

    def __init__(self, settings: ExecutorSettings, job: Job, seconds_left: Callable[[WorkerCounts], float]) -> None:
        self._settings, self._job, self._seconds_left = settings, job, seconds_left
        self._cores = settings.workers or usable_cores()
        in_python = any(find_solver(function).needs_processes for function in job.schedulers.values())
        in_python |= any(isinstance(model.traffic, OwnTraffic) for model in job.examples)
        # A user's Python need not be safe in threads, and would gain nothing by them.
        self._thread_count = 1 if in_python or job.backend == "cupy" else self._cores
        self._threads: Threads | None = None
        self._ray: RayExecutor | None = None
        self._tried_ray = False
        self._window: tuple[float, float, float] | None = None
        self._next_measurement, self._measured_gpus = 0.0, 0
        if joined_ray():
            self._try_ray("the Ray that this process has joined")
        elif in_python:
            self._try_ray("local Ray, since your Python code needs processes (executor=inline starts sooner)")
        else:
            self._threads = Threads(job, self._thread_count)
            log.info("Executor: %s in this process.", counted(self._thread_count, "thread"))

    @property
    def _current(self) -> Threads | RayExecutor:
        if self._ray and (self._ray.started or not self._threads):
            return self._ray
        assert self._threads
        return self._threads

    @property
    def worker_counts(self) -> WorkerCounts:
        return self._current.worker_counts

    @property
    def under_way(self) -> float:
        return sum(executor.under_way for executor in (self._threads, self._ray) if executor)

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        return self._current.offer(cut)

    def collect(self) -> list[Ended]:
        if self._threads and self._current is self._ray and not self._threads.busy:
            self._threads.close()
            self._threads = None
        ended = self._threads.collect() if self._threads else []
        if self._ray:
            try:
                ended += self._ray.collect(wait=not self._threads)
            except RunError as error:
                ended += self._ray.abandon()
                self._do_without_ray(error)
        elif not self._tried_ray and self._threads and self._threads.first_thread_reported:
            self._consider_ray()
        return ended

    def close(self) -> None:
        if self._ray:
            self._ray.close()
        if self._threads:
            self._threads.close()

    def _consider_ray(self) -> None:
        """Start Ray if the threads leave cores or GPUs idle, and enough work is left.

        The threads are measured between two shards that the first thread ends on the same backend, so the time
        includes neither compiling nor the start of a GPU.
        """
        if self.worker_counts.gpus != self._measured_gpus:
            self._window, self._measured_gpus = None, self.worker_counts.gpus
        elif time.monotonic() < self._next_measurement:
            return
        left = self._seconds_left(self.worker_counts)
        if left < _LEAST_SAVING_SECONDS:
            self._window = None
            return
        before, self._window = self._window, _clocks()
        self._next_measurement = time.monotonic() + _WINDOW_SECONDS
        if before is None:
            return
        if self.worker_counts.gpus:
            gain: float = min(_visible_gpus(), self._cores)
            reason = f"only one of {gain} GPUs is at work"
        else:
            gain = _gain(before, self._window, self._cores)
            reason = f"threads use only {1 / max(gain, 1):.0%} of the free cores"
        if gain >= _LEAST_GAIN and left - left / gain >= _LEAST_SAVING_SECONDS:
            self._try_ray(f"turning to local Ray, since {reason} and about {left:,.0f} s of work is left")

    def _try_ray(self, choice: str) -> None:
        self._tried_ray = True
        log.info("Executor: %s.", choice)
        try:
            self._ray = RayExecutor(self._settings, self._job)
        except (InputError, RunError) as error:
            self._do_without_ray(error)

    def _do_without_ray(self, error: Exception) -> None:
        self._ray, self._threads = None, self._threads or Threads(self._job, self._thread_count)
        cause = error.args[0]  # The whole text of a RayFailedError also advises doing without Ray.
        log.warning("%s The run goes on with %s in this process.", cause, counted(self._thread_count, "thread"))
