"""The executor for Ray, as the driver sees it. Shards and outcomes pass through Ray as bytes."""

import itertools
import logging
import os
import pickle
import sys
from collections.abc import Callable
from dataclasses import replace

from lexbatch.settings.executor import ExecutorSettings
from lexbatch.solvers.schedulers.shipping import ship
from lexbatch.sweep.executors.ray.connection import PROXIES, Child
from lexbatch.sweep.executors.ray.messages import PoolConfig, PoolStatus
from lexbatch.sweep.executors.ray.repeating import Repeater
from lexbatch.sweep.shard import Ended, Job, Lost, Outcome, Shard, WorkerCounts

log = logging.getLogger(__name__)

_WAIT_SECONDS = 0.1


def joined_ray() -> bool:
    """Whether the caller has connected this process to Ray. Asking must not import it."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


class RayExecutor:
    def __init__(self, settings: ExecutorSettings, job: Job) -> None:
        joined = joined_ray()
        is_local = settings.name != "cluster" and not joined
        # Workers get the caller's proxy back, for an object store or a user's scheduler.
        setup = pickle.dumps((replace(job, functions={}), {name: os.environ.get(name) for name in PROXIES if is_local}))
        shipped = pickle.dumps([ship(name, function) for name, function in job.functions.items()])
        config = PoolConfig((setup, shipped), job.backend, settings.workers, settings.wait, is_local, settings.address)
        self._repeater = Repeater(job)
        self._keys = itertools.count()
        self._running: tuple[dict[int, Shard], dict[int, Shard]] = {}, {}  # on cores, and on GPUs
        self._capacity = self.worker_counts = WorkerCounts(0)
        self.started, self.under_way = False, 0.0
        self._gpus_work = True  # Once a GPU has been dropped, all shards are sized for cores.
        if joined:
            from lexbatch.sweep.executors.ray.pool import Pool

            if settings.name != "auto":
                log.info("Using the Ray that this process is already connected to.")
            self._connection: Pool | Child = Pool(config)
        else:
            self._connection = Child(config)

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        for for_gpu in (True, False):
            if len(self._running[for_gpu]) < self._capacity[for_gpu]:
                key = next(self._keys)
                shard = self._running[for_gpu][key] = cut(for_gpu and self._gpus_work)
                self._connection.submit(key, for_gpu, pickle.dumps(shard))
                return True
        return False

    def collect(self, wait: bool = True) -> list[Ended]:
        status: PoolStatus | None = self._connection.status(_WAIT_SECONDS if wait else 0)
        if status is None:
            return []
        self.started, self._capacity = True, WorkerCounts(status.capacity, status.worker_counts[1])
        self.worker_counts = (
            WorkerCounts(*status.worker_counts) if self._gpus_work else WorkerCounts(sum(status.worker_counts))
        )
        self.under_way = status.under_way
        for level, note in status.notes:
            log.log(level, "%s", note)
        return [self._take(key, answer) for key, answer in status.ended]

    def abandon(self) -> list[Ended]:
        """Close, and give back the shards that are out."""
        self.close()
        return [(shard, Lost("Ray failed", free_retry=True)) for running in self._running for shard in running.values()]

    def close(self) -> None:
        self._connection.close()

    def _take(self, key: int, answer: bytes | tuple[str, bool]) -> Ended:
        for_gpu = key in self._running[True]
        outcome = pickle.loads(answer) if isinstance(answer, bytes) else Lost(*answer)
        if isinstance(outcome, Outcome) and outcome.first_answers:
            outcome.fatal = self._repeater.find_difference(self._running[for_gpu][key], outcome.first_answers)
        if for_gpu and isinstance(outcome, Outcome) and outcome.spans and not outcome.on_gpu:
            self._gpus_work = False
        return self._running[for_gpu].pop(key), outcome
