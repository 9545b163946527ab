"""Columns of times or lengths of time, as whole ticks, so that no rounding moves a row into another slot."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.inputs.columns.numeric import read_reals
from lexbatch.inputs.formats.table import Table, as_text, first_use
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import quoted
from lexbatch.settings.traces import SECONDS_IN

# Python's own parser stops at microseconds, and an optical slot may be shorter.
_TIME = re.compile(
    r"(?:(?P<first>\d{1,4})(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<third>\d{1,4})|(?P<days>\d{1,6}) days?)?"
    r"(?:(?:^|,? +|T)(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d)(?:[.,](?P<part>\d{1,12}))?)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|(?P<sign>[+-])(?P<ahead>\d\d):?(?P<minutes_ahead>\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_PICOSECOND = Fraction(1, 10**12)
# Where the year, the month and the day stand.
_DAY_FIRST, _MONTH_FIRST = ("third", "second", "first"), ("third", "first", "second")
_YEAR_FIRST = "first", "second", "third"


class Times(NamedTuple):
    ticks: np.ndarray  # for each row: int64, or Python's integers where those would not fit
    tick: Fraction  # in seconds, or for plain numbers in their own unit
    form: str = "number"  # or "elapsed", "clock" without a date, or from 1970 on "local" or "zoned"


def holds_times(table: Table, column: str) -> bool:
    first = table.columns[column][:1].combine_chunks()
    return pa.types.is_temporal(first.type) or bool(_TIME.fullmatch(as_text(first)[0].as_py() or "0"))


def read_times(table: Table, column: str, fix: str, meaning: Callable[[np.ndarray], np.ndarray] = np.diff) -> Times:
    """A date whose day and month could be swapped is refused, unless the `meaning` of the ticks is the same."""
    if not holds_times(table, column):
        return _read_numbers(table, column, fix)
    cells = table.columns[column]
    # Arrow reads ISO 8601 far faster than the code below.
    for kind in () if pa.types.is_temporal(cells.type) else (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        with suppress(pa.ArrowInvalid):
            cells = pa.chunked_array([chunk.cast(pa.string()).cast(kind) for chunk in cells.chunks])
            break
    if pa.types.is_temporal(cells.type) and not cells.null_count:
        form = "elapsed" if pa.types.is_duration(cells.type) else "zoned" if cells.type.tz else "local"
        return Times(_narrowed(cells.cast(pa.int64()).to_numpy()), SECONDS_IN[cells.type.unit], form)
    return _read_text(table, column, fix, meaning)


def _narrowed(ticks: np.ndarray) -> np.ndarray:
    """As int64, if sums and differences of them then fit."""
    return ticks.astype(np.int64 if ticks.min() > -(2**61) and ticks.max() < 2**61 else object, copy=False)


def _read_numbers(table: Table, column: str, fix: str) -> Times:
    values, cells = read_reals(table, column, fix)
    largest = float(max(values.max(), -values.min())) or 1.0
    if largest < 1e6 or _were_floats(cells):
        # Digits beyond these are the noise of floating-point arithmetic, as in 0.30000000000000004.
        noise = np.spacing(largest) * (2**29 if cells.type == pa.float32() else 1)
        decimals = max(int(-math.log10(max(2 * noise, 1e-12 * min(largest, 1), 1e-300))), 0)
        scaled = values * 10.0**decimals
        return Times(np.rint(scaled, out=scaled).astype(np.int64), Fraction(1, 10**decimals))
    # A float cannot hold a Unix time to the nanosecond. A decimal's lower word is its number of ticks.
    decimals = max(int(math.log10(2**61 / largest)), 0)
    exact = (chunk.cast(pa.decimal128(38, decimals), safe=False) for chunk in cells.chunks if len(chunk))
    ticks = np.concatenate([np.frombuffer(chunk.buffers()[1], np.int64)[: 2 * len(chunk) : 2] for chunk in exact])
    return Times(_narrowed(ticks), Fraction(1, 10**decimals))


def _were_floats(cells: pa.ChunkedArray) -> bool:
    """Text with an exponent, or with very many digits, was printed from floats, and could overflow a decimal."""
    is_text = pa.types.is_string(cells.type)
    return (
        pc.any(pc.match_substring_regex(cells, "[eE]|^.{27}")).as_py() if is_text else pa.types.is_floating(cells.type)
    )


def _read_text(table: Table, column: str, fix: str, meaning: Callable[[np.ndarray], np.ndarray]) -> Times:
    codes, texts = table.distinct(column, may_be_rounded=True)
    times = [_TIME.fullmatch(text) for text in texts.to_pylist()]
    orders = [_DAY_FIRST]
    if any(time and time["mark"] and len(time["first"]) < 4 for time in times):
        orders += [_MONTH_FIRST, _YEAR_FIRST]
    tried = {order: [time and _ticks(time, order) for time in times] for order in orders}

    def refusal(code: int, problem: str) -> Exception:
        return table.error(first_use(codes, code), f"{column} {quoted(texts[code].as_py())} {problem}")

    if not (readings := {order: np.array(ticks, object) for order, ticks in tried.items() if None not in ticks}):
        raise refusal(max(ticks.index(None) for ticks in tried.values()), f"is no time. {fix}")
    forms = [(not time["mark"], not time["zone"]) for time in times if time]
    if len(set(forms)) > 1:
        odd = next(code for code, form in enumerate(forms) if form != forms[0])
        raise refusal(odd, "cannot be compared with the first. Give all times a date and a time zone, or none.")
    # A wrong order turns days into months or years, so the shortest trace is the likeliest.
    ticks = readings[order := min(readings, key=lambda order: readings[order].max() - readings[order].min())]
    if order == _YEAR_FIRST:
        guess = f"{column} {quoted(texts[0].as_py())} is taken to begin with its year."
        note(table.where(0), f"{guess} If it does not, write dates as 2004-03-01.")
    elif any(not np.array_equal(meaning(readings[each]), meaning(ticks)) for each in readings if each != _YEAR_FIRST):
        raise refusal(0, "could have the day or the month first. Write dates as 2004-03-01.")
    step = 1 if (ticks % 1000).any() else 1000
    form = "clock" if forms[0][0] else "local" if forms[0][1] else "zoned"
    return Times(_narrowed(ticks // step)[codes], _PICOSECOND * step, form)


def _ticks(time: re.Match[str], order: tuple[str, str, str]) -> int | None:
    """The time in picoseconds, or None if there is no such date. `order` decides dates such as 01/03/04."""

    def number(name: str) -> int:
        return int(time[name] or 0)

    days, hours = number("days"), number("hours")
    if time["half"]:
        hours = hours % 12 + (12 if time["half"].upper() == "PM" else 0)
    minutes = 60 * hours + number("minutes")
    minutes -= (60 * number("ahead") + number("minutes_ahead")) * (-1 if time["sign"] == "-" else 1)
    with suppress(ValueError):
        if time["mark"]:
            if len(time["first"]) == 4:
                order = _YEAR_FIRST
            elif time["mark"] == "." and order == _MONTH_FIRST:
                order = _DAY_FIRST
            year, month, day = map(number, order)
            year += 0 if len(time[order[0]]) > 2 else 1900 if year >= 69 else 2000
            days = (date(year, month, day) - date(1970, 1, 1)).days
        seconds = (days * 1440 + minutes) * 60 + number("seconds")
        return seconds * _PICOSECOND.denominator + int((time["part"] or "").ljust(12, "0"))
    return None
