"""The driver: open a run, have its work done, and close it with its summary and report."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from lexbatch.errors import RunError
from lexbatch.statistics.summary import SUMMARY, summarise
from lexbatch.store.folder import REPORT, RESULTS, Folder, without_secrets
from lexbatch.store.holdings import result_names
from lexbatch.store.manifest import Manifest, package_versions
from lexbatch.store.resume import open_run
from lexbatch.sweep.config import reproducing_command
from lexbatch.sweep.dispatch import Progress, dispatch
from lexbatch.sweep.interrupts import Interrupts
from lexbatch.sweep.plan import ATTEMPTS, Plan
from lexbatch.sweep.shard import Job
from lexbatch.sweep.study import Study
from lexbatch.workload.trace import Trace

log = logging.getLogger(__name__)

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
                dispatch(plan, _job(study, folder), folder, manifest, interrupts, progress)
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
    settings = replace(study.sweep.settings, output=without_secrets(location))
    return Manifest("running", settings, reproducing_command(settings), package_versions(), study.points, inputs)


def _job(study: Study, folder: Folder) -> Job:
    settings = study.sweep.settings
    completeness = frozenset(point.model(study.inputs).is_complete for point in study.points)
    direct_output = folder.uri if folder.remote else None
    return Job(settings.seed, tuple(sorted(settings.solvers)), settings.backend, completeness, direct_output)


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
