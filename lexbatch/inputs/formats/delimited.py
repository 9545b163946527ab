"""Tables in text, separated by commas, semicolons, tabs, bars or spaces.

The text is parsed block by block. Arrow takes every block with one row to a line and the same number of
cells in each. The csv module, which is slower but more forgiving, takes the others.
"""

import csv
import itertools
import re
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from lexbatch.inputs.formats import decoding
from lexbatch.inputs.formats.foreign import refuse_other_text
from lexbatch.inputs.formats.header import (
    HEADER_ROWS,
    Header,
    TableSpec,
    assume_header,
    match_header,
    missing_header,
    note_rows_above,
)
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.formats.table import CHUNK_CELLS, Chunk, Table, build_table, chunk_of, is_blank
from lexbatch.inputs.printable import quoted
from lexbatch.limits import LIMITS, check_limit

MOST_COLUMNS = 16_384

_DELIMITERS = ",;\t"
# These also occur in titles and labels, so they are tried only if the others give no header.
_RARE_DELIMITERS = "| "
_NO_DELIMITER = "\x1f"
_EXCEL_HINT = re.compile(r'"?sep=([,;\t|])"?[,;\t ]*\n', re.IGNORECASE)
# The line that Markdown and database shells draw below a header.
_RULED_LINE = re.compile(rb"^[ \t|+:]*[-=]{2}[-= \t|+:]*$", re.MULTILINE)
_QUOTED_OR_GAP = re.compile(rb'("[^"\n]*")|[ \t]+')
_limit_lock = threading.Lock()


@contextmanager
def _long_cells() -> Iterator[None]:
    """Let a cell be as long as a line. The csv module has one limit for the entire process."""
    with _limit_lock:
        before = csv.field_size_limit(decoding.LONGEST_LINE_BYTES)
        try:
            yield
        finally:
            csv.field_size_limit(before)


@_long_cells()
def read_delimited(source: Source, specs: Sequence[TableSpec]) -> Table:
    encoding = decoding.find_encoding(source)
    blocks = decoding.blocks(source, encoding)
    *head, rest = next(blocks, b"").split(b"\n", 2 * HEADER_ROWS)
    lines = [line.decode() + "\n" for line in head]
    header, delimiter, above = _find_header(source, lines, specs)

    # A row takes two bytes or more, so a small file cannot be over the limit and needs no counting.
    if source.is_compressed or source.size > LIMITS[header.spec.limit]:
        filled = sum(map(decoding.count_filled_lines, decoding.blocks(source, encoding)))
        check_limit(header.spec.limit, filled - sum(line != "\n" for line in lines[:above]), source.name)

    skipped = ((row, _cells([line], delimiter)[0]) for row, line in enumerate(lines[: max(above - 1, 0)], 1))
    note_rows_above(source.name, header, skipped)
    blocks = itertools.chain(["".join(lines[above:]).encode() + rest], blocks)
    body = (_without_alignment(block, delimiter) for block in blocks)
    return build_table(source.name, header, _Body(source, body, delimiter, header.width, above + 1), delimiter)


def _find_header(source: Source, lines: list[str], specs: Sequence[TableSpec]) -> tuple[Header, str, int]:
    """The header, the delimiter, and the number of lines above the first row of data."""
    hint = _EXCEL_HINT.fullmatch(lines[0]) if lines else None
    first = 1 if hint else 0
    tried = []
    for delimiters in [hint[1]] if hint else [_DELIMITERS, _RARE_DELIMITERS]:
        rare = delimiters == _RARE_DELIMITERS
        if rare:
            refuse_other_text(source, lines, specs)
        for start, delimiter in itertools.product(range(first, min(len(lines), HEADER_ROWS)), delimiters):
            where = f"{source.name}, row {start + 1}"
            cells, line_count = _cells(lines[start:], delimiter)
            below = start + line_count
            header = match_header(cells, specs, where)
            if header and (not rare or _is_plausible(header, lines[below:], delimiter)):
                if header.width > MOST_COLUMNS:
                    raise source.error(f"over the limit of {MOST_COLUMNS:,} columns. Delete unused ones.")
                if header.width > 1:
                    return _with_row_names(header, lines[start], lines[below:], delimiter), delimiter, below
                if not any(mark in lines[start] for mark in _DELIMITERS):
                    return header, _common_delimiter(lines[below:]), below
            # Any sentence has spaces, so only a line without another delimiter is cited as split by them.
            if line_count == 1 and not header and not (rare and any(mark in lines[start] for mark in _DELIMITERS)):
                tried.append((where, cells))
    if (header := assume_header(specs)) and any(map(str.strip, lines)):
        return header, _common_delimiter(lines[first:]), first
    raise missing_header(source, tried, specs)


def _with_row_names(header: Header, line: str, below: list[str], delimiter: str) -> Header:
    """R's write.table begins each row with its name, and gives that column no title."""
    rows = [cells for row in below if (cells := _cells([row], delimiter)[0])]
    if not rows or any(len(cells) != header.width + 1 or not cells[-1].strip() for cells in rows):
        return header
    names, is_quoted = [cells[0] for cells in rows], line.startswith('"') and below[0].startswith('"')
    if is_quoted:
        is_like_r = delimiter == " " or all(map(str.isdecimal, names))
    else:  # Any other surplus cell is more likely a column that lacks its title.
        is_like_r = delimiter in " \t" and _are_row_numbers(names)
    if not is_like_r or len(set(names)) < len(names):
        return header
    return Header(header.spec, {name: place + 1 for name, place in header.positions.items()}, ["", *header.titles])


def _are_row_numbers(cells: list[str]) -> bool:
    """Whether the cells count up in steps of one, from 0 or from 1."""
    return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))


def _is_plausible(header: Header, below: list[str], delimiter: str) -> bool:
    """Whether a line of words is a header, and neither a title nor a label such as "session 1"."""
    if header.spec.header_optional and len(header.positions) < 2:
        return False
    rows = (_cells([line], delimiter)[0] for line in below)
    return len(next((cells for cells in rows if cells), header.titles)) > max(header.positions.values())


def _without_alignment(block: bytes, delimiter: str) -> bytes:
    """Remove the ruled lines of a table that was formatted for reading, and leave one space between its cells."""
    if delimiter in _RARE_DELIMITERS and (b"--" in block or b"==" in block):
        block = _RULED_LINE.sub(b"", block)
    if delimiter != " ":
        return block
    if b"\t" in block or b"  " in block:
        block = _QUOTED_OR_GAP.sub(lambda found: found[1] or b" ", block)
    return (b"\n" + block).replace(b"\n ", b"\n").replace(b" \n", b"\n")[1:]


def _cells(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    """The cells of the first row, and the number of lines that it takes."""
    if delimiter not in _RARE_DELIMITERS:
        return _first_record(lines, delimiter)
    # numpy.savetxt writes "# " before the header.
    line = lines[0].removeprefix("# ")
    return _first_record([_without_alignment(line.encode(), delimiter).decode()], delimiter)


def _first_record(lines: list[str], delimiter: str) -> tuple[list[str], int]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def _common_delimiter(lines: list[str]) -> str:
    """The delimiter of a list of labels, whose header does not show one.

    A comma, semicolon or tab counts only if every line has it; a space or bar, only if it follows each row's number.
    """
    filled = [line.strip(" \n") for line in lines if line.strip()]
    for mark in _DELIMITERS + _RARE_DELIMITERS:
        firsts = [line.split(mark)[0].strip() for line in filled if mark in line]
        if len(firsts) == len(filled) and (mark in _DELIMITERS or _are_row_numbers(firsts)):
            return mark
    return _NO_DELIMITER


class _Body:
    """The rows below the header, as chunks of `width` columns."""

    def __init__(self, source: Source, blocks: Iterator[bytes], delimiter: str, width: int, row: int) -> None:
        self.source, self.blocks, self.delimiter, self.width = source, blocks, delimiter, width
        self.row = row  # the number of the next line to parse
        self.padded_quote = re.compile(b'[\n%s] +"' % delimiter.encode())

    def __iter__(self) -> Iterator[Chunk]:
        for block in self.blocks:
            if not block.strip():
                self.row += block.count(b"\n")
            elif chunk := self._parse_regular(block):
                yield chunk
            else:
                yield from self._parse_irregular(block)

    def _parse_regular(self, block: bytes) -> Chunk | None:
        # Arrow would take a quote that follows a space as part of the cell, so drop the usual single space.
        padded = self.delimiter != " " and b'"' in block and b' "' in block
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
        if self.delimiter == " " and len(names) != self.width:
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
        # An unclosed quote joins lines, so rows go missing. The blank line added above reveals one in the last row.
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
                    f"a quote is not closed, or a cell is over the limit of {decoding.LONGEST_LINE_BYTES >> 20} MiB. "
                    'Close the quote, and write a quote within a cell as "".',
                    self.row,
                ) from None
            if len(record) > self.width:
                self._check_surplus(record)
            if self.delimiter == " " and 0 < len(record) < self.width:
                raise self.source.error(
                    f"there are {len(record)} cells for {self.width} columns, and spaces do not show which is "
                    "empty. Fill in every cell, or separate them with commas.",
                    self.row,
                )
            if any(record):
                numbers.append(self.row)
                records.append(record)
            self.row += len(record_lines)
            if not waiting or len(records) * self.width >= CHUNK_CELLS:
                yield chunk_of(numbers, records, self.width)
                numbers, records = [], []

    def _check_quotes(self, lines: list[str]) -> None:
        """Two stray quotes would join the rows between them into one cell. Strict parsing notices."""
        unpadded = lines if self.delimiter == " " else [re.sub(r'" +', '"', line) for line in lines]
        next(csv.reader(unpadded, delimiter=self.delimiter, skipinitialspace=True, strict=True))

    def _check_surplus(self, record: list[str]) -> None:
        for cell in record[self.width :]:
            if cell.strip():
                raise self.source.error(
                    f"{quoted(cell)} lies beyond the last column. Name every column in a header, "
                    f"and put quotes round any cell that holds {quoted(self.delimiter)}.",
                    self.row,
                )
