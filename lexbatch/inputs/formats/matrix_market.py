"""The edges of a Matrix Market file: every entry that is not zero. Repeated entries add up.

Arrow splits and converts the entries, because scipy.io.mmread (as of 1.17) allocates whatever the header
claims, reads 0,5 as zero, and crashes the interpreter on a last line that ends in a space. Here memory
grows only with the entries that are really present.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from lexbatch.inputs.formats import decoding
from lexbatch.inputs.formats.digits import FLOAT_TOLERANCE, LOST_DIGITS, find_rounded
from lexbatch.inputs.formats.source import Source
from lexbatch.inputs.printable import quoted
from lexbatch.limits import check_limit

_BANNER = re.compile(r"\s*%+\s*MatrixMarket", re.IGNORECASE)
EXAMPLE_BANNER = "%%MatrixMarket matrix coordinate pattern general"
_VALUES_PER_ENTRY = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_REAL = r"(?i)^[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|inf|infinity)$"


@dataclass(frozen=True)
class _MatrixHeader:
    rows: int
    columns: int
    entries: int
    indices: int  # per entry: 2 in coordinate form, 0 in array form
    values: int  # per entry
    symmetry: str
    size_row: int  # the number of the line that gives the size


@dataclass(frozen=True)
class _Lines:
    """Lines that are neither blank nor comments."""

    numbers: np.ndarray
    texts: pa.Array


def has_banner(source: Source) -> bool:
    return _BANNER.match(_start(source)) is not None


def is_matrix_market(source: Source) -> bool:
    return has_banner(source) or ".mtx" in map(str.lower, source.path.suffixes[-1:])


def read_matrix_market(source: Source) -> csr_array:
    lines = _lines(source)
    first = next(lines, None)
    header = _read_header(source, first)
    assert first is not None
    parts = []
    entries = edges = 0
    for block in itertools.chain([_Lines(first.numbers[1:], first.texts[1:])], lines):
        if entries + len(block.numbers) > header.entries:
            raise source.error(
                f"there are more entries than the {header.entries:,} that row {header.size_row} declares. "
                "Correct the size line, or delete the surplus.",
                block.numbers[header.entries - entries],
            )
        row, column, value = _read_entries(source, header, block, entries)
        if header.symmetry != "general":
            off = row != column
            row, column = np.append(row, column[off]), np.append(column, row[off])
            value = np.append(value, _mirrored(value[off], header.symmetry))
        entries += len(block.numbers)
        edges += len(row)
        check_limit("edges", edges, source.name)
        parts.append((row.astype(np.int32), column.astype(np.int32), value))
    if entries < header.entries:
        raise source.error(
            f"the size line declares {header.entries:,} entries, but the file holds {entries:,}. "
            "Correct it, or copy the file again if it was cut short.",
            header.size_row,
        )
    row, column, value = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    del parts
    matrix = csr_array((value, (row, column)), shape=(header.rows, header.columns))
    matrix.eliminate_zeros()
    return matrix.astype(bool, copy=False)


def _mirrored(value: np.ndarray, symmetry: str) -> np.ndarray:
    if value.dtype == bool or symmetry == "symmetric":
        return value
    return value.conj() if symmetry == "hermitian" else -value


def _start(source: Source) -> str:
    return source.start.decode(decoding.marked_encoding(source) or "utf-8", "replace")


def _lines(source: Source) -> Iterator[_Lines]:
    row = 1
    # Only comments may hold more than ASCII, so their encoding does not matter.
    for block in decoding.blocks(source, decoding.marked_encoding(source) or "utf-8", "replace"):
        lines = pc.ascii_trim_whitespace(pc.split_pattern(pa.array([block], pa.string()), "\n").values)
        kept = pc.and_not(pc.not_equal(lines, ""), pc.starts_with(lines, "%"))
        if kept.true_count:
            yield _Lines(row + np.flatnonzero(kept.to_numpy(zero_copy_only=False)), lines.filter(kept))
        row += len(lines) - 1


def _read_banner(source: Source) -> tuple[int, int, str]:
    """The numbers of indices and of values in each entry, and the symmetry."""
    start = _start(source)
    banner = _BANNER.match(start)
    if not banner:
        raise source.error(f"the Matrix Market banner is missing. Begin with '{EXAMPLE_BANNER}'.", 1)
    row = len(banner[0].splitlines())
    words = re.split("[\r\n]", start[banner.end() :])[0].lower().split()
    choices = [("matrix",), ("coordinate", "array"), tuple(_VALUES_PER_ENTRY), _SYMMETRIES]
    if len(words) != len(choices):
        raise source.error(f"the banner should have five words, as in '{EXAMPLE_BANNER}'.", row)
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            raise source.error(f"the banner says {quoted(word)}. Use one of: {', '.join(allowed)}.", row)
    _, form, field, symmetry = words
    if (form, field) == ("array", "pattern"):
        raise source.error("an array cannot be a pattern. Use 'coordinate pattern' or 'array integer'.", row)
    return 2 if form == "coordinate" else 0, _VALUES_PER_ENTRY[field], symmetry


def _read_header(source: Source, lines: _Lines | None) -> _MatrixHeader:
    indices, values, symmetry = _read_banner(source)
    wanted = "rows, columns and entries" if indices else "rows and columns"
    if lines is None:
        raise source.error(f"the size line is missing. Give the numbers of {wanted} below the banner.")
    row, line = int(lines.numbers[0]), lines.texts[0].as_py()
    words = line.split()
    if len(words) != (3 if indices else 2) or not all(re.fullmatch("[0-9]{1,300}", word) for word in words):
        raise source.error(f"{quoted(line)} is not a size line. Give the numbers of {wanted}.", row)
    rows, columns, *declared = map(int, words)
    where = f"{source.name}, row {row}"
    check_limit("channels", rows, where)
    check_limit("outputs", columns, where)
    if rows == 0 or columns == 0:
        raise source.error("the matrix is empty. Give it at least one row and one column.", row)
    if symmetry != "general" and rows != columns:
        raise source.error(f"a {symmetry} matrix must be square. Correct the size, or use 'general'.", row)
    if declared:
        entries = declared[0]
    elif symmetry == "general":
        entries = rows * columns
    else:
        entries = rows * (rows - 1) // 2 + (0 if symmetry == "skew-symmetric" else rows)
    check_limit("edges", entries, where)
    return _MatrixHeader(rows, columns, entries, indices, values, symmetry, row)


def _read_entries(source: Source, header: _MatrixHeader, lines: _Lines, before: int) -> tuple[np.ndarray, ...]:
    """Row, column (from 0) and value of each non-zero entry in `lines`, which follow `before` other entries."""
    words = pc.ascii_split_whitespace(lines.texts)
    width = header.indices + header.values
    if (wrong := pc.index(pc.not_equal(pc.list_value_length(words), width), True).as_py()) >= 0:
        parts = ["row", "column"][: header.indices]
        parts += ["real part", "imaginary part"] if header.values == 2 else ["value"][: header.values]
        raise source.error(
            f"{quoted(lines.texts[wrong].as_py())} is not an entry as the banner describes it. "
            f"Give on each line: {', '.join(parts)}.",
            lines.numbers[wrong],
        )
    reals = [_read_reals(source, lines, pc.list_element(words, i)) for i in range(header.indices, width)]
    if header.values == 2:
        value = np.column_stack(reals).view(np.complex128).ravel()
    else:
        value = reals[0] if reals else np.ones(len(words), bool)
    is_edge = value != 0
    if not header.indices:
        return *_array_positions(header, before + np.flatnonzero(is_edge)), value[is_edge]
    row = _read_indices(source, lines, pc.list_element(words, 0), "row", header.rows)
    column = _read_indices(source, lines, pc.list_element(words, 1), "column", header.columns)
    return row[is_edge], column[is_edge], value[is_edge]


def _read_reals(source: Source, lines: _Lines, words: pa.Array) -> np.ndarray:
    try:
        numbers = words.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        # Fortran writes 1D3, and some locales 0,5.
        words_or_nan = pc.if_else(pc.match_substring_regex(words, _REAL), words, "nan")
        normalised = pc.replace_substring(pc.replace_substring(pc.ascii_lower(words_or_nan), "d", "e"), ",", ".")
        numbers = normalised.cast(pa.float64()).to_numpy()
    if np.isnan(numbers).any():
        wrong = int(np.isnan(numbers).argmax())
        raise source.error(
            f"{quoted(words[wrong].as_py())} is not a number. Write one in plain digits.", lines.numbers[wrong]
        )
    return numbers


def _read_indices(source: Source, lines: _Lines, words: pa.Array, axis: str, size: int) -> np.ndarray:
    written = _read_reals(source, lines, words)
    # Programs keep six digits or more, so only an index of seven digits or more can have been rounded.
    if written.max(initial=0) >= 10**6 and (rounded := find_rounded(words)) and rounded[1]:
        index = quoted(words[rounded[0]].as_py())
        raise source.error(f"the {axis} index {index} {LOST_DIGITS}", lines.numbers[rounded[0]])
    numbers = np.rint(written.clip(0, size + 1))
    outside = (numbers < 1) | (numbers > size) | (np.abs(written - numbers) >= FLOAT_TOLERANCE)
    if outside.any():
        wrong = int(outside.argmax())
        raise source.error(
            f"the {axis} index {quoted(words[wrong].as_py())} is not one of 1 to {size:,}. "
            f"Number {axis}s from 1, or correct the size line.",
            lines.numbers[wrong],
        )
    return numbers.astype(np.int32) - 1


def _array_positions(header: _MatrixHeader, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each entry. Arrays are stored by column, and symmetric ones as their lower triangle."""
    if header.symmetry == "general":
        return entries % header.rows, entries // header.rows
    tops = np.arange(header.columns) + (header.symmetry == "skew-symmetric")
    heights = header.rows - tops
    starts = np.cumsum(heights) - heights
    column = np.searchsorted(starts, entries, side="right") - 1
    return tops[column] + entries - starts[column], column
