"""Reading each session's priority, guarantee, ceiling and ISP."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from lexbatch.contracts import TERMS, Contracts, contracts_for, range_of
from lexbatch.errors import InputError
from lexbatch.inputs.columns.labels import read_labels
from lexbatch.inputs.columns.numeric import read_integers
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.notes import note
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.printable import MOST_NAMES, quoted
from lexbatch.text import listed

CONTRACTS = TableSpec("a table of contracts", ("session",), (*TERMS, "isp"), limit="sessions")
_UNREAD_ADVICE = dict.fromkeys(("fiber", "slot"), "A session has one contract, on every fibre and in every slot") | {
    "weight": "Weights are given apart from contracts, and a priority is read only from a column named 'priority'",
    "capacity": "The most outputs that a session may have are read only from a column named 'ceiling'",
}


def read_contracts(path: FilePath, sessions: Sequence[str], options: ReadOptions | None = None) -> Contracts:
    """The contracts of `sessions`. An empty cell states nothing, and the file may leave out sessions or list others."""
    table = read_table(Source(path, options), CONTRACTS)
    note_unread(table, _UNREAD_ADVICE)
    if len(table.columns) == 1:
        raise InputError(f"{table.name}: it states no terms. Name a column one of {', '.join(CONTRACTS.optional)}.")
    labels, known = read_labels(table, "session").per_row().to_numpy(zero_copy_only=False), set(sessions)
    stated = {column: _by_session(table, column, labels) for column in table.columns if column != "session"}
    isp = stated.pop("isp", {})
    if unknown := [quoted(label) for label in dict.fromkeys(labels) if label not in known]:
        names = listed(unknown, most=MOST_NAMES)
        note(table.name, f"there are no requests of {names}. If there should be, spell each as in the requests.")
    if alone := sorted(known.intersection(isp.values()).difference(isp)):
        note(table.name, f"session {quoted(alone[0])} is not part of the ISP of that name. If it is, fill in its isp.")
    try:
        return contracts_for(sessions, isp, **stated)
    except InputError as error:
        raise InputError(f"{table.name}: {error}") from None


def _by_session(table: Table, column: str, labels: np.ndarray) -> dict[str, Any]:
    """The cells of one column that are filled in."""
    codes, texts = table.distinct(column, may_be_rounded=True, may_be_empty=True)
    filled = pc.not_equal(texts, "").to_numpy(zero_copy_only=False)[codes]
    if not filled.any():
        return {}
    table, fix = table.filter(filled), f"Give {range_of(column)}, or leave it empty." if column in TERMS else ""
    if column in TERMS:
        values = read_integers(table, column, lambda _: fix).tolist()
    else:
        values = read_labels(table, column, numbered=True).per_row().to_pylist()
    first_rows: dict[str, int] = {}
    for index, (label, value) in enumerate(zip(labels[filled], values, strict=True)):
        if column in TERMS and value not in TERMS[column]:
            raise table.error(index, f"{column} {value} is out of range. {fix}")
        if values[first := first_rows.setdefault(label, index)] != value:
            raise table.error(
                index, f"session {quoted(label)} has another {column} in row {table.row(first)}. Keep one."
            )
    return {label: values[index] for label, index in first_rows.items()}
