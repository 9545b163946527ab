"""Reading recorded traffic."""

import numpy as np

from lexbatch.inputs.columns.grid import Grid, with_unit_aliases
from lexbatch.inputs.columns.labels import read_labels, sorted_as_text, sorted_naturally
from lexbatch.inputs.columns.numeric import read_counts
from lexbatch.inputs.columns.slots import read_slots
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.formats.table import first_use
from lexbatch.inputs.options import ReadOptions
from lexbatch.limits import check_limit
from lexbatch.parts.traffic.recording import Trace

TRACE = TableSpec("a trace", ("slot", "session", "wavelength"), ("fiber", "count"), limit="trace requests")
_UNREAD_ADVICE = {
    "count": "Each row is one channel, unless a column is named 'count'",
    "fiber": "All rows of a slot compete for one fibre, unless a column is named 'fiber'",
    "weight": "Weights need a file of their own, given with sweep.weights",
    "capacity": "Each output takes one channel",
}


def read_trace(
    path: FilePath, wavelengths: int, first_wavelength: int = 0, options: ReadOptions | None = None
) -> Trace:
    r"""Read recorded traffic, as one instance for each slot and output fibre that the file names.

    Parameters
    ----------
    path : str or os.PathLike
        A table in delimited text, xlsx or Parquet, which may be compressed with gzip or bzip2. It needs the
        columns ``slot`` (integers or times), ``session`` and ``wavelength``. An optional ``fiber`` column names
        the output fibre, and an optional ``count`` column gives the number of channels that a row stands for.
    wavelengths : int
        The number of wavelengths on a fibre.
    first_wavelength : int, default 0
        The number that the file gives to the first wavelength, such as 21 for ITU channels 21 to 60.
    options : lexbatch.inputs.options.ReadOptions, optional
        The text encoding, and the unit and grid spacing of wavelengths in THz or nm. By default the encoding is
        detected, and wavelengths are channel numbers.

    Returns
    -------
    lexbatch.parts.traffic.recording.Trace
        The instances, sorted by slot and then fibre. One whose counts are all 0 is kept, with no channels.
        Instance ``i`` has the channels ``offsets[i]:offsets[i + 1]`` of the arrays ``wavelength`` (numbered from 0)
        and ``session`` (indices into ``labels``). Times become slots that count from the earliest, in steps of the
        smallest gap between two of them.

    Raises
    ------
    lexbatch.InputError
        If the file cannot be read, lacks a column, has an empty, ambiguous or out-of-range cell, or is over a size
        limit. What is only doubtful, such as a column that is not read, is logged as a warning instead.

    Examples
    --------
    >>> from pathlib import Path
    >>> from lexbatch.inputs.trace import read_trace
    >>> rows = ["slot,session,wavelength,count", "7,B,22,1", "7,A,21,2", "9,B,24,1"]
    >>> _ = Path("trace.csv").write_text("\n".join(rows))
    >>> trace = read_trace("trace.csv", wavelengths=4, first_wavelength=21)
    >>> len(trace), trace.labels
    (2, ('A', 'B'))
    >>> trace.slot.tolist(), trace.offsets.tolist()
    ([7, 9], [0, 3, 4])
    >>> trace.wavelength.tolist(), trace.session.tolist()
    ([0, 0, 1, 3], [0, 0, 1, 1])
    """
    grid = Grid(wavelengths, first_wavelength, options or ReadOptions())
    table = read_table(Source(path, options), with_unit_aliases(TRACE, grid.options))
    note_unread(table, _UNREAD_ADVICE)
    counts = read_counts(table)
    sessions = sorted_as_text(read_labels(table, "session"))
    session_count = len(sessions.names)
    check_limit("sessions", session_count, table.name)
    # A kind is a pair of wavelength and session. Using its rank keeps the sort key below within 64 bits.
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
    where = f"{table.where(first_use(instance, largest))}, slot {slots[largest]}"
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
    """The rank of each value among the distinct ones, and the distinct values in ascending order."""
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
