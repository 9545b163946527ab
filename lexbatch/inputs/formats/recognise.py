"""Reading a table in any supported format, which is recognised by the file's content and not its name."""

from lexbatch.inputs.formats.delimited import read_delimited
from lexbatch.inputs.formats.foreign import refuse_binary
from lexbatch.inputs.formats.header import TableSpec
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import Table


def read_table(source: Source, *specs: TableSpec) -> Table:
    """The table in `source`, under the first of `specs` that its header satisfies."""
    # The zero byte distinguishes a Parquet file from a text file whose first label is PAR1.
    if source.start.startswith(b"PAR1") and b"\x00" in source.start:
        from lexbatch.inputs.formats.parquet import read_parquet  # Each format's library takes time to import.

        return read_parquet(source, specs)
    if source.start.startswith(b"PK\x03\x04"):
        from lexbatch.inputs.formats.workbook import read_workbook

        return read_workbook(source, specs)
    refuse_binary(source)
    return read_delimited(source, specs)
