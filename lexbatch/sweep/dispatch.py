"""Hand a plan's shards to an executor, and store what comes back."""

import logging
import time
from collections.abc import Callable

from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.result_file import file_name
from lexbatch.sweep.executors import Executor, open_executor
from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.plan import Plan
from lexbatch.sweep.shard import Ended, Job, Lost, Outcome, Shard

log = logging.getLogger(__name__)

# Told the instances that are stored and the instances that are wanted, whenever workers are at work.
Progress = Callable[[int, int], None]

_PROGRESS_SECONDS = 0.1


def dispatch(
    plan: Plan, job: Job, folder: Folder, manifest: Manifest, interrupts: Interrupts, progress: Progress
) -> None:
    """Return when the plan has no work left."""
    executor = open_executor(manifest.settings.executor, job, plan.seconds_left)
    try:
        _work(plan, executor, folder, manifest, interrupts, progress)
    finally:
        with interrupts.shielded():
            executor.close()


def _work(
    plan: Plan, executor: Executor, folder: Folder, manifest: Manifest, interrupts: Interrupts, progress: Progress
) -> None:
    running, shown = 0, 0.0
    announced = {""}

    def hand_out() -> None:
        nonlocal running
        while plan.has_work and executor.offer(lambda for_gpu: plan.next_shard(*executor.staff, for_gpu)):
            running += 1

    while plan.has_work or running:
        hand_out()
        if running and time.monotonic() - shown > _PROGRESS_SECONDS:
            progress(plan.stored, plan.wanted)
            shown = time.monotonic()
        interrupts.check()
        ended: list[Ended] = executor.collect()
        running -= len(ended)
        hand_out()  # Workers get their next shards before their last ones are stored, and never wait for the disk.
        for shard, outcome in ended:
            if isinstance(outcome, Outcome) and outcome.backend_note not in announced:
                log.info("Backend: %s.", outcome.backend_note)
                announced.add(outcome.backend_note)
                manifest.backends = sorted({*manifest.backends, outcome.backend_note})
            with interrupts.shielded():
                store(plan, folder, shard, outcome)
    progress(plan.stored, plan.wanted)
    interrupts.check()


def store(plan: Plan, folder: Folder, shard: Shard, outcome: Outcome | Lost) -> None:
    if isinstance(outcome, Lost):
        plan.record_loss(shard, outcome)
        return
    if outcome.fatal is not None:
        raise outcome.fatal
    name = file_name(outcome.spans)
    if outcome.content is not None:
        folder.write(f"{RESULTS}/{name}", outcome.content)
    plan.record(shard, outcome, name)
