"""The cells of a user's table, whatever its format, with the row that each came from."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.errors import InputError
from lexbatch.inputs.formats.digits import LOST_DIGITS, find_rounded
from lexbatch.inputs.formats.header import Header, TableSpec, column_name
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import quoted

# White space, and the invisible characters that fixed-width exports and joined files leave behind.
_PADDING = " \t\n\r\v\f\x00\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_SPREADSHEET_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)$"
CHUNK_CELLS = 1_000_000  # the most that a reader holds as Python strings at one time

RowNumbers = Sequence[int] | np.ndarray
# Some rows of a table: their numbers, and their cells column by column.
Chunk = tuple[RowNumbers, Sequence[pa.Array]]


@dataclass(frozen=True)
class Table:
    """The wanted columns, without blank rows. Cells are text, except that Parquet keeps its types."""

    name: str  # the file, and the sheet if there is a choice
    spec: TableSpec
    columns: dict[str, pa.ChunkedArray]
    row_numbers: list[RowNumbers]  # chunk by chunk, as the user's editor shows them
    unread: dict[int, str]  # the titles of the other columns, by their number from 1
    delimiter: str | None = None

    def __len__(self) -> int:
        return sum(map(len, self.row_numbers))

    def row(self, index: int) -> int:
        for numbers in self.row_numbers:
            if index < len(numbers):
                return int(numbers[index])
            index -= len(numbers)
        raise IndexError(index)

    def where(self, index: int) -> str:
        return f"{self.name}, row {self.row(index)}"

    def error(self, index: int, problem: str) -> InputError:
        return InputError(f"{self.where(index)}: {problem}")

    def filter(self, kept: np.ndarray) -> "Table":
        columns = {column: cells.filter(kept) for column, cells in self.columns.items()}
        return replace(self, columns=columns, row_numbers=[np.concatenate(self.row_numbers)[kept]])

    def distinct(
        self, column: str, may_be_rounded: bool = False, may_be_empty: bool = False
    ) -> tuple[np.ndarray, pa.Array]:
        """(codes, texts), with texts[codes[i]] the trimmed cell of row i.

        Texts come in the order of first use, so the first bad text is the first bad row. Cells that
        differ only in their padding give the same text twice. An empty cell is refused, and so is a number
        that has lost digits, unless the caller allows it.
        """
        cells = self.columns[column]
        if pa.types.is_dictionary(cells.type):
            # A stored dictionary has its own order, and may hold values that no row uses.
            stored = cells.combine_chunks()
            codes, used = dictionary_encode(stored.indices)
            values = stored.dictionary.take(used)
        else:
            codes, values = dictionary_encode(cells)
        texts = as_text(values)
        if not may_be_empty and (empty := pc.index(texts, "").as_py()) >= 0:
            raise self.error(first_use(codes, empty), f"the '{column}' cell is empty. Fill it in or delete the row.")
        if not may_be_rounded and (rounded := find_rounded(values if pa.types.is_floating(values.type) else texts)):
            code, certain = rounded
            index, cell = first_use(codes, code), f"{column} {quoted(texts[code].as_py())}"
            if certain:
                raise self.error(index, f"{cell} {LOST_DIGITS}")
            note(self.where(index), f"{cell} is taken as exact. If it was rounded, write it out.")
        return codes, texts


def dictionary_encode(values: pa.Array | pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """An int32 code for each value, and the distinct values in order of first use."""
    encoded = pc.dictionary_encode(values, null_encoding="encode")
    if isinstance(encoded, pa.Array):
        return encoded.indices.to_numpy(), encoded.dictionary
    # The chunks share one dictionary, so joining their indices is enough.
    return np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks]), encoded.chunk(0).dictionary


def first_use(codes: np.ndarray, code: int) -> int:
    return int(np.argmax(codes == code))


def as_text(values: pa.Array) -> pa.Array:
    """Trimmed strings, empty where a value is missing."""
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values), None, values)
    return pc.utf8_trim(values.cast(pa.string()), _PADDING).fill_null("")


def is_blank(cells: pa.Array) -> np.ndarray:
    if pa.types.is_dictionary(cells.type):
        return np.append(is_blank(cells.dictionary), True)[cells.indices.cast(pa.int64()).fill_null(-1)]
    if pa.types.is_string(cells.type):
        return pc.equal(as_text(cells), "").to_numpy(zero_copy_only=False)
    return pc.is_null(cells, nan_is_null=True).to_numpy(zero_copy_only=False)


def chunk_of(numbers: Sequence[int], records: Sequence[Sequence[str]], width: int) -> Chunk:
    """Rows of any length as `width` columns."""
    return np.array(numbers, np.int64), [
        pa.array([record[position] if position < len(record) else "" for record in records], pa.string())
        for position in range(width)
    ]


def build_table(name: str, header: Header, chunks: Iterable[Chunk], delimiter: str | None = None) -> Table:
    """Keep the header's columns of every row that is neither wholly blank nor the header again."""
    pieces: dict[str, list[pa.Array]] = {column: [] for column in header.positions}
    row_numbers = []
    others = [position for position in range(header.width) if position not in header.positions.values()]
    # A column without a title is reported as unread only if it holds something.
    unread = {position for position in others if header.titles[position]}
    comments: list[np.ndarray] = []
    for numbers, cells in chunks:
        skipped = np.ones(len(numbers), bool)
        for column_cells in cells:
            skipped &= is_blank(column_cells)
            if not skipped.any():
                break
        skipped[_repeated_headers(name, header, numbers, cells)] = True
        if skipped.all():
            continue
        if pa.types.is_string(cells[0].type) and (marked := pc.starts_with(cells[0], "#")).true_count:
            marked = pc.and_not(marked, pc.match_substring_regex(cells[0], _SPREADSHEET_ERROR)).fill_null(False)
            comments.append(_select(numbers, np.flatnonzero(marked.to_numpy(zero_copy_only=False) & ~skipped)))
        unread |= {place for place in others if place not in unread and not (is_blank(cells[place]) | skipped).all()}
        filled = np.flatnonzero(~skipped) if skipped.any() else None
        row_numbers.append(numbers if filled is None else _select(numbers, filled))
        for column, position in header.positions.items():
            pieces[column].append(cells[position] if filled is None else cells[position].take(filled))
    if not row_numbers:
        raise InputError(f"{name}: the table is empty, with no rows below its header. Add at least one.")
    if 0 < sum(map(len, comments)) < sum(map(len, row_numbers)):  # If every row begins with #, none is a comment.
        where = f"{name}, row {np.concatenate(comments)[0]}"
        note(where, "this row begins with #, and is read like any other. If it is a comment, delete it.")
    columns = {column: pa.chunked_array(parts) for column, parts in pieces.items()}
    titles = {position + 1: header.titles[position] for position in sorted(unread)}
    return Table(name, header.spec, columns, row_numbers, titles, delimiter)


def _repeated_headers(name: str, header: Header, numbers: RowNumbers, cells: Sequence[pa.Array]) -> list[int]:
    """The rows that repeat the header, as when files are joined. One that names other columns is refused."""
    wanted = [cells[position] for position in header.positions.values()]
    if len(wanted) < 2 or not all(map(_may_hold_words, wanted)):
        return []
    titles = [column_name(title) for title in header.titles]
    required = {titles[header.positions[column]] for column in header.spec.required}
    # A second header, in any order, has one of the first header's titles in this column, so search for those.
    known = {*header.positions, "fibre", *required, *(title for title in titles[:64] if 0 < len(title) <= 64)}
    pattern = "|".join(map(re.escape, sorted(known)))
    candidates = pc.match_substring_regex(wanted[0].cast(pa.string()), rf"^\W*({pattern})\W*$", ignore_case=True)
    rows = pc.indices_nonzero(candidates)
    texts = [column.take(rows).to_pylist() for column in cells] if len(rows) else []
    repeats = []
    for index, *record in zip(rows.to_pylist(), *texts, strict=True):
        again = [column_name(str(cell)) for cell in record]
        if all(again[position] == titles[position] for position in header.positions.values()):
            repeats.append(index)
        elif len(required) > 1 and required <= set(again):
            raise InputError(
                f"{name}, row {numbers[index]}: this is a second header, with other columns or another order. "
                "Give all rows the same columns."
            )
    return repeats


def _may_hold_words(cells: pa.Array) -> bool:
    values = cells.dictionary if pa.types.is_dictionary(cells.type) else cells
    return pa.types.is_string(values.type) and pc.ascii_is_decimal(values).false_count > 0


def _select(numbers: RowNumbers, indices: np.ndarray) -> np.ndarray:
    return numbers.start + indices if isinstance(numbers, range) else np.asarray(numbers)[indices]
