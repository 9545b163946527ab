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
from lexbatch.sweep.executors.ray.connection import PROXIES, Link, Report, Terms, connect
from lexbatch.sweep.executors.ray.repeating import Repeater
from lexbatch.sweep.shard import Ended, Job, Lost, Outcome, Shard, WorkerCounts

log = logging.getLogger(__name__)

_WAIT_SECONDS = 0.1


def joined_ray() -> bool:
    """Whether the caller has connected this process to Ray. Asking must not import it."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


class OnRay:
    def __init__(self, settings: ExecutorSettings, job: Job) -> None:
        joined = joined_ray()
        own = settings.name != "cluster" and not joined
        # Workers get the caller's proxy back, for an object store or a user's scheduler.
        setup = pickle.dumps((replace(job, functions={}), {name: os.environ.get(name) for name in PROXIES if own}))
        shipped = pickle.dumps([ship(name, function) for name, function in job.functions.items()])
        terms = Terms((setup, shipped), job.backend, settings.workers, settings.wait, own, settings.address)
        self._repeater = Repeater(job)
        self._keys = itertools.count()
        self._held: tuple[dict[int, Shard], dict[int, Shard]] = {}, {}  # for cores and for GPUs, as in a WorkerCounts
        self._room = self.worker_counts = WorkerCounts(0)
        self.started = False
        self._gpus_sound = True  # Once one has been dropped, a shard for its worker must suit a core.
        if joined and settings.name != "auto":
            log.info("Using the Ray that this process is already connected to.")
        self._link: Link = connect(terms, joined)

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        for for_gpu in (True, False):
            if len(self._held[for_gpu]) < self._room[for_gpu]:
                key = next(self._keys)
                shard = self._held[for_gpu][key] = cut(for_gpu and self._gpus_sound)
                self._link.submit(key, for_gpu, pickle.dumps(shard))
                return True
        return False

    def collect(self, wait: bool = True) -> list[Ended]:
        report: Report | None = self._link.report(_WAIT_SECONDS * wait)
        if report is None:
            return []
        self.started, self._room = True, WorkerCounts(report.room, report.worker_counts[1])
        self.worker_counts = (
            WorkerCounts(*report.worker_counts) if self._gpus_sound else WorkerCounts(sum(report.worker_counts))
        )
        for level, note in report.notes:
            log.log(level, "%s", note)
        return [self._take(key, answer) for key, answer in report.ended]

    def abandon(self) -> list[Ended]:
        """Close, and give back the shards that are out."""
        self.close()
        return [(shard, Lost("Ray failed", free_retry=True)) for held in self._held for shard in held.values()]

    def close(self) -> None:
        self._link.close()

    def _take(self, key: int, answer: bytes | tuple[str, bool]) -> Ended:
        for_gpu = key in self._held[True]
        outcome = pickle.loads(answer) if isinstance(answer, bytes) else Lost(*answer)
        if isinstance(outcome, Outcome) and outcome.first_answers:
            outcome.fatal = self._repeater.find_difference(outcome.first_answers)
        if for_gpu and isinstance(outcome, Outcome) and outcome.spans and not outcome.on_gpu:
            self._gpus_sound = False
        return self._held[for_gpu].pop(key), outcome
