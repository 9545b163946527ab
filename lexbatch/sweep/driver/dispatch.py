"""Hand a plan's shards to an executor, and store what comes back."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from lexbatch.errors import RunError
from lexbatch.settings.executor import ExecutorSettings
from lexbatch.store.files.result_file import file_name
from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.manifest import Manifest
from lexbatch.sweep.driver.interrupts import Interrupts
from lexbatch.sweep.driver.plan import ATTEMPTS, Plan
from lexbatch.sweep.executors.auto import Auto
from lexbatch.sweep.executors.ray.executor import RayExecutor
from lexbatch.sweep.executors.threads import Threads
from lexbatch.sweep.shard import Ended, Job, Lost, Outcome, Shard, WorkerCounts

log = logging.getLogger(__name__)

# Called while workers are running, with the numbers of instances stored, wanted, and done but not yet stored.
Progress = Callable[[int, int, float], None]

_PROGRESS_SECONDS = 0.1


class Executor(Protocol):
    @property
    def worker_counts(self) -> WorkerCounts: ...

    @property
    def under_way(self) -> float:
        """The instances that running shards have done so far. Half a sequence counts as a half."""

    def offer(self, cut: Callable[[bool], Shard]) -> bool:
        """Take one shard from `cut`, which is told whether it is for a GPU, or return False if there is no room."""

    def collect(self) -> list[Ended]:
        """The shards that have ended. It returns soon even if none has."""

    def close(self) -> None: ...


def open_executor(settings: ExecutorSettings, job: Job, seconds_left: Callable[[WorkerCounts], float]) -> Executor:
    """`seconds_left` says how long some workers would take over the shards that are not yet handed out."""
    if settings.name == "inline":
        return Threads(job, 1)
    if settings.name == "auto":
        return Auto(settings, job, seconds_left)
    return RayExecutor(settings, job)


def dispatch(
    plan: Plan, job: Job, folder: Folder, manifest: Manifest, interrupts: Interrupts, progress: Progress
) -> None:
    """Return when the plan has no work left."""
    job = replace(job, core_seconds=plan.seconds_left(WorkerCounts(cpus=1)))
    executor = open_executor(manifest.settings.executor, job, plan.seconds_left)
    try:
        _work(plan, executor, folder, manifest, interrupts, progress)
    finally:
        with interrupts.shielded():
            executor.close()


def _work(
    plan: Plan, executor: Executor, folder: Folder, manifest: Manifest, interrupts: Interrupts, progress: Progress
) -> None:
    running, unwritten, shown = 0, 0, 0.0
    announced = {""}

    def hand_out() -> None:
        nonlocal running
        while plan.has_work and executor.offer(lambda for_gpu: plan.next_shard(*executor.worker_counts, for_gpu)):
            running += 1

    while plan.has_work or running:
        hand_out()
        if running and time.monotonic() - shown > _PROGRESS_SECONDS:
            progress(plan.stored, plan.wanted, executor.under_way)
            shown = time.monotonic()
        interrupts.check()
        folder.check_held()
        ended = executor.collect()
        running -= len(ended)
        hand_out()  # Workers get their next shards before their last ones are stored, and never wait for the disk.
        for shard, outcome in ended:
            if isinstance(outcome, Outcome):
                # A worker reports an unwritten file only after retrying for minutes, so a few such reports end the run.
                unwritten = unwritten + 1 if outcome.unwritten else 0
                if unwritten >= ATTEMPTS * max(1, sum(executor.worker_counts)):
                    raise RunError(outcome.unwritten)
                if outcome.backend_note not in announced:
                    log.info("Backend: %s.", outcome.backend_note)
                    announced.add(outcome.backend_note)
                    manifest.backends = sorted({*manifest.backends, outcome.backend_note})
            with interrupts.shielded():
                store(plan, folder, shard, outcome)
    progress(plan.stored, plan.wanted, 0.0)
    interrupts.check()


def store(plan: Plan, folder: Folder, shard: Shard, outcome: Outcome | Lost) -> None:
    if isinstance(outcome, Lost):
        plan.record_loss(shard, outcome)
        return
    if outcome.fatal is not None:
        raise outcome.fatal
    if outcome.unwritten:
        log.warning("%s Its shard will be run again.", outcome.unwritten)
        plan.record_loss(shard, Lost(outcome.unwritten, free_retry=True))
        return
    name = file_name(outcome.spans)
    if outcome.content is not None:
        folder.write(f"{RESULTS}/{name}", outcome.content)
    plan.record(shard, outcome, name)
