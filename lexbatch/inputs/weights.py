"""Reading the weight of each session."""

from collections.abc import Sequence
from fractions import Fraction

from lexbatch.errors import InputError
from lexbatch.inputs.columns.labels import read_labels
from lexbatch.inputs.columns.numeric import parse_integer, parse_number, read_numerals
from lexbatch.inputs.columns.unread import note_unread
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.recognise import read_table
from lexbatch.inputs.formats.source import FilePath, Source
from lexbatch.inputs.formats.table import first_use
from lexbatch.inputs.options import ReadOptions
from lexbatch.inputs.printable import quoted

WEIGHTS = TableSpec("a table of weights", ("session", "weight"), limit="sessions")
_UNREAD_ADVICE = dict.fromkeys(("fiber", "slot"), "A session has one weight, on every fibre and in every slot")


def read_weights(path: FilePath, sessions: Sequence[str], options: ReadOptions | None = None) -> list[Fraction]:
    """The exact weight of each of `sessions`. The file may list others too, so that it can be reused."""
    table = read_table(Source(path, options), WEIGHTS)
    note_unread(table, _UNREAD_ADVICE)
    labels = read_labels(table, "session").per_row().to_pylist()
    codes, texts = read_numerals(table, "weight", may_be_rounded=True)
    values = []
    for code, text in enumerate(texts.to_pylist()):
        value = parse_number(text.removesuffix("%").rstrip())
        if value is None or value <= 0:
            raise table.error(
                first_use(codes, code),
                f"weight {quoted(text)} is not a positive number. Write it like 2, 0.5, 50% or 1/3.",
            )
        values.append(value / 100 if text.endswith("%") else Fraction(parse_integer(text) or value))

    first_rows: dict[str, int] = {}
    for index, label in enumerate(labels):
        first = first_rows.setdefault(label, index)
        if values[codes[first]] != values[codes[index]]:
            raise table.error(index, f"session {quoted(label)} has another weight in row {table.row(first)}. Keep one.")
    if missing := [label for label in sessions if label not in first_rows]:
        others = f" or {len(missing) - 1:,} more" if missing[1:] else ""
        raise InputError(
            f"{table.name}: no weight for session {quoted(missing[0])}{others}. "
            "Give every session a row, spelt as in the requests."
        )
    return [values[codes[first_rows[label]]] for label in sessions]
