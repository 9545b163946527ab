"""The driver: open a run, have its work done, and close it with its summary and report."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from lexbatch.errors import RunError
from lexbatch.parts.traffic.recording import Trace
from lexbatch.solvers.schedulers import changes
from lexbatch.statistics.summary import Summaries, write_summaries
from lexbatch.store.files.verifying import result_names
from lexbatch.store.folder import REPORT, RESULTS, Folder
from lexbatch.store.manifest import Manifest, package_versions
from lexbatch.store.resume import open_run
from lexbatch.store.uri import without_secrets
from lexbatch.sweep.config.commands import reproducing_command
from lexbatch.sweep.config.study import Study
from lexbatch.sweep.driver.advice import advice
from lexbatch.sweep.driver.dispatch import dispatch
from lexbatch.sweep.driver.interrupts import Interrupts
from lexbatch.sweep.driver.plan import ATTEMPTS, Plan
from lexbatch.sweep.driver.probe import probe_schedulers
from lexbatch.sweep.driver.progress import progress_display
from lexbatch.sweep.shard import Job
from lexbatch.sweep.warm_up import contract_kind
from lexbatch.text import abridged
from lexbatch.workload.draw import loop_kind

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 5
_MOST_POINTS_REPORTED_EARLY = 5000  # A run that stops early gets its report where that takes only seconds.
_MANY_SLOTS, _LONG_SEQUENCE = 10**8, 10**5  # Either takes minutes at the default size.


@dataclass(frozen=True)
class Destination:
    location: str
    resume_command: str  # the command that continues the run, with the other jobs of its multirun


class Listener:
    """Told how runs are getting on. This one, for `lexbatch.run`, only shows progress where someone is watching."""

    logs_progress = False  # also where standard error is a pipe or a file

    def job_begins(self, overrides: str, /) -> None:
        """Called before each job of a multirun."""

    def summarised(self, summaries: Summaries) -> None:
        """Called as soon as the rows are stored, before the report is drawn."""

    def reported(self, folder: Folder, has_report: bool) -> None:
        """Called at the end, even if some points have failed."""


def drive(study: Study, destination: Destination, listener: Listener) -> Folder:
    """Run the study. Whatever stops it, the stored rows stay, and the error says how to go on."""
    folder, manifest = Folder(destination.location), _manifest(study, destination.location)
    how_to_continue = f"To continue: {destination.resume_command}"
    manifest.notes = probe_schedulers(study)
    for note in manifest.notes:
        log.warning("%s", note)
    with Interrupts() as interrupts, open_run(folder, manifest, study.inputs) as stored_results:
        plan = Plan(manifest, study.inputs, stored_results, study.functions)
        try:
            if plan.stored:
                log.info("Continuing the run in %s, which holds %s instances.", folder.location, f"{plan.stored:,}")
            if plan.has_work:
                _note_long_sequences(plan, manifest)
                _discard_report(folder)
                with progress_display(listener.logs_progress) as progress:
                    dispatch(plan, _job(study, folder, manifest), folder, manifest, interrupts, progress)
            if folder.remote:  # A worker that was given up for lost may have written all the same.
                for name in set(result_names(folder)) - stored_results.files:
                    folder.delete(f"{RESULTS}/{name}")
        except BaseException as error:
            # Compiled code and libraries can turn an interrupt into some other exception.
            interrupted = interrupts.requested or isinstance(error, KeyboardInterrupt)
            _close_early(folder, manifest, plan, interrupts, "interrupted" if interrupted else "failed")
            if interrupted:
                raise KeyboardInterrupt(f"Stopped with {plan.stored:,} instances stored. {how_to_continue}") from None
            if isinstance(error, RunError):
                raise RunError(f"{error}\nStored rows are kept. {how_to_continue}") from error
            raise
        try:
            with interrupts.shielded():
                summaries = _close(folder, manifest, plan, "failed" if plan.failures else "complete")
                if notes := list(advice(study, stored_results, summaries)):
                    manifest.notes += notes
                    manifest.write(folder)
            interrupts.check()
            listener.summarised(summaries)
            for note in manifest.notes:
                log.warning("%s", note)
            if manifest.settings.report:
                _report(folder, manifest, plan, summaries)
            interrupts.check()
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"Stopped before the report was written. {how_to_continue}") from None
        except RunError as error:
            raise RunError(f"{error}\nStored rows are kept. {how_to_continue}") from error
    listener.reported(folder, manifest.settings.report)
    if manifest.failures:
        raise _failure(manifest.failures, how_to_continue)
    return folder


def _manifest(study: Study, location: str) -> Manifest:
    inputs = {name: {"path": study.paths[name], **_by_session(content)} for name, content in study.inputs.items()}
    settings = replace(study.sweep.settings, output=without_secrets(location))
    command = reproducing_command(settings) if study.has_command else None
    records: dict[str, Any] = {name: changes.record(function) for name, function in study.functions.items()}
    return Manifest(
        "running",
        settings,
        command,
        package_versions(),
        study.points,
        inputs,
        schedulers=records,
        metrics=study.metrics,
    )


def _by_session(content: Any) -> dict[str, Any]:
    if isinstance(content, Trace):
        return {"session_labels": content.labels}
    return {"session_weights": list(map(float, content))} if isinstance(content, tuple) else {}


def _job(study: Study, folder: Folder, manifest: Manifest) -> Job:
    settings, models = study.sweep.settings, (point.model(study.inputs) for point in study.points)
    examples = {
        (model.switch.is_complete, model.switch.budget is None, loop_kind(model), contract_kind(model)): model
        for model in models
    }
    return Job(
        settings.seed,
        tuple(sorted(settings.solvers)),
        settings.backend,
        frozenset(model.switch.is_complete for model in examples.values()),
        direct_output=folder.uri if folder.remote else None,
        functions=study.functions,
        rows=settings.rows,
        baseline=settings.baseline,
        examples=tuple(examples.values()),
        metrics=manifest.metrics,
        own_columns=manifest.own_columns,
    )


def _note_long_sequences(plan: Plan, manifest: Manifest) -> None:
    slots, longest = plan.slots_queued
    if slots >= _MANY_SLOTS or longest >= _LONG_SEQUENCE:
        log.warning(
            "This run has %s slots to simulate, in sequences of up to %s with their warm-up. A sequence is stored only "
            "when it ends. For a shorter run, lower instances, sweep.slots or sweep.warmup.",
            f"at least {slots:,}" if manifest.settings.precision else f"{slots:,}",
            f"{longest:,}",
        )


def _close(folder: Folder, manifest: Manifest, plan: Plan, state: str) -> Summaries:
    manifest.state, manifest.failures, manifest.stored = state, list(plan.failures.values()), plan.stored
    for name, function in plan.functions.items():
        manifest.schedulers[name] = changes.without_own_changes(manifest.schedulers[name], changes.record(function))
    manifest.write(folder)
    return write_summaries(folder, manifest, plan.stored_results)


def _close_early(folder: Folder, manifest: Manifest, plan: Plan, interrupts: Interrupts, state: str) -> None:
    with suppress(RunError, KeyboardInterrupt):
        with interrupts.shielded():
            summaries = _close(folder, manifest, plan, state)
        if manifest.settings.report and 0 < len(plan.stored_results.points) <= _MOST_POINTS_REPORTED_EARLY:
            log.info("Writing the report of what is stored. Ctrl-C skips it.")
            interrupts.requested = False
            _report(folder, manifest, plan, summaries)


def _report(folder: Folder, manifest: Manifest, plan: Plan, summaries: Summaries) -> None:
    from lexbatch.report.page import write_report  # The first shard need not wait for this.

    write_report(folder, manifest, plan.stored_results, summaries.points)


def _discard_report(folder: Folder) -> None:
    """It would not describe the rows that are about to be added."""
    if folder.exists(REPORT):
        from lexbatch.report.page import delete_report

        delete_report(folder)


def _failure(failures: list[str], how_to_continue: str) -> RunError:
    lines = [f"  {failure}" for failure in abridged(failures, most=_FAILURES_SHOWN)]
    if len(failures) > _FAILURES_SHOWN:
        lines[-1] += ", listed in manifest.json"
    return RunError(
        "\n".join([f"These failed {ATTEMPTS} times, and their points are unfinished:", *lines, how_to_continue])
    )
