"""An instance given as the wavelength that each channel arrives on."""

import numpy as np
import pyarrow.compute as pc
from scipy.sparse import csr_array

from lexbatch.errors import InputError
from lexbatch.inputs.columns.grid import Grid
from lexbatch.inputs.columns.labels import Labels, read_labels, sorted_naturally
from lexbatch.inputs.columns.numeric import read_counts
from lexbatch.inputs.formats.header import Layout
from lexbatch.inputs.formats.table import Table, as_text
from lexbatch.inputs.instance import Instance, numbered
from lexbatch.workload.request_graph import request_graph

# The slot and fibre are read only to notice a trace that is being taken for one instance.
REQUEST_TABLE = Layout("a request table", ("session", "wavelength"), ("count", "slot", "fiber"))
RANGED_CONVERSIONS = ("interval", "circular")


def request_table_instance(
    table: Table, grid: Grid, conversion: str, k: int, converter: csr_array | None = None
) -> Instance:
    """Channels are numbered from 1 in the order of the file, a row with a count giving that many."""
    if (slots := _count_values(table, "slot")) > 1:
        raise InputError(
            f"{table.name}: the 'slot' column names {slots:,} slots, and solve takes one. Replay the file "
            "with sweep.traffic=trace sweep.trace=FILE, or keep one slot, or rename the column to pool them."
        )
    notes = []
    if (fibers := _count_values(table, "fiber")) > 1:
        notes.append(f"{table.name} names {fibers:,} fibres. All of its rows compete for one output fibre.")

    counts = read_counts(table)
    codes, names = sorted_naturally(read_labels(table, "session"))
    wavelengths = grid.read(table, "wavelength")
    if counts is not None:
        codes, wavelengths = np.repeat(codes, counts), np.repeat(wavelengths, counts)
    try:
        graph = request_graph(wavelengths, grid.count, conversion, k, table=converter)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None

    rule = f"conversion {conversion}" + (f", k = {k}" if conversion in RANGED_CONVERSIONS else "")
    return Instance(
        description=f"request table, wavelengths {grid.first} to {grid.last}, {rule}",
        graph=graph,
        sessions=Labels(codes, names),
        channel_names=numbered(1, len(codes)),
        output_names=numbered(grid.first, grid.count),
        wavelengths=wavelengths.astype(np.int64) + grid.first,
        notes=tuple(notes),
    )


def _count_values(table: Table, column: str) -> int:
    if column not in table.columns:
        return 0
    texts = as_text(pc.unique(table.columns[column]))
    return len(pc.unique(texts.filter(pc.not_equal(texts, ""))))
