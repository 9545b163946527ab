"""Columns of numbers, read exactly, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.inputs.formats.digits import NOISE, find_rounded
from lexbatch.inputs.formats.table import Table, first_use
from lexbatch.inputs.printable import quoted
from lexbatch.limits import check_limit

# The bounds on digits keep a hostile exponent from becoming a huge integer.
_NUMBER = re.compile(r"[+-]?((\d{1,40}\.?\d{0,40}|\.\d{1,40})([eE][+-]?\d{1,2})?|\d{1,40}/[1-9]\d{0,40})", re.A)
_PLAIN_WHOLE = r"^-?\d{1,18}([.,]0*)?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_THOUSANDS = re.compile(r"\d{1,3}([.,'\s]\d{3})+")
_MARKS = str.maketrans(",\N{FULLWIDTH COMMA}\N{FULLWIDTH FULL STOP}\N{MINUS SIGN}", "...-")
_NOISY_DIGITS = 12


def parse_number(text: str) -> Fraction | None:
    """The value of 3, 2.5, 2,5, 1e3 or 1/3, in ASCII or full-width digits. None if it is no number."""
    if not text.isascii():
        text = "".join(str(unicodedata.decimal(character, character)) for character in text)
    text = text.translate(_MARKS)
    return Fraction(text) if _NUMBER.fullmatch(text) else None


def parse_whole(text: str) -> int | None:
    """The whole number that `text` is, or is but for the noise of floats, as 20.9999999999999 is 21."""
    value = parse_number(text)
    if value is None:
        return None
    # Noise has many digits, which tells it from a number that is merely small, such as a time of 1e-10.
    digits = re.sub(r"\D", "", re.split("[eE/]", text)[0]).strip("0")
    is_noise = len(digits) >= _NOISY_DIGITS and abs(value - round(value)) < NOISE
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


def read_whole_numbers(
    table: Table, column: str, fix: Callable[[str], str], prefix: re.Pattern[str] | None = None
) -> np.ndarray:
    """An int64 for each row. `fix` gives the advice for a cell that is no whole number. A `prefix` is dropped."""
    cells = table.columns[column]
    if cells.null_count == 0 and (
        pa.types.is_integer(cells.type)
        or (pa.types.is_floating(cells.type) and not find_rounded(pa.array([pc.max(pc.abs(cells))])))
        or (pa.types.is_string(cells.type) and pc.all(pc.ascii_is_decimal(cells)).as_py())
    ):
        try:
            return cells.cast(pa.int64()).to_numpy()
        except pa.ArrowInvalid:
            pass  # the general path finds the row

    codes, texts = read_numerals(table, column)
    plain = pc.match_substring_regex(texts, _PLAIN_WHOLE)
    digits = pc.replace_substring_regex(pc.if_else(plain, texts, "0"), r"[.,]0*$", "")
    values = digits.cast(pa.int64()).to_numpy().copy()
    for code in map(int, np.flatnonzero(~plain.to_numpy(zero_copy_only=False))):
        text = texts[code].as_py()
        named = prefix.match(text) if prefix else None
        value = parse_whole(text[named.end() :] if named else text)
        if value is None:
            problem = "is not a whole number" + " (thousands separators are not read)" * bool(
                _THOUSANDS.fullmatch(text)
            )
        elif not -(2**63) <= value < 2**63:
            problem = "is too large"
        else:
            values[code] = value
            continue
        raise table.error(first_use(codes, code), f"{column} {quoted(text)} {problem}. {fix(text)}")
    return values[codes]


def read_counts(table: Table) -> np.ndarray | None:
    """The channels that each row stands for, with their total within the layout's limit. None means one."""
    if "count" not in table.columns:
        return None
    fix = "Give the number of channels, 0 or more, in plain digits."
    counts = read_whole_numbers(table, "count", lambda _: fix)
    if counts.min() < 0:
        index = int(np.argmax(counts < 0))
        raise table.error(index, f"count {counts[index]} is negative. {fix}")
    largest = int(counts.argmax())
    check_limit(table.layout.limit, int(counts[largest]), f"{table.name}, row {table.row(largest)}")
    check_limit(table.layout.limit, int(counts.sum()), table.name)
    if counts[largest] == 0:
        raise table.error(0, "every count is 0, so nothing is requested. Give some row a count of 1 or more.")
    return counts
