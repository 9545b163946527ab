"""Hand a plan's shards to an executor, and store what comes back."""

import logging
from collections.abc import Callable

from lexbatch.store.folder import RESULTS, Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.result_file import file_name
from lexbatch.sweep.executors import Executor, open_executor
from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.plan import Plan
from lexbatch.sweep.shard import Job, Lost, Outcome, Shard

log = logging.getLogger(__name__)

# Told the instances that are stored and the instances that are wanted, whenever workers are at work.
Progress = Callable[[int, int], None]


def dispatch(
    plan: Plan, job: Job, folder: Folder, manifest: Manifest, interrupts: Interrupts, progress: Progress
) -> None:
    """Return when the plan has no work left."""
    with open_executor(manifest.settings.executor, job, interrupts) as executor:
        _work(plan, executor, folder, manifest, interrupts, progress)


def _work(
    plan: Plan, executor: Executor, folder: Folder, manifest: Manifest, interrupts: Interrupts, progress: Progress
) -> None:
    running = 0
    ended: list[tuple[Shard, Outcome | Lost]] = []
    announced: set[str] = set()
    while plan.has_work or running or ended:
        interrupts.check()
        for reason in sorted(executor.backends - announced):
            log.info("Backend: %s.", reason)
            announced.add(reason)
            manifest.backends = sorted({*manifest.backends, reason})
        # Workers get their next shards before their last ones are stored, so that they never wait for the disk.
        while plan.has_work and executor.has_idle_worker:
            executor.submit(plan.next_shard(executor.workers))
            running += 1
        with interrupts.shielded():
            for shard, outcome in ended:
                store(plan, folder, shard, outcome)
        if running or ended:
            progress(plan.stored, plan.wanted)
        interrupts.check()
        can_submit = plan.has_work and executor.has_idle_worker
        ended = executor.collect() if (running or plan.has_work) and not can_submit else []
        running -= len(ended)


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
