"""The driver: hand out shards, store what comes back, and close the run with its summary and report."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa

from lexbatch.errors import RunError
from lexbatch.report.summary import SUMMARY, summarise
from lexbatch.store.folder import REPORT, RESULTS, Folder, without_secrets
from lexbatch.store.holdings import result_names
from lexbatch.store.manifest import Manifest, package_versions
from lexbatch.store.result_file import file_name
from lexbatch.store.resume import open_run
from lexbatch.sweep.config import reproducing_command
from lexbatch.sweep.executors import Executor, open_executor
from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.plan import ATTEMPTS, Plan
from lexbatch.sweep.points import Study
from lexbatch.sweep.shard import Job, Lost, Outcome, Shard
from lexbatch.workload.trace import Trace

log = logging.getLogger(__name__)

# Told the instances that are stored and the instances that are wanted, whenever workers are at work.
Progress = Callable[[int, int], None]
_FAILURES_SHOWN = 5


@dataclass(frozen=True)
class Destination:
    location: str
    onward: str  # the command that continues the run, with the other jobs of its multirun


@dataclass(frozen=True)
class Finished:
    folder: Folder
    manifest: Manifest
    summary: pa.Table
    error: RunError | None  # Some points failed, and the others are complete.


def drive(study: Study, destination: Destination, progress: Progress) -> Finished:
    """Run the study. Whatever stops it, the stored rows stay, and the error says how to go on."""
    folder, manifest = Folder(destination.location), _manifest(study, destination.location)
    onward = f"To continue: {destination.onward}"
    with Interrupts() as interrupts, open_run(folder, manifest, study.inputs) as holdings:
        plan = Plan(manifest, study.inputs, holdings)
        try:
            if plan.stored:
                log.info("Continuing the run in %s, which holds %s instances.", folder.location, f"{plan.stored:,}")
            if plan.has_work:
                folder.delete(REPORT)  # It would pass for that of the rows to come.
                job = _job(study, folder)
                with open_executor(study.sweep.config["executor"], job, interrupts) as executor:
                    _work(plan, executor, folder, manifest, interrupts, progress)
            if folder.remote:  # A worker that was given up for lost may have written all the same.
                for name in set(result_names(folder)) - holdings.files:
                    folder.delete(f"{RESULTS}/{name}")
        except BaseException as error:
            # Compiled code and libraries can turn an interrupt into some other exception.
            interrupted = interrupts.requested or isinstance(error, KeyboardInterrupt)
            with interrupts.shielded(), suppress(RunError):
                _close(folder, manifest, plan, "interrupted" if interrupted else "failed")
            if interrupted:
                raise KeyboardInterrupt(f"Stopped with {plan.stored:,} instances stored. {onward}") from None
            if isinstance(error, RunError):
                raise RunError(f"{error}\nStored rows are kept. {onward}") from error
            raise
        try:
            with interrupts.shielded():
                summary = _close(folder, manifest, plan, "failed" if plan.failures else "complete")
            interrupts.check()
            from lexbatch.report.page import write_report  # Only now is matplotlib's time and memory spent.

            write_report(folder, manifest, holdings, summary)
            interrupts.check()
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"Stopped before the report was written. {onward}") from None
        except RunError as error:
            raise RunError(f"{error}\nStored rows are kept. {onward}") from error
    return Finished(folder, manifest, summary, _failure(manifest.failures, onward))


def _manifest(study: Study, location: str) -> Manifest:
    inputs = {
        name: {"path": study.paths[name]} | ({"session_labels": content.labels} if isinstance(content, Trace) else {})
        for name, content in study.inputs.items()
    }
    config = study.sweep.config | {"output": without_secrets(location)}
    return Manifest("running", config, reproducing_command(config), package_versions(), study.points, inputs)


def _job(study: Study, folder: Folder) -> Job:
    config = study.sweep.config
    completeness = frozenset(point.model(study.inputs).is_complete for point in study.points)
    direct_output = folder.uri if folder.remote else None
    return Job(config["seed"], tuple(sorted(config["solvers"])), config["backend"], completeness, direct_output)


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


def _close(folder: Folder, manifest: Manifest, plan: Plan, state: str) -> pa.Table:
    summary = summarise(manifest, plan.holdings)
    manifest.state, manifest.failures = state, list(plan.failures.values())
    folder.write_table(SUMMARY, summary)
    manifest.write(folder)
    return summary


def _failure(failures: list[str], onward: str) -> RunError | None:
    if not failures:
        return None
    lines = [f"  {failure}" for failure in failures[:_FAILURES_SHOWN]]
    if len(failures) > _FAILURES_SHOWN:
        lines.append(f"  and {len(failures) - _FAILURES_SHOWN} more, listed in manifest.json")
    return RunError("\n".join([f"These failed {ATTEMPTS} times, and their points are unfinished:", *lines, onward]))
