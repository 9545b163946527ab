"""An instance given as a matrix of channels by outputs, with the sessions in a list beside it."""

import numpy as np
import pyarrow as pa

from lexbatch.errors import InputError
from lexbatch.inputs.columns.labels import Labels, read_labels, sorted_naturally
from lexbatch.inputs.columns.numeric import read_integers
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec, column_name
from lexbatch.inputs.formats.matrix_market import read_matrix_market
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.instance import Instance, numbers_to
from lexbatch.inputs.notes import note

SESSION_LIST = TableSpec("a list of sessions", ("session",), ("channel",), header_optional=True)
_UNREAD_ADVICE = {
    "channel": "Labels go to the matrix's rows in the order of the file, unless a column is named 'channel'",
    "count": "Each row labels one channel",
    "weight": "Weights need a file of their own, given with --weights",
}


def matrix_instance(source: Source, sessions_path: FilePath | None) -> Instance:
    """Channels and outputs are named by their numbers from 1. Without a list, each row is a session of its own."""
    graph = read_matrix_market(source)
    rows, columns = graph.shape
    channel_names = numbers_to(rows)
    if sessions_path is None:
        sessions = Labels(np.arange(rows, dtype=np.int32), channel_names.cast(pa.string()))
    else:
        sessions = _read_session_list(Source(sessions_path, source.options), rows, source.name)
    return Instance("Matrix Market", graph, sessions, channel_names, numbers_to(columns))


def _read_session_list(source: Source, rows: int, matrix_name: str) -> Labels:
    table = read_table(source, SESSION_LIST)
    note_unread(table, _UNREAD_ADVICE)
    if len(table) > rows:
        # In one column, only the number of rows can tell a repeated header from a session called "session".
        codes, texts = table.distinct("session")
        is_label = np.array([column_name(text) != "session" for text in texts.to_pylist()])[codes]
        if is_label.sum() == rows:
            table = table.filter(is_label)
    if len(table) != rows:
        hint = " If the first line is a header, it must read 'session'." if len(table) == rows + 1 else ""
        raise InputError(
            f"{table.name}: {len(table):,} labels for the {rows:,} rows of {matrix_name}. "
            f"Give one label for each row.{hint}"
        )
    codes, names = sorted_naturally(read_labels(table, "session"))
    return Labels(codes[_order_of_rows(table)] if "channel" in table.columns else codes, names)


def _order_of_rows(table: Table) -> np.ndarray:
    """The table's row for each row of the matrix: by the `channel` column if it numbers them, else in file order."""
    rows = np.arange(len(table))
    try:
        numbers = read_integers(table, "channel", lambda _: "")
    except InputError:
        numbers = rows[:0]
    order = np.argsort(numbers)
    if np.array_equal(numbers[order], rows + 1):
        return order
    if np.array_equal(numbers[order], rows):
        note(table.name, "the column 'channel' counts from 0, so channel 0 is taken for row 1 of the matrix.")
        return order
    note(
        table.name,
        f"the column 'channel' is not read, because it does not hold each of the numbers 1 to {len(rows):,} once. "
        "Labels go to the matrix's rows in the order of the file, which may change the answer.",
    )
    return rows
