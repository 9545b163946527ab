"""`lexbatch.load_results` and `lexbatch.replay`."""

import logging
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from lexbatch.backend import NUMPY
from lexbatch.errors import InputError, RunError
from lexbatch.settings.own import is_function
from lexbatch.solvers.contract import Solver
from lexbatch.solvers.registry import SOLVERS, find_solver
from lexbatch.solvers.schedulers import changes
from lexbatch.solvers.schedulers.loading import import_scheduler
from lexbatch.store.files.columns import RESULT_SCHEMA, OwnColumns
from lexbatch.store.folder import RESULTS, Folder, Location
from lexbatch.store.manifest import Manifest
from lexbatch.store.saved_inputs import load_input
from lexbatch.store.stored_results import open_verified
from lexbatch.workload.draw import draw_slots
from lexbatch.workload.lane import offered_in
from lexbatch.workload.point import Point

log = logging.getLogger(__name__)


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
    return results_dataset(folder, sorted(stored_results.files), manifest.own_columns)


def results_dataset(folder: Folder, names: list[str], own: OwnColumns = ()) -> ds.Dataset:
    checked = ds.ParquetFragmentScanOptions(page_checksum_verification=True)
    paths = [folder.path(f"{RESULTS}/{name}") for name in names]
    parquet = ds.ParquetFileFormat(default_fragment_scan_options=checked)
    schema = pa.schema([*RESULT_SCHEMA, *own])
    return ds.FileSystemDataset.from_paths(paths, schema=schema, format=parquet, filesystem=folder.filesystem)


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


def replay(
    run: Location,
    point: str,
    instance: int,
    wavelengths: bool = False,
    slot: int | None = None,
    solver: str | Callable[..., Any] | None = None,
    budget: bool = False,
    cells: bool = False,
    traffic: str | Callable[..., Any] | None = None,
    policy: str | Callable[..., Any] | None = None,
    contracts: bool = False,
) -> tuple[Any, ...]:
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
    slot : int, optional
        Needed if the instance is a sequence: which of its slots, from 0. The warm-up has the negative numbers.
    solver : str or function, optional
        Needed with memory, holding or delay lines: the solver of the run whose view is wanted. It is run again on the
        slots before.
    budget : bool
        Also return the number of converters that are free in the slot.
    cells : bool
        Also return the wavelength and the delay of each of the graph's outputs.
    traffic, policy : str or function, optional
        Needed if the point has your own: the function, or its name as module:function. No code is ever loaded just
        because the folder names it.
    contracts : bool
        Also return the contracts under which the slot was solved.

    Returns
    -------
    graph : scipy.sparse.csr_array
        Channels by outputs, with an entry wherever the channel can reach the output and that is free. With delay lines,
        the outputs are the cells that the solver was offered.
    sessions : numpy.ndarray
        Each channel's session, as an index into the row's lists, or for a trace as its label.
    channel_wavelengths : numpy.ndarray or None
        Only with `wavelengths`. The output that each channel reaches without conversion, which at a single port is its
        wavelength, or None if the solver was given none.
    head_start : dict
        Only with `slot`. Each session's head start, for `solve` and `verify`.
    budget : int or None
        Only with `budget`. The point's budget, less the converters that lightpaths hold, or None if it has none.
    cells : numpy.ndarray
        Only with `cells`. A row for each column of the graph, with its wavelength and its delay. With several ports,
        the first number is port * wavelengths + wavelength.
    contracts : dict
        Only with `contracts`. The keywords `priority`, `guarantee` and `isp` of `solve` and `verify`, or none of them
        if the point has no contracts. A guarantee is less what the ISP holds. The graph already lacks the channels
        that a ceiling turned away.

    Raises
    ------
    InputError
        If the run, point, instance, slot or solver does not exist, or the manifest or a stored input file is damaged.
    RunError
        If the folder cannot be read.
    TypeError
        If `instance` or `slot` is not an integer.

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
    start = _within("instance", instance, range(found.instances), point)
    inputs = {digest: load_input(folder, digest) for digest in found.digests.values()}
    model, recording = found.model(inputs), found.recording(inputs)
    model = found.with_code(model, _parts_of(manifest, found, {"traffic": traffic, "policy": policy}))
    if slot is None and model.is_sequence:
        raise InputError(f"An instance of {point} is a sequence. Choose one of its slots, as in slot=0.")
    number = _within("slot", 0 if slot is None else slot, range(-model.warmup, model.slots), point)
    slots = draw_slots(
        NUMPY, model, manifest.settings.seed, start, start + 1, recording and recording.window(start, start + 1)
    )
    lane, batch = offered_in(model, _solver_of(manifest, solver) if model.has_state else SOLVERS["wlex"], slots, number)
    graph, sessions = batch.instance(next(batch.spans()))
    labels = np.array(inputs[found.digests["trace"]].labels, dtype=object) if recording else np.arange(model.sessions)
    replayed: list[Any] = [graph, labels[sessions]]
    if wavelengths:
        replayed.append(None if batch.wavelength is None else batch.wavelength.astype(np.int64))
    if slot is not None:
        head_start = np.zeros(model.sessions, int) if lane.head_start is None else lane.head_start[0]
        replayed.append(dict(zip(labels.tolist(), head_start.tolist(), strict=True)))
    if budget:
        replayed.append(None if batch.budget is None else int(batch.budget[0]))
    if cells:
        replayed.append(lane.cells_of(batch))
    if contracts:
        terms = lane.terms().items()
        replayed.append({name: dict(zip(labels.tolist(), each.tolist(), strict=True)) for name, each in terms})
    return tuple(replayed)


def _within(name: str, value: Any, allowed: range, point: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) not in allowed:
        raise InputError(f"Point {point} has {name}s {allowed[0]} to {allowed[-1]}, not {value}.")
    return int(value)


def _parts_of(manifest: Manifest, point: Point, given: dict[str, Any]) -> dict[str, Callable[..., Any]]:
    functions = {}
    for key, function in given.items():
        if is_function(name := point.values.get(key, "")):
            if not (callable(function) or is_function(function)):
                raise InputError(f"This point was made with your own {key}, {name}. Give that function as {key}=.")
            functions[name] = function if callable(function) else import_scheduler(function)
            if changed := changes.compare(manifest.schedulers.get(name), changes.record(functions[name])).changed:
                log.warning("This %s differs from the run's (%s), so the instance may differ too.", key, changed)
    return functions


def _solver_of(manifest: Manifest, solver: str | Callable[..., Any] | None) -> Solver:
    """A scheduler's name is never taken from the folder, since loading it would run code that the folder chose."""
    names = manifest.settings.solvers
    if solver is None and len(names) == 1 and names[0] in SOLVERS:
        return SOLVERS[names[0]]
    if solver is None or not (callable(solver) or solver in names):
        raise InputError(f"What a slot offers depends on the solver. Give solver=, one of {', '.join(names)}.")
    return find_solver(solver)
