"""Columns of numbers, read exactly, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.inputs.formats.digits import FLOAT_TOLERANCE, find_rounded
from lexbatch.inputs.formats.table import Table, first_use
from lexbatch.inputs.printable import quoted
from lexbatch.limits import check_limit

# The bounds on digits keep a hostile exponent from becoming a huge integer.
_NUMBER = re.compile(r"[+-]?((\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,2})?|\d{1,40}/[1-9]\d{0,40})", re.A)
_PLAIN_INTEGER = r"^-?\d{1,18}([.,]0*)?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_THOUSANDS = re.compile(r"\d{1,3}([.,'\s]\d{3})+")
_TO_ASCII_PUNCTUATION = str.maketrans(",\N{FULLWIDTH COMMA}\N{FULLWIDTH FULL STOP}\N{MINUS SIGN}", "...-")
_NOISY_DIGITS = 12


def parse_number(text: str) -> Fraction | None:
    """The value of 3, 2.5, 2,5, 1e3 or 1/3, in ASCII or full-width digits. None if it is no number."""
    if not text.isascii():
        text = "".join(str(unicodedata.decimal(character, character)) for character in text)
    text = text.translate(_TO_ASCII_PUNCTUATION)
    return Fraction(text) if _NUMBER.fullmatch(text) else None


def parse_integer(text: str) -> int | None:
    """The integer in `text`, or None. Floating-point noise is ignored, so 20.9999999999999 is 21."""
    value = parse_number(text)
    if value is None:
        return None
    # Noise has many digits, which tells it from a number that is merely small, such as a time of 1e-10.
    digits = re.sub(r"\D", "", re.split("[eE/]", text)[0]).strip("0")
    is_noise = len(digits) >= _NOISY_DIGITS and abs(value - round(value)) < FLOAT_TOLERANCE
    return round(value) if value.denominator == 1 or is_noise else None


def read_numerals(table: Table, column: str, may_be_rounded: bool = False) -> tuple[np.ndarray, pa.Array]:
    """As Table.distinct, but refusing a number such as 1,200 whose mark might separate thousands."""
    codes, texts = table.distinct(column, may_be_rounded)
    # Semicolons come from locales with a decimal comma, so there the point is the doubtful mark.
    marked = pc.match_substring(texts, "." if table.delimiter == ";" else ",")
    doubtful = pc.and_(marked, pc.match_substring_regex(texts, _GROUPED)) if marked.true_count else marked
    # Another cell such as 0,5 settles what the mark means.
    if 0 < doubtful.true_count == marked.true_count:
        code = pc.index(doubtful, True).as_py()
        text = texts[code].as_py()
        decimal = text.rstrip("0").rstrip(".,")
        raise table.error(
            first_use(codes, code),
            f"{column} {quoted(text)} could be thousands or a decimal. "
            f"Write {re.sub('[.,]', '', text)} or {decimal if decimal != text else text + '0'}.",
        )
    return codes, texts


def read_integers(
    table: Table, column: str, fix: Callable[[str], str], prefix: re.Pattern[str] | None = None
) -> np.ndarray:
    """An int64 for each row. `fix` gives the advice for a cell that is not an integer. A `prefix` is dropped."""
    cells = table.columns[column]
    if cells.null_count == 0 and (
        pa.types.is_integer(cells.type)
        or (pa.types.is_floating(cells.type) and not find_rounded(pa.array([pc.max(pc.abs(cells))])))
        or (pa.types.is_string(cells.type) and pc.all(pc.ascii_is_decimal(cells)).as_py())
    ):
        try:
            return cells.cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            pass  # The slower code below finds the bad row and names it.

    codes, texts = read_numerals(table, column)
    plain = pc.match_substring_regex(texts, _PLAIN_INTEGER)
    digits = pc.replace_substring_regex(pc.if_else(plain, texts, "0"), r"[.,]0*$", "")
    values = digits.cast(pa.int64()).to_numpy().copy()
    for code in map(int, np.flatnonzero(~plain.to_numpy(zero_copy_only=False))):
        text = texts[code].as_py()
        named = prefix.match(text) if prefix else None
        value = parse_integer(text[named.end() :] if named else text)
        if value is None:
            problem = "is not a whole number"
            if _THOUSANDS.fullmatch(text):
                problem += " (thousands separators are not read)"
        elif not -(2**63) <= value < 2**63:
            problem = "is too large"
        else:
            values[code] = value
            continue
        raise table.error(first_use(codes, code), f"{column} {quoted(text)} {problem}. {fix(text)}")
    return values[codes]


def read_reals(table: Table, column: str, fix: str, may_be_rounded: bool = False) -> tuple[np.ndarray, pa.ChunkedArray]:
    """A float64 for each row, and the cells in a form that Arrow can cast to other types of number."""
    cells = table.columns[column]
    if pa.types.is_string(cells.type):  # The slower code below looks into 1.200 and 1.77236E+12.
        is_plain = table.delimiter != ";" and not pc.any(pc.match_substring(cells, "+")).as_py()
    else:
        is_float = pa.types.is_floating(cells.type)
        is_plain = pa.types.is_integer(cells.type) or (
            is_float and not find_rounded(pa.array(pc.min_max(cells).values()))
        )
    with suppress(pa.ArrowInvalid):
        values = cells.cast(pa.float64(), safe=False).to_numpy() if is_plain else np.array([np.nan])
        if max(values.max(), -values.min()) < 2**63:
            return values, cells
    codes, texts = read_numerals(table, column, may_be_rounded)
    numerals = pc.replace_substring(texts, ",", ".")
    is_number = pc.match_substring_regex(numerals, r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
    values = pc.if_else(is_number, numerals, "nan").cast(pa.float64()).to_numpy()
    if (wrong := ~(np.abs(values) < 2**63)).any():
        code = int(wrong.argmax())
        problem = "is not a number" if np.isnan(values[code]) else "is too large"
        raise table.error(first_use(codes, code), f"{column} {quoted(texts[code].as_py())} {problem}. {fix}")
    return values[codes], pa.chunked_array([numerals.take(codes)])


def read_counts(table: Table) -> np.ndarray | None:
    """The number of channels in each row, or None if there is no `count` column and each row is one channel."""
    if "count" not in table.columns:
        return None
    fix = "Give the number of channels, 0 or more, in plain digits."
    counts = read_integers(table, "count", lambda _: fix)
    if counts.min() < 0:
        index = int(np.argmax(counts < 0))
        raise table.error(index, f"count {counts[index]} is negative. {fix}")
    largest = int(counts.argmax())
    check_limit(table.spec.limit, int(counts[largest]), table.where(largest))
    check_limit(table.spec.limit, int(counts.sum()), table.name)
    if counts[largest] == 0:
        raise table.error(0, "every count is 0, so nothing is requested. Give some row a count of 1 or more.")
    return counts
