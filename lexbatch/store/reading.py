"""`lexbatch.load_results` and `lexbatch.replay`."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from lexbatch.errors import InputError, RunError
from lexbatch.store.files.columns import RESULT_SCHEMA
from lexbatch.store.folder import RESULTS, Folder, Location
from lexbatch.store.manifest import Manifest
from lexbatch.store.saved_inputs import load_input
from lexbatch.store.stored_results import open_verified
from lexbatch.workload.draw import draw


def load_results(run: Location) -> ds.Dataset:
    """The rows of a run, finished or not. Every result file is verified first.

    Parameters
    ----------
    run : path or URI
        The run's folder.

    Returns
    -------
    pyarrow.dataset.Dataset
        A row for each instance and solver, in no particular order. Rows are read only on demand.

    Raises
    ------
    InputError
        If the folder holds no run, its manifest is damaged or of a newer format, or it was made with `rows=false`.
    RunError
        If a result file is damaged or cannot be read.

    Examples
    --------
    >>> import lexbatch, pyarrow.dataset as ds
    >>> results = lexbatch.load_results("outputs/smoke")
    >>> results.to_table(["k", "load", "matched"], filter=ds.field("solver") == "wlex").shape
    (800, 3)
    """
    manifest, stored_results = open_verified(folder := Folder(run))
    if not manifest.settings.rows:
        raise InputError(
            f"The run in {folder.location} has no rows, since it was made with rows=false. Use load_summary."
        )
    return results_dataset(folder, sorted(stored_results.files))


def results_dataset(folder: Folder, names: list[str]) -> ds.Dataset:
    checked = ds.ParquetFragmentScanOptions(page_checksum_verification=True)
    paths = [folder.path(f"{RESULTS}/{name}") for name in names]
    parquet = ds.ParquetFileFormat(default_fragment_scan_options=checked)
    return ds.FileSystemDataset.from_paths(paths, schema=RESULT_SCHEMA, format=parquet, filesystem=folder.filesystem)


def scan(
    results: ds.Dataset, columns: list[str] | None, wanted: ds.Expression, rows: int = 1 << 16
) -> Iterator[pa.RecordBatch]:
    """Batches of at most `rows`, read one by one. Arrow's threads and read-ahead would each hold memory."""
    try:
        for fragment in results.get_fragments():
            yield from fragment.to_batches(
                results.schema,
                columns,
                wanted,
                rows,
                batch_readahead=0,
                use_threads=False,
                memory_pool=pa.system_memory_pool(),
            )
    except (OSError, pa.ArrowInvalid) as error:
        cause = str(error).splitlines()[0]
        raise RunError(
            f"{fragment.path} cannot be read ({cause}). Run the sweep again with the same output to mend it."
        ) from None


def replay(run: Location, point: str, instance: int, wavelengths: bool = False) -> tuple[Any, ...]:
    """Draw one instance of a run again from its seed, in the form that `solve` takes.

    Parameters
    ----------
    run : path or URI
        The run's folder.
    point : str
        The point's id, from the column `point` of a row or of the summary.
    instance : int
        The instance's number within the point, from the column `instance`.
    wavelengths : bool
        Also return the channels' wavelengths.

    Returns
    -------
    graph : scipy.sparse.csr_array
        Channels by outputs, with an entry wherever the channel can reach the output.
    sessions : numpy.ndarray
        Each channel's session, as an index into the row's lists, or for a trace as its label.
    channel_wavelengths : numpy.ndarray or None
        Only with `wavelengths`. Each channel's wavelength, from 0, or None under `fanin` and `fanout`.

    Raises
    ------
    InputError
        If the run, point or instance does not exist, or the manifest or the run's copy of an input file is damaged.
    RunError
        If the folder cannot be read.
    TypeError
        If `instance` is not an integer.

    Examples
    --------
    >>> import lexbatch
    >>> row = lexbatch.load_results("outputs/smoke").head(1).to_pylist()[0]
    >>> graph, sessions = lexbatch.replay("outputs/smoke", row["point"], row["instance"])
    >>> int(lexbatch.solve(graph, sessions, row["solver"]).allocations.sum()) == row["matched"]
    True
    """
    folder = Folder(run)
    manifest = Manifest.read(folder)
    found = next((candidate for candidate in manifest.points if candidate.id == point), None)
    if found is None:
        raise InputError(f"This run has no point {point!r}. Give a row's `point`, such as {manifest.points[0].id!r}.")
    if isinstance(instance, bool) or not isinstance(instance, numbers.Integral):
        raise TypeError(f"instance must be an integer, not {instance!r}.")
    start = int(instance)
    if not 0 <= start < found.instances:
        raise InputError(f"Point {point} has instances 0 to {found.instances - 1}, not {start}.")
    inputs = {digest: load_input(folder, digest) for digest in found.digests.values()}
    trace = inputs[found.digests["trace"]].window(start, start + 1) if "trace" in found.digests else None
    batch = draw(found.model(inputs), manifest.settings.seed, start, start + 1, trace=trace)
    graph, sessions = batch.instance(next(batch.spans()))
    replayed = graph, np.array(trace.labels, dtype=object)[sessions] if trace else sessions
    if not wavelengths:
        return replayed
    return *replayed, None if batch.wavelength is None else batch.wavelength.astype(np.int64)
