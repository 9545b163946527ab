"""Every fault of a run folder, for `lexbatch check`."""

import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.errors import InputError
from lexbatch.store.digest import has_digest, is_whole
from lexbatch.store.folder import Folder
from lexbatch.store.holdings import describe_fault, lost_instances, survey
from lexbatch.store.manifest import CLASS_SUMMARY, MANIFEST, SUMMARY, DamagedManifestError, Manifest
from lexbatch.store.saved_inputs import load_input
from lexbatch.store.verifying import Fault, result_names, verify_files


def audit(folder: Folder) -> tuple[int, list[str]]:
    """How many result files are whole, and a sentence for each fault."""
    try:
        manifest = Manifest.read(folder)
    except DamagedManifestError:
        if not result_names(folder) and not folder.exists(MANIFEST):
            raise
        faults = [describe_fault(folder, name, file) for name, file in verify_files(folder) if isinstance(file, Fault)]
        return len(result_names(folder)) - len(faults), [f"{MANIFEST} is missing or damaged.", *faults]
    holdings = survey(folder, manifest)
    faults = [describe_fault(folder, name, fault) for name, fault in holdings.faults.items()]
    if lack := lost_instances(folder, manifest, holdings):
        faults.append(lack)
    for name in manifest.inputs:
        try:
            load_input(folder, name)
        except InputError:
            faults.append(f"inputs/{name}.npz is missing or damaged.")
    if manifest.state != "running":
        names = [SUMMARY, CLASS_SUMMARY] if manifest.format_version > 1 else [SUMMARY] * folder.exists(SUMMARY)
        faults += [f"{name} is missing or damaged." for name in names if not _is_sound(folder, name, manifest)]
    return len(holdings.files), faults


def _is_sound(folder: Folder, summary: str, manifest: Manifest) -> bool:
    """A summary of format 1 has no digest, and can only be tried."""
    content = folder.read(summary) if folder.exists(summary) else b""
    if manifest.format_version > 1 or has_digest(content):
        return is_whole(content)
    try:
        return pq.ParquetFile(pa.BufferReader(content)).read().num_columns > 0
    except Exception:
        return False
