"""An instance given as the wavelength that each channel arrives on."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from lexbatch.errors import InputError
from lexbatch.inputs.columns.grid import Grid
from lexbatch.inputs.columns.labels import Labels, read_labels, sorted_naturally
from lexbatch.inputs.columns.numeric import read_counts
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.instance import Instance, numbers_to
from lexbatch.inputs.notes import note
from lexbatch.text import counted
from lexbatch.workload.request_graph import request_graph

# The slot and fibre are read only to notice a trace that is being taken for one instance.
REQUEST_TABLE = TableSpec("a request table", ("session", "wavelength"), ("count", "slot", "fiber"))
RANGED_CONVERSIONS = ("interval", "circular")
_UNREAD_ADVICE = {
    "count": "Each row is one channel, unless a column is named 'count'",
    "fiber": "All rows compete for one output fibre. A trace with a 'fiber' column keeps fibres apart",
    "slot": "All rows are one slot, and compete. A trace with a 'slot' column keeps times apart",
    "weight": "Weights need a file with the columns session and weight, given with --weights",
    "capacity": "Each output takes one channel",
}


def request_table_instance(
    table: Table, grid: Grid, conversion: str, k: int, converter: csr_array | None = None, pool: int | None = None
) -> Instance:
    """Channels are numbered from 1 in the order of the file. A row with a count stands for that many channels."""
    note_unread(table, _UNREAD_ADVICE)
    if (slots := _count_values(table, "slot")) > 1:
        raise InputError(
            f"{table.name}: the 'slot' column names {slots:,} slots, and solve takes one. Replay the file "
            "with sweep.traffic=trace sweep.trace=FILE, or keep one slot, or rename the column to pool them."
        )
    if (fibers := _count_values(table, "fiber")) > 1:
        note(table.name, f"the 'fiber' column names {fibers:,} fibres, but all rows compete for one output fibre.")

    counts = read_counts(table)
    codes, names = sorted_naturally(read_labels(table, "session"))
    wavelengths = grid.read(table, "wavelength")
    if counts is not None:
        codes, wavelengths = np.repeat(codes, counts), np.repeat(wavelengths, counts)
    try:
        graph = request_graph(wavelengths, grid.count, conversion, k, table=converter, pool=pool)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None

    rule = f"conversion {conversion}" + (f", k = {k}" if conversion in RANGED_CONVERSIONS else "")
    if pool is not None:
        rule += f" of {counted(pool, 'converter')}"
    return Instance(
        description=f"request table, wavelengths {grid}, {rule}",
        graph=graph,
        sessions=Labels(codes, names),
        channel_names=numbers_to(len(codes)),
        output_names=pa.array(grid.names()),
        wavelengths=wavelengths,
    )


def _count_values(table: Table, column: str) -> int:
    if column not in table.columns:
        return 0
    _, texts = table.distinct(column, may_be_empty=True)
    return len(pc.unique(texts.filter(pc.not_equal(texts, ""))))
