"""Reading recorded traffic."""

import numpy as np

from lexbatch.inputs.columns.grid import Grid, titled
from lexbatch.inputs.columns.labels import read_labels, sorted_as_text, sorted_naturally
from lexbatch.inputs.columns.numeric import read_counts
from lexbatch.inputs.columns.slots import read_slots
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import Layout
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.formats.table import first_use
from lexbatch.inputs.options import ReadOptions
from lexbatch.limits import check_limit
from lexbatch.workload.recording import Trace

TRACE = Layout("a trace", ("slot", "session", "wavelength"), ("fiber", "count"), limit="trace requests")
_INSTEAD = {
    "count": "Each row is one channel, unless a column is named 'count'",
    "fiber": "All rows of a slot compete for one fibre, unless a column is named 'fiber'",
    "weight": "Weights need a file of their own, given with sweep.weights",
    "capacity": "Each output takes one channel",
}


def read_trace(
    path: FilePath, wavelengths: int, first_wavelength: int = 0, options: ReadOptions | None = None
) -> Trace:
    """One instance for each slot and fibre that the file names, even if all of its counts are 0."""
    grid = Grid(wavelengths, first_wavelength, options or ReadOptions())
    table = read_table(Source(path, options), titled(TRACE, grid.options))
    note_unread(table, _INSTEAD)
    counts = read_counts(table)
    sessions = sorted_as_text(read_labels(table, "session"))
    session_count = len(sessions.names)
    check_limit("sessions", session_count, table.name)
    # A kind is a wavelength and a session. Ranking kinds keeps the sort key below within 64 bits.
    kind, kinds = _rank(grid.read(table, "wavelength").astype(np.int64) * session_count + sessions.codes)

    instance, slots = _rank(read_slots(table))
    fibers, fiber_labels = np.zeros(len(slots), np.int32), []
    if "fiber" in table.columns:
        named = sorted_naturally(read_labels(table, "fiber", numbered=True))
        fiber_labels = named.names.to_pylist()
        instance, pairs = _rank(instance * len(fiber_labels) + named.codes)
        slots, fibers = slots[pairs // len(fiber_labels)], (pairs % len(fiber_labels)).astype(np.int32)

    sizes = np.bincount(instance, counts).astype(np.int64)
    largest = int(sizes.argmax())
    where = f"{table.name}, row {table.row(first_use(instance, largest))}, slot {slots[largest]}"
    check_limit("channels", int(sizes[largest]), where)
    del table

    keys = instance * len(kinds) + kind
    if counts is not None:
        keys = np.repeat(keys, counts)
    keys.sort()
    keys %= len(kinds)
    return Trace(
        offsets=np.concatenate(([0], np.cumsum(sizes))),
        wavelength=(kinds // session_count).astype(np.int32)[keys],
        session=(kinds % session_count).astype(np.int32)[keys],
        labels=tuple(sessions.names.to_pylist()),
        slot=slots,
        fiber=fibers,
        fiber_labels=tuple(fiber_labels),
    )


def _rank(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank of each value among the distinct ones, and those in order."""
    low = int(values.min())
    if int(values.max()) - low < 4 * len(values) + 1024:
        # Marking the values in a table of their range is several times faster than sorting or hashing.
        offsets = values - low
        present = np.zeros(offsets.max() + 1, bool)
        present[offsets] = True
        ranks = np.cumsum(present, dtype=np.int32)[offsets].astype(np.int64) - 1
        return ranks, np.flatnonzero(present) + low
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks, distinct
