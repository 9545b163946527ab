"""Every fault of a run folder, for `lexbatch check`."""

from lexbatch.errors import InputError
from lexbatch.store.digest import is_whole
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
    if lack := lost_instances(manifest, holdings):
        faults.append(lack)
    for name in manifest.inputs:
        try:
            load_input(folder, name)
        except InputError:
            faults.append(f"inputs/{name}.npz is missing or damaged.")
    # The summaries of format 1 have no digest, and stay until the run next ends.
    for name in (SUMMARY, CLASS_SUMMARY) if folder.exists(CLASS_SUMMARY) else ():
        if folder.exists(name) and not is_whole(folder.read(name)):
            faults.append(f"{name} is damaged.")
    return len(holdings.files), faults
