"""Open a folder for a sweep: start a run there, continue the one that is there, or refuse and touch nothing."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from os.path import abspath
from typing import Any

from pyarrow import fs

from lexbatch.errors import InputError
from lexbatch.solvers.schedulers import changes
from lexbatch.store.files.verifying import Fault, bring_up_to_date, result_names
from lexbatch.store.folder import PARTIAL, RESULTS, Folder
from lexbatch.store.lock import LOCK, lock
from lexbatch.store.manifest import FORMAT_VERSION, MANIFEST, DamagedManifestError, Manifest
from lexbatch.store.saved_inputs import save_input
from lexbatch.store.stored_results import StoredResults, refuse_foreign_files, survey
from lexbatch.workload.point import Inputs

log = logging.getLogger(__name__)

SET_ASIDE = "set-aside"
_NO_CONTENT = {LOCK, PARTIAL, ".DS_Store", "Thumbs.db", "lost+found"}


@contextmanager
def open_run(folder: Folder, manifest: Manifest, inputs: Inputs) -> Iterator[StoredResults]:
    """Lock the folder, write `manifest` to it, and yield the results that it already holds."""
    before = _contents(folder)
    stored, stored_results = _inspect(folder, manifest)
    with lock(folder):
        if _contents(folder) != before:  # Another driver was at work until just now.
            stored, stored_results = _inspect(folder, manifest)
        if stored is not None and stored_results.files:
            _carry_over(stored, manifest)
            if stored.own_columns != manifest.own_columns:
                stored_results.outdated = sorted(stored_results.files)
        elif stored_results.files:
            unrecorded = [*manifest.schedulers, *(["its precision"] if manifest.settings.precision else [])]
            unsure = f" They do not record {' or '.join(unrecorded)}, so be sure of that." if unrecorded else ""
            log.warning("%s was lost or damaged. The run is recovered from its result files.%s", MANIFEST, unsure)
        if stored is None and folder.exists(MANIFEST):
            _set_aside(folder, MANIFEST)
        for name in folder.names(PARTIAL):
            folder.delete(f"{PARTIAL}/{name}")
        # The manifest goes first: from then on, a release that knows only the earlier format refuses the run.
        manifest.write(folder)
        folder.make(RESULTS)
        for name, content in inputs.items():
            save_input(folder, name, content)
        for name, fault in stored_results.faults.items():
            _set_aside(folder, f"{RESULTS}/{name}")
            log.warning("%s/%s %s. It is now in %s/.", RESULTS, name, fault.value, SET_ASIDE)
        if stored_results.outdated:
            log.info("Bringing %d result files up to format %d.", len(stored_results.outdated), FORMAT_VERSION)
            bring_up_to_date(folder, stored_results.outdated, manifest.own_columns)
        yield stored_results


def _carry_over(stored: Manifest, manifest: Manifest) -> None:
    # A file that has moved keeps the path that the stored rows give it.
    values = {point.id: point.values for point in stored.points}
    manifest.points = [replace(point, values=point.values | values.get(point.id, {})) for point in manifest.points]
    manifest.backends = stored.backends
    if stored.versions["lexbatch_source"] != manifest.versions["lexbatch_source"]:
        log.warning("Another build of lexbatch (%s) began this run. Its rows are kept.", stored.versions["lexbatch"])
    manifest.metrics = stored.metrics
    for name, record in _in_both(stored, manifest).items():
        if doubt := changes.compare(stored.schedulers.get(name), record).doubt:
            log.warning("Cannot tell whether %s has changed: %s. Its old rows are kept.", name, doubt)
        manifest.schedulers[name] = changes.continued(stored.schedulers.get(name), record)


def _in_both(stored: Manifest, wanted: Manifest) -> dict[str, Any]:
    """The records of the wanted functions, less any traffic or policy that only new points have."""
    return {
        name: record
        for name, record in wanted.schedulers.items()
        if name in (*stored.schedulers, *stored.settings.solvers)
    }


def _set_aside(folder: Folder, path: str) -> None:
    """Move a damaged file out of the way. It gets a new name each time, since it may be damaged more than once."""
    name = path.rpartition("/")[2]
    names = (f"{SET_ASIDE}/{name}{f'.{number}' if number > 1 else ''}.bad" for number in itertools.count(1))
    folder.move(path, next(target for target in names if not folder.exists(target)))


def _contents(folder: Folder) -> tuple[bytes, list[str]]:
    if folder.kind() == fs.FileType.File:
        raise InputError(f"output={folder.location} is a file. Name a folder.")
    return folder.read(MANIFEST) if folder.exists(MANIFEST) else b"", result_names(folder)


def _inspect(folder: Folder, manifest: Manifest) -> tuple[Manifest | None, StoredResults]:
    try:
        stored = Manifest.read(folder)
    except DamagedManifestError:
        return None, _recover(folder, manifest)
    stored_results = survey(folder, stored)
    if stored_results.faults and not stored_results.files:
        # In format 1, a manifest can be garbled and still look sound. Its files then seem to be another run's.
        with suppress(InputError):
            if (recovered := _recover(folder, manifest)).files:
                return None, recovered
    refuse_foreign_files(folder, stored_results)
    _refuse_conflict(folder, stored, manifest, stored_results)
    return stored, stored_results


def _recover(folder: Folder, manifest: Manifest) -> StoredResults:
    """Find the results of the wanted run in a folder whose manifest is lost or damaged."""
    stored_results = survey(folder, manifest)
    for name, fault in stored_results.faults.items():
        if fault is Fault.FOREIGN:
            raise InputError(
                f"{folder.location} has no sound {MANIFEST}, and {RESULTS}/{name} is not of this sweep. To recover the "
                "run, give the command that made it, with its seed, solvers and points. Or choose another output."
            )
    if not stored_results.files and (others := sorted(set(folder.names()) - _NO_CONTENT)):
        if MANIFEST not in others:
            raise InputError(
                f"{folder.location} holds something else ({others[0]}) and no {MANIFEST}. "
                "Choose a new or empty folder as output."
            )
        if LOCK not in folder.names() or RESULTS not in others:
            raise InputError(f"{folder.location}/{MANIFEST} is damaged, or is not lexbatch's. Use another folder.")
    _refuse_conflict(folder, manifest, manifest, stored_results)
    return stored_results


def _refuse_conflict(folder: Folder, stored: Manifest, wanted: Manifest, stored_results: StoredResults) -> None:
    if stored_results.files and (conflict := _conflict(stored, wanted, stored_results)):
        raise InputError(f"The run in {folder.location} cannot be continued: {conflict}, or choose another output.")


def _conflict(stored: Manifest, wanted: Manifest, stored_results: StoredResults) -> str | None:
    """Why the stored rows cannot be part of the wanted run, with the fix."""
    if stored.settings.seed != wanted.settings.seed:
        return f"it has seed={stored.settings.seed}, not {wanted.settings.seed}. Use that seed"
    if sorted(stored.settings.solvers) != sorted(wanted.settings.solvers):
        return f"it has solvers=[{','.join(stored.settings.solvers)}]. Use those solvers"
    if stored.settings.baseline != wanted.settings.baseline:
        return f"its sums compare with baseline={stored.settings.baseline}. Keep that"
    if sorted(stored.settings.metrics) != sorted(wanted.settings.metrics):
        return f"it has metrics=[{','.join(stored.settings.metrics)}]. Use those metrics"
    for name, record in _in_both(stored, wanted).items():
        if changed := changes.compare(stored.schedulers.get(name), record).changed:
            role = "solver " if name in wanted.settings.solvers else ""
            return f"{role}{name} has changed since ({changed}). Restore it"
    if stored.settings.rows != wanted.settings.rows:
        return f"it has rows={str(stored.settings.rows).lower()}. Keep that"
    # Where points stop must be where the new command alone would have stopped them.
    if (wanted.settings.precision or 0) > (stored.settings.precision or 0):
        return f"it has precision={stored.settings.precision or 'null'}, and that cannot be added or raised. Keep it"
    caps = {point.id: point.instances for point in wanted.points}
    wanted_paths = {abspath(entry["path"]) for entry in wanted.inputs.values()}
    for point in stored.points:
        if (frontier := stored_results.frontier(point.id)) <= caps.get(point.id, 0):
            continue
        if point.id in caps:
            return f"it holds instances up to {frontier:,} of {point.id}. Ask for at least instances={frontier}"
        for digest in point.digests.values():
            if digest not in wanted.inputs and abspath(path := stored.inputs[digest]["path"]) in wanted_paths:
                return f"the content of {path} has changed since, or the way in which it is read. Restore that"
        return f"it holds the point {point.id}, which this sweep lacks. Keep the old values beside the new ones"
    return None
