"""Tables in Parquet."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lexbatch.inputs.formats.header import Header, TableSpec, assume_header, match_header, missing_header
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import Chunk, Table, build_table, is_blank
from lexbatch.inputs.printable import quoted
from lexbatch.limits import check_limit


def read_parquet(source: Source, specs: Sequence[TableSpec]) -> Table:
    try:
        with source.seekable() as stream:
            footer = pq.ParquetFile(stream)
            schema = stored = footer.schema_arrow
            if index := _range_index(stored):
                schema = stored.append(pa.field(index["name"], pa.int64()))
            header = _find_header(source, schema, specs)
            metadata = footer.metadata
            groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
            check_limit(header.spec.limit, sum(group.num_rows for group in groups), source.name)
            source.check_expansion(
                sum(group.total_byte_size for group in groups), "If it is sound, save it uncompressed."
            )
            wanted = [schema.names[position] for position in header.positions.values()]
            # As dictionaries, labels take their space once, however many rows repeat them.
            leaves = range(metadata.num_columns)
            file = pq.ParquetFile(stream, metadata=metadata, read_dictionary=leaves, pre_buffer=False)
            kept = Header(header.spec, {name: i for i, name in enumerate(header.positions)}, wanted)
            unread = {
                position + 1: title
                for position, title in enumerate(header.titles)
                if position not in header.positions.values() and position < len(stored)
            }
            return replace(build_table(source.name, kept, _chunks(file, wanted, index)), unread=unread)
    except (pa.ArrowException, OSError, UnicodeDecodeError):
        raise source.error("the Parquet file is damaged or cut short. Export it again.") from None


def _range_index(schema: pa.Schema) -> dict[str, Any]:
    """The name, start and step of an index that pandas has stored as a range, in place of a column, if any."""
    with suppress(ValueError, LookupError, TypeError):
        (index,) = schema.pandas_metadata["index_columns"]
        is_valid = all(type(index[key]) is int and abs(index[key]) < 2**62 for key in ("start", "step", "stop"))
        if is_valid and isinstance(index["name"], str) and index["name"] not in schema.names:
            return index
    return {}


def _find_header(source: Source, schema: pa.Schema, specs: Sequence[TableSpec]) -> Header:
    header = match_header(schema.names, specs, source.name)
    if header is None and len(schema) == 1:
        header = assume_header(specs)
    if header is None:
        raise missing_header(source, [(source.name, schema.names)], specs)
    for name, position in header.positions.items():
        kind = schema.types[position]
        try:
            pa.nulls(1, kind).cast(pa.string())
        except pa.ArrowException:
            raise source.error(
                f"the column '{name}' has the type {quoted(str(kind))}. Store one number or label in a cell."
            ) from None
    return header


def _chunks(file: pq.ParquetFile, wanted: list[str], index: dict[str, Any]) -> Iterator[Chunk]:
    others = [name for name in file.schema_arrow.names if name not in wanted]
    stored, row = [name for name in wanted if name != index.get("name")], 1
    for group in range(file.num_row_groups):
        cells = [_normalised(column) for column in _read_group(file, group, stored)]
        if index.get("name") in wanted:
            rows = np.arange(file.metadata.row_group(group).num_rows) + row - 1
            cells.insert(wanted.index(index["name"]), pa.array(index["start"] + index["step"] * rows))
        if np.logical_and.reduce([is_blank(column) for column in cells]).any():
            # Only the other columns can tell a blank row from one whose wanted cells are missing.
            cells += _read_group(file, group, others)
        yield range(row, row + len(cells[0])), cells
        row += len(cells[0])


def _read_group(file: pq.ParquetFile, group: int, names: list[str]) -> list[pa.Array]:
    table = file.read_row_group(group, names, use_threads=False)
    # The reader checks neither that text is UTF-8 nor that dictionary indices are in range.
    table.validate(full=True)
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def _normalised(cells: pa.Array) -> pa.Array:
    """Narrow the many types that writers choose to those that Arrow can hash and trim."""
    if pa.types.is_dictionary(cells.type):
        return pa.DictionaryArray.from_arrays(cells.indices.cast(pa.int32()), _normalised(cells.dictionary))
    if pa.types.is_float16(cells.type):
        return cells.cast(pa.float32())
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_timestamp, pa.types.is_duration
    if any(is_kind(cells.type) for is_kind in kinds):
        return cells
    return cells.cast(pa.string())
