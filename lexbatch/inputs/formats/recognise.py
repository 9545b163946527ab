"""The one reader behind every table. It knows a format by the file's content, not by its name."""

from lexbatch.inputs.formats.delimited import read_delimited
from lexbatch.inputs.formats.foreign import refuse_binary
from lexbatch.inputs.formats.header import Layout
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import Table


def read_table(source: Source, *layouts: Layout) -> Table:
    """The table in `source`, under the first of `layouts` that its header satisfies."""
    # A Parquet file goes on with binary data, which tells it from a list that starts with the label PAR1.
    if source.start.startswith(b"PAR1") and b"\x00" in source.start:
        from lexbatch.inputs.formats.parquet import read_parquet  # Each format's library takes time to import.

        return read_parquet(source, layouts)
    if source.start.startswith(b"PK\x03\x04"):
        from lexbatch.inputs.formats.workbook import read_workbook

        return read_workbook(source, layouts)
    refuse_binary(source)
    return read_delimited(source, layouts)
