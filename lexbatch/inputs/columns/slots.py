"""A trace's slots, given as integers or as times. Times are counted from the earliest, in steps of the smallest gap."""

import re
from contextlib import suppress
from datetime import date
from itertools import pairwise

import numpy as np

from lexbatch.inputs.columns.numeric import read_integers
from lexbatch.inputs.formats.table import Table, as_text, first_use
from lexbatch.inputs.notes import note
from lexbatch.inputs.printable import quoted

# Python's own parser stops at microseconds, and an optical slot may be shorter.
_TIME = re.compile(
    r"(?:(?P<first>\d{1,4})(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<third>\d{1,4})|(?P<days>\d{1,6}) days?)?"
    r"(?:(?:^|,? +|T)(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d)(?:[.,](?P<part>\d{1,12}))?)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|(?P<sign>[+-])(?P<ahead>\d\d):?(?P<minutes_ahead>\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_TICKS_PER_SECOND = 10**12
_FIX = "Number the slots, as in 0, 1, 2, or give all as times, as in 2004-03-01 00:05."


def read_slots(table: Table) -> np.ndarray:
    """The slot number of each row, as int64."""
    if not _TIME.fullmatch(as_text(table.columns["slot"][:1].combine_chunks())[0].as_py() or "0"):
        return read_integers(table, "slot", lambda _: _FIX)
    codes, texts = table.distinct("slot", may_be_rounded=True)
    times = [_TIME.fullmatch(text) for text in texts.to_pylist()]
    readings = [[time and _ticks(time, day_first) for time in times] for day_first in (True, False)]

    def refusal(code: int, problem: str) -> Exception:
        return table.error(first_use(codes, code), f"slot {quoted(texts[code].as_py())} {problem}")

    if all(None in ticks for ticks in readings):
        raise refusal(max(ticks.index(None) for ticks in readings), f"is no time. {_FIX}")
    forms = [(not time["mark"], not time["zone"]) for time in times if time]
    if len(set(forms)) > 1:
        odd = next(code for code, form in enumerate(forms) if form != forms[0])
        raise refusal(odd, "cannot be compared with the first. Give all slots a date and a time zone, or none.")
    (slots, is_even), *other = (_in_steps(ticks) for ticks in readings if None not in ticks)  # type: ignore[arg-type]
    if other and other[0][0] != slots:
        raise refusal(0, "could have the day or the month first. Write dates as 2004-03-01.")
    if max(slots) >= 2**63:
        raise refusal(slots.index(max(slots)), f"is too many steps of the smallest gap from the first. {_FIX}")
    if not is_even:
        note(table.name, "the times are not whole steps of their smallest gap apart. Each is still a slot of its own.")
    return np.array(slots, np.int64)[codes]


def _ticks(time: re.Match[str], day_first: bool) -> int | None:
    """The time in picoseconds, or None if there is no such date. `day_first` decides dates such as 01/03/2004."""

    def number(name: str) -> int:
        return int(time[name] or 0)

    days, hours = number("days"), number("hours")
    if time["half"]:
        hours = hours % 12 + (12 if time["half"].upper() == "PM" else 0)
    minutes = 60 * hours + number("minutes")
    minutes -= (60 * number("ahead") + number("minutes_ahead")) * (-1 if time["sign"] == "-" else 1)
    with suppress(ValueError):
        if time["mark"] and len(time["first"]) == 4:
            days = date(number("first"), number("second"), number("third")).toordinal()
        elif time["mark"]:
            day, month = ("first", "second") if day_first or time["mark"] == "." else ("second", "first")
            year = number("third") + (2000 if len(time["third"]) < 3 else 0)
            days = date(year, number(month), number(day)).toordinal()
        seconds = (days * 1440 + minutes) * 60 + number("seconds")
        return seconds * _TICKS_PER_SECOND + int((time["part"] or "").ljust(12, "0"))
    return None


def _in_steps(ticks: list[int]) -> tuple[list[int], bool]:
    """The nearest step to each time, and whether all lie exactly on a step. Different times never share a step."""
    distinct = sorted(set(ticks))
    first, step = distinct[0], min((later - earlier for earlier, later in pairwise(distinct)), default=1)
    return [(tick - first + step // 2) // step for tick in ticks], all((tick - first) % step == 0 for tick in distinct)
