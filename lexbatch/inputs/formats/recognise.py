"""The one reader behind every table. It knows a format by the file's content, not by its name."""

from lexbatch.inputs.formats.delimited import read_delimited
from lexbatch.inputs.formats.header import Layout
from lexbatch.inputs.formats.parquet import read_parquet
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import Table
from lexbatch.inputs.formats.workbook import read_workbook

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook. Save it as plain xlsx or CSV.",
    b"\xfd7zXZ": "compressed with xz. Unpack it first.",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first.",
    b"\x1f\x8b": "compressed twice. Unpack it first.",
}


def read_table(source: Source, *layouts: Layout) -> Table:
    """The table in `source`, under the first of `layouts` that its header satisfies."""
    # A Parquet file goes on with binary data, which tells it from a list that starts with the label PAR1.
    if source.start.startswith(b"PAR1") and b"\x00" in source.start:
        return read_parquet(source, layouts)
    if source.start.startswith(b"PK\x03\x04"):
        return read_workbook(source, layouts)
    for mark, what in _UNREADABLE.items():
        if source.start.startswith(mark):
            raise source.error(f"this file is {what}")
    return read_delimited(source, layouts)
