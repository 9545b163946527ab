"""An instance given as a matrix of channels by outputs, with the sessions in a list beside it."""

import numpy as np
import pyarrow as pa

from lexbatch.errors import InputError
from lexbatch.inputs.columns.labels import Labels, read_labels, sorted_naturally
from lexbatch.inputs.formats.header import Layout
from lexbatch.inputs.formats.matrix_market import read_matrix_market
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.instance import Instance, numbered

SESSION_LIST = Layout("a list of sessions", ("session",), header_optional=True)


def matrix_instance(source: Source, sessions_path: FilePath | None) -> Instance:
    """Rows and columns keep their numbers from 1. Without a list, each row is the session of that number."""
    graph = read_matrix_market(source)
    rows, columns = graph.shape
    channel_names = numbered(1, rows)
    if sessions_path is None:
        sessions = Labels(np.arange(rows, dtype=np.int32), channel_names.cast(pa.string()))
    else:
        sessions = _read_session_list(sessions_path, rows, source.name)
    return Instance("Matrix Market", graph, sessions, channel_names, numbered(1, columns))


def _read_session_list(path: FilePath, rows: int, matrix_name: str) -> Labels:
    table = read_table(Source(path), SESSION_LIST)
    if len(table) != rows:
        hint = " If the first line is a header, it must read 'session'." if len(table) == rows + 1 else ""
        raise InputError(
            f"{table.name}: {len(table):,} labels for the {rows:,} rows of {matrix_name}. "
            f"Give one label for each row, in order.{hint}"
        )
    return sorted_naturally(read_labels(table, "session"))
