"""Reading recorded traffic."""

import numpy as np

from lexbatch.errors import InputError
from lexbatch.inputs.columns.grid import Grid, with_unit_aliases
from lexbatch.inputs.columns.labels import read_labels, sorted_as_text, sorted_naturally
from lexbatch.inputs.columns.numeric import read_counts, read_reals
from lexbatch.inputs.columns.slots import Timing
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.formats.table import Table, first_use
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.trace_columns import note_unread_roles, trace_spec
from lexbatch.limits import LIMITS, check_limit
from lexbatch.parts.traffic.recording import Trace

_ONLY_SESSION = "all"


def read_trace(
    path: FilePath,
    wavelengths: int,
    first_wavelength: int = 0,
    options: ReadOptions | None = None,
    *,
    volumes: bool = False,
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
        detected, and wavelengths are channel numbers. ``columns`` and ``slot_length`` are as in a sweep.
    volumes : bool, default False
        Whether the counts are to be scaled, and so may be huge or have fractions.

    Returns
    -------
    lexbatch.parts.traffic.recording.Trace
        The instances, sorted by slot and then fibre. One whose counts are all 0 is kept, with no channels.
        Instance ``i`` has the channels ``offsets[i]:offsets[i + 1]`` of the arrays ``wavelength`` (numbered from 0)
        and ``session`` (indices into ``labels``). Times become slots that count from the earliest, in steps of
        ``slot_length``, or else of the smallest gap between two of them.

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
    columns = grid.options.columns or {}
    table = read_table(Source(path, options), with_unit_aliases(trace_spec(columns), grid.options))
    note_unread_roles(table, columns)
    counts = _read_amounts(table, volumes)
    timing = Timing(table, grid.options.slot_length)
    instance, durations = timing.read()
    instance, slots = _rank(instance)
    timing.describe(slots)

    # A kind is a wavelength, a session and a duration. Using its rank keeps the sort key below within 64 bits.
    kind, labels = np.zeros(len(table), np.int64), [_ONLY_SESSION]
    if "session" in table.columns:
        sessions = sorted_as_text(read_labels(table, "session"))
        check_limit("sessions", len(sessions.names), table.name)
        kind, labels = sessions.codes.astype(np.int64), sessions.names.to_pylist()
    if has_wavelengths := "wavelength" in table.columns:
        kind += grid.read(table, "wavelength").astype(np.int64) * len(labels)
    kind, kinds = _rank(kind)
    if durations is not None:
        bound = int(durations.max()) + 1
        kind *= bound
        kind += durations
        kind, pairs = _rank(kind)
        kinds, durations = kinds[pairs // bound], (pairs % bound).astype(np.int32)

    fibers, fiber_labels = np.zeros(len(slots), np.int32), []
    if "fiber" in table.columns:
        named = sorted_naturally(read_labels(table, "fiber", numbered=True))
        fiber_labels = named.names.to_pylist()
        instance, pairs = _rank(instance * len(fiber_labels) + named.codes)
        slots, fibers = slots[pairs // len(fiber_labels)], (pairs % len(fiber_labels)).astype(np.int32)

    volume = counts if counts is not None and counts.dtype.kind == "f" else None
    sizes = np.bincount(instance, counts if volume is None else None).astype(np.int64)
    largest = int(sizes.argmax())
    where = f"{table.where(first_use(instance, largest))}, slot {slots[largest]}"
    check_limit("channels", int(sizes[largest]), where)
    del table, timing

    keys = instance * len(kinds) + kind
    if volume is not None:
        volume = volume[np.lexsort((volume, keys))]
    elif counts is not None:
        keys = np.repeat(keys, counts)
    keys.sort()
    keys %= len(kinds)
    return Trace(
        offsets=np.concatenate(([0], np.cumsum(sizes))),
        wavelength=(kinds // len(labels)).astype(np.int32)[keys] if has_wavelengths else None,
        session=(kinds % len(labels)).astype(np.int32)[keys],
        labels=tuple(labels),
        slot=slots,
        fiber=fibers,
        fiber_labels=tuple(fiber_labels),
        duration=None if durations is None else durations[keys],
        volume=volume,
    )


def _read_amounts(table: Table, volumes: bool) -> np.ndarray | None:
    """Counts as integers, or as floats if they are volumes that cannot be listed channel by channel."""
    if not volumes or "count" not in table.columns:
        try:
            return read_counts(table)
        except InputError as error:
            raise InputError(
                f"{error} If the counts are volumes, give their channels per unit as sweep.scale."
            ) from None
    fix = "Give volumes of 0 or more, and some above 0."
    amounts, _ = read_reals(table, "count", fix, may_be_rounded=True)
    if amounts.min() < 0 or not amounts.any():
        raise table.error(int(amounts.argmin()), f"the count is {amounts.min():g}. {fix}")
    return amounts + 0.0 if (amounts % 1).any() or amounts.sum() > LIMITS["channels"] else amounts.astype(np.int64)


def _rank(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank of each value among the distinct ones, and the distinct values in ascending order."""
    low = int(values.min())
    if int(values.max()) - low < 4 * len(values) + 1024:
        # Marking the values in a table of their range is several times faster than sorting or hashing.
        offsets = values - low
        present = np.zeros(offsets.max() + 1, bool)
        present[offsets] = True
        ranks = (np.cumsum(present, dtype=np.int32) - 1)[offsets].astype(np.int64)
        return ranks, np.flatnonzero(present) + low
    distinct, ranks = np.unique(values, return_inverse=True)
    return ranks, distinct
