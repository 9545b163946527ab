"""Open a folder for a sweep: start a run there, continue the one that is there, or refuse and touch nothing."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os.path import abspath

from pyarrow import fs

from lexbatch.errors import InputError
from lexbatch.store.folder import PARTIAL, RESULTS, Folder
from lexbatch.store.holdings import Holdings, result_names, survey
from lexbatch.store.lock import LOCK, lock
from lexbatch.store.manifest import MANIFEST, Manifest
from lexbatch.store.saved_inputs import save_input
from lexbatch.workload.point import Inputs

log = logging.getLogger(__name__)

SET_ASIDE = "set-aside"
_NO_CONTENT = {LOCK, PARTIAL, ".DS_Store", "Thumbs.db", "lost+found"}


@contextmanager
def open_run(folder: Folder, manifest: Manifest, inputs: Inputs) -> Iterator[Holdings]:
    """Hold the folder for `manifest`, which is written, and yield what the folder has already."""
    before = _contents(folder)
    stored, holdings = _inspect(folder, manifest)
    with lock(folder):
        if _contents(folder) != before:  # Another driver was at work until just now.
            stored, holdings = _inspect(folder, manifest)
        if stored is not None and holdings.files:
            # A file that has moved keeps the path that the stored rows give it.
            values = {point.id: point.values for point in stored.points}
            manifest.points = [replace(point, values=values.get(point.id, point.values)) for point in manifest.points]
            manifest.backends = stored.backends
            if stored.versions["lexbatch_source"] != manifest.versions["lexbatch_source"]:
                log.warning(
                    "Another build of lexbatch (%s) began this run. Its rows are kept.", stored.versions["lexbatch"]
                )
        for name in folder.names(PARTIAL):
            folder.delete(f"{PARTIAL}/{name}")
        manifest.write(folder)
        folder.make(RESULTS)
        for name, content in inputs.items():
            save_input(folder, name, content)
        for name in holdings.unusable:
            folder.move(f"{RESULTS}/{name}", f"{SET_ASIDE}/{name}.bad")
            log.warning("%s/%s is damaged or repeats other rows. It is now in %s/.", RESULTS, name, SET_ASIDE)
        yield holdings


def _contents(folder: Folder) -> tuple[bytes, list[str]] | None:
    if folder.kind() == fs.FileType.File:
        raise InputError(f"output={folder.location} is a file. Name a folder.")
    return (folder.read(MANIFEST), result_names(folder)) if folder.exists(MANIFEST) else None


def _inspect(folder: Folder, manifest: Manifest) -> tuple[Manifest | None, Holdings]:
    if not folder.exists(MANIFEST):
        if others := sorted(set(folder.names()) - _NO_CONTENT):
            raise InputError(
                f"{folder.location} holds something else ({others[0]}) and no {MANIFEST}. "
                "Choose a new or empty folder as output."
            )
        return None, Holdings()
    stored = Manifest.read(folder)
    holdings = survey(folder, stored)
    if holdings.files and (conflict := _conflict(stored, manifest, holdings)):
        raise InputError(f"The run in {folder.location} cannot be continued: {conflict}, or choose another output.")
    return stored, holdings


def _conflict(stored: Manifest, wanted: Manifest, holdings: Holdings) -> str | None:
    """Why the stored rows cannot be part of the wanted run, with the fix."""
    if stored.settings.seed != wanted.settings.seed:
        return f"it has seed={stored.settings.seed}, not {wanted.settings.seed}. Use that seed"
    if sorted(stored.settings.solvers) != sorted(wanted.settings.solvers):
        return f"it has solvers=[{','.join(stored.settings.solvers)}]. Use those solvers"
    # Where points stop must be where the new command alone would have stopped them.
    if (wanted.settings.precision or 0) > (stored.settings.precision or 0):
        return f"it has precision={stored.settings.precision or 'null'}, which can be tightened only. Keep that"
    caps = {point.id: point.instances for point in wanted.points}
    wanted_paths = {abspath(entry["path"]) for entry in wanted.inputs.values()}
    for point in stored.points:
        if (frontier := holdings.frontier(point.id)) <= caps.get(point.id, 0):
            continue
        if point.id in caps:
            return f"it holds instances up to {frontier:,} of {point.id}. Ask for at least instances={frontier}"
        for digest in point.digests.values():
            if digest not in wanted.inputs and abspath(path := stored.inputs[digest]["path"]) in wanted_paths:
                return f"the content of {path} has changed since. Restore the file"
        return f"it holds the point {point.id}, which this sweep lacks. Keep the old values beside the new ones"
    return None
