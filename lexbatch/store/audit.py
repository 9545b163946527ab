"""Every fault of a run folder, for `lexbatch check`."""

import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.errors import InputError
from lexbatch.store.files.digest import digest_matches, has_digest
from lexbatch.store.files.verifying import Fault, result_names, verify_files
from lexbatch.store.folder import Folder
from lexbatch.store.manifest import CLASS_SUMMARY, MANIFEST, SUMMARY, WAITS, DamagedManifestError, Manifest
from lexbatch.store.saved_inputs import load_input
from lexbatch.store.stored_results import StoredResults, describe_fault, lost_instances, survey


def audit(folder: Folder) -> tuple[int, list[str], str | None]:
    """Return the number of intact result files, a sentence for each fault, and the run's state if that is known."""
    try:
        manifest = Manifest.read(folder)
    except DamagedManifestError:
        if not result_names(folder) and not folder.exists(MANIFEST):
            raise
        faults = [describe_fault(folder, name, file) for name, file in verify_files(folder) if isinstance(file, Fault)]
        return len(result_names(folder)) - len(faults), [f"{MANIFEST} is missing or damaged.", *faults], None
    stored_results = survey(folder, manifest)
    faults = [describe_fault(folder, name, fault) for name, fault in stored_results.faults.items()]
    if shortfall := lost_instances(folder, manifest, stored_results):
        faults.append(shortfall)
    is_complete = not faults
    for name in manifest.inputs:
        try:
            load_input(folder, name)
        except InputError:
            faults.append(f"inputs/{name}.npz is missing or damaged.")
    if manifest.state != "running":
        has_waits = manifest.format_version > 3 and stored_results.having("delay", manifest.points)
        needed = [SUMMARY, CLASS_SUMMARY, *([WAITS] if has_waits else [])] if manifest.format_version > 1 else []
        for name in dict.fromkeys([*needed, *filter(folder.exists, [SUMMARY, WAITS])]):
            if (counts := _instances_by_point(folder, name, manifest)) is None:
                faults.append(f"{name} is missing or damaged.")
            elif is_complete and _is_stale(counts, stored_results, has_every_point=name == SUMMARY):
                faults.append(f"{name} does not sum up the result files. `lexbatch report` makes it again.")
    return len(stored_results.files), faults, manifest.state


def _instances_by_point(folder: Folder, summary: str, manifest: Manifest) -> dict[str, int] | None:
    """Return None if the summary is damaged. Format 1 has no digest, so there the only test is that it can be read."""
    content = folder.read(summary) if folder.exists(summary) else b""
    if (manifest.format_version > 1 or has_digest(content)) and not digest_matches(content):
        return None
    try:
        table = pq.ParquetFile(pa.BufferReader(content)).read()
        return dict(zip(table["point"].to_pylist(), table["instances"].to_pylist(), strict=True))
    except Exception:
        return None


def _is_stale(counts: dict[str, int], stored_results: StoredResults, has_every_point: bool) -> bool:
    points = counts.keys() | stored_results.points.keys() if has_every_point else counts
    return any(counts.get(point) != stored_results.instances(point) for point in points)
