"""Tables in text, separated by commas, semicolons or tabs.

The text is parsed block by block. Arrow takes every block with one row to a line and the same number of
cells in each. The csv module, which is slower but more forgiving, takes the others.
"""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lexbatch.inputs.formats import decoding
from lexbatch.inputs.formats.header import HEADER_ROWS, Header, Layout, assume_header, match_header, missing_header
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import Chunk, Table, chunk_of, collect, is_blank
from lexbatch.inputs.printable import quoted
from lexbatch.limits import LIMITS, check_limit

MOST_COLUMNS = 16_384

_DELIMITERS = ",;\t"
_NO_DELIMITER = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t ]*\n', re.IGNORECASE)


def read_delimited(source: Source, layouts: Sequence[Layout]) -> Table:
    encoding = decoding.find_encoding(source)
    blocks = decoding.blocks(source, encoding)
    *head, rest = next(blocks, b"").split(b"\n", 2 * HEADER_ROWS)
    lines = [line.decode() + "\n" for line in head]
    header, delimiter, above = _find_header(source, lines, layouts)

    # A row takes two bytes or more, so a small file cannot be over the limit and needs no counting.
    if source.is_packed or source.size > LIMITS[header.layout.limit]:
        filled = sum(map(decoding.count_filled_lines, decoding.blocks(source, encoding)))
        check_limit(header.layout.limit, filled - sum(line != "\n" for line in lines[:above]), source.name)

    body = itertools.chain(["".join(lines[above:]).encode() + rest], blocks)
    return collect(source.name, header, _Body(source, body, delimiter, header.width, above + 1), delimiter)


def _find_header(source: Source, lines: list[str], layouts: Sequence[Layout]) -> tuple[Header, str, int]:
    """The header, the delimiter, and the number of lines above the first row of data."""
    hint = _EXCEL_HINT.fullmatch(lines[0]) if lines else None
    first = 1 if hint else 0
    tried = []
    for start in range(first, min(len(lines), HEADER_ROWS)):
        where = f"{source.name}, row {start + 1}"
        for delimiter in hint[1] if hint else _DELIMITERS:
            cells, line_count = _first_record(lines[start:], delimiter)
            if header := match_header(cells, layouts, where):
                if header.width > MOST_COLUMNS:
                    raise source.error(f"over the limit of {MOST_COLUMNS:,} columns. Delete unused ones.")
                if header.width > 1:
                    return header, delimiter, start + line_count
                if not any(mark in lines[start] for mark in _DELIMITERS):
                    return header, _common_delimiter(lines[start + line_count :]), start + line_count
            if line_count == 1:
                tried.append((where, cells))
    if (header := assume_header(layouts)) and any(map(str.strip, lines)):
        return header, _common_delimiter(lines[first:]), first
    raise missing_header(source.name, tried, layouts)


def _first_record(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def _common_delimiter(lines: list[str]) -> str:
    """For a list of labels: a comma in some lines is part of a label, but one in all starts a column."""
    filled = [line for line in lines if line.strip()]
    return next((mark for mark in _DELIMITERS if all(mark in line for line in filled)), _NO_DELIMITER)


class _Body:
    """The rows below the header, as batches of `width` columns."""

    def __init__(self, source: Source, blocks: Iterator[bytes], delimiter: str, width: int, row: int) -> None:
        self.source, self.blocks, self.delimiter, self.width = source, blocks, delimiter, width
        self.row = row  # of the next line to parse
        self.padded_quote = re.compile(b'[\n%s] +"' % delimiter.encode())

    def __iter__(self) -> Iterator[Chunk]:
        for block in self.blocks:
            if not block.strip():
                self.row += block.count(b"\n")
            elif batch := self._parse_regular(block):
                yield batch
            else:
                yield from self._parse_irregular(block)

    def _parse_regular(self, block: bytes) -> Chunk | None:
        # Arrow would take a quote that follows a space as part of the cell, so drop the usual single space.
        padded = b'"' in block and b' "' in block
        if padded:
            block = block.replace(f'{self.delimiter} "'.encode(), f'{self.delimiter}"'.encode())
            if b' "' in block and self.padded_quote.search(b"\n" + block):
                return None
        first_line = block.lstrip(b"\n").partition(b"\n")[0].decode()
        names = [str(position) for position in range(len(_first_record([first_line], self.delimiter)[0]))]
        line_count = block.count(b"\n")
        # Blank lines become full rows of cells, which would multiply the memory of a wide table.
        if not names or max(len(names), self.width) * line_count > 4 * len(block):
            return None
        # Arrow's threads may outlive the call, and must not then be holding memory that Python owns.
        buffer = pa.BufferOutputStream()
        buffer.write(block + b"\n")
        try:
            parsed = pyarrow.csv.read_csv(
                pa.BufferReader(buffer.getvalue()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(block) + 1),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        # An open quote swallows the lines after it, if only the blank one added above.
        if parsed.num_rows != line_count + 1:
            return None
        columns = [column.combine_chunks()[:line_count] for column in parsed.columns]
        if not all(is_blank(surplus).all() for surplus in columns[self.width :]):
            return None
        # A delimiter within a cell means that the dropped space may have been part of that cell.
        if padded and any(pc.match_substring(column, self.delimiter).true_count for column in columns):
            return None
        columns += [pa.nulls(line_count, pa.string())] * (self.width - len(columns))
        self.row += line_count
        return range(self.row - line_count, self.row), columns

    def _parse_irregular(self, block: bytes) -> Iterator[Chunk]:
        """Parse `block`, and further ones for as long as a quoted cell runs across their ends."""
        waiting = deque(block.decode().split("\n")[:-1])
        record_lines: list[str] = []

        def feed() -> Iterator[str]:
            while True:
                if not waiting:
                    following = next(self.blocks, None)
                    if following is None:
                        raise csv.Error
                    waiting.extend(following.decode().split("\n")[:-1])
                record_lines.append(waiting.popleft() + "\n")
                yield record_lines[-1]

        reader = csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True)
        numbers, records = [], []
        while waiting:
            record_lines.clear()
            try:
                record = next(reader)
                if len(record_lines) > 1:
                    self._check_quotes(record_lines)
            except csv.Error:
                raise self.source.error(
                    f"a quote is not closed, or a cell is over {csv.field_size_limit():,} characters long. "
                    'Close the quote, and write a quote within a cell as "".',
                    self.row,
                ) from None
            if len(record) > self.width:
                self._check_surplus(record)
            if any(record):
                numbers.append(self.row)
                records.append(record)
            self.row += len(record_lines)
            if not waiting or len(records) * self.width >= 1_000_000:
                yield chunk_of(numbers, records, self.width)
                numbers, records = [], []

    def _check_quotes(self, lines: list[str]) -> None:
        """Two stray quotes would join the rows between them into one cell. Strict parsing notices."""
        unpadded = [re.sub(r'" +', '"', line) for line in lines]
        next(csv.reader(unpadded, delimiter=self.delimiter, skipinitialspace=True, strict=True))

    def _check_surplus(self, record: list[str]) -> None:
        for cell in record[self.width :]:
            if cell.strip():
                raise self.source.error(
                    f"{quoted(cell)} lies beyond the last column. Name every column in a header, "
                    f"and put quotes round any cell that holds {quoted(self.delimiter)}.",
                    self.row,
                )
