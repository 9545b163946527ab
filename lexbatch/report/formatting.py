"""Summary rows as text, for the terminal and the page. An interval's width decides how many digits are shown."""

import math
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.inputs.printable import printable
from lexbatch.settings.classes import FIELDS, class_fields
from lexbatch.settings.keys import SWEEP_KEYS

Row = dict[str, Any]
_SMALLEST_PLACE = -4  # A number that starts further to the right gets an exponent.
_LEAST_PERCENT = 1e-3  # A smaller share is written as a plain fraction, with an exponent.
EMPTY_SLOTS = "The lowest allocation leaves out empty slots and matched counts them, so it can be the larger."
UNEQUAL_SLOTS = "These points measure different numbers of slots, so only their blocking and delay can be compared."
_SEQUENCES = "An instance is a sequence of slots: counts are sums over them, and it is LEX if each of them is."


def key_columns(table: pa.Table) -> list[str]:
    """The columns of a summary that hold settings: the sweep's keys, and the swept fields of classes."""
    names = table.column_names
    return names[names.index("point") + 1 : names.index("seed")]


def param_keys(table: pa.Table) -> list[str]:
    """The key columns that hold a user's params."""
    fields = {name for text in table["classes"].unique().to_pylist() for name in class_fields(text)}
    return [key for key in key_columns(table) if key not in (*SWEEP_KEYS, "budget_per_port", *fields)]


def key_label(key: str) -> str:
    if key in SWEEP_KEYS:
        return SWEEP_KEYS[key].label
    if key == "budget_per_port":
        return "Converters per port"
    name, _, field = key.rpartition("_")
    if not name or field not in FIELDS:  # a user's param
        return key[0].upper() + key[1:].replace("_", " ")
    unit = " (channels offered per output)" if field == "load" else ""
    return f"{field.capitalize()} of {name}{unit}"


def swept_keys(table: pa.Table) -> list[str]:
    """The key columns that vary, without those that only follow from the fields of classes."""
    swept = [key for key in key_columns(table) if pc.count_distinct(table[key]).as_py() > 1]

    def combinations(keys: list[str]) -> int:
        return len(set(zip(*(table[key].to_pylist() for key in keys), strict=True))) or 1

    # A null may be a choice, and not a sign that the point ignores the key.
    mixed = [key for key in key_columns(table) if 0 < table[key].null_count < len(table) and key not in swept]
    swept += [key for key in mixed if key in ("classes", "budget", *param_keys(table))]
    for key in (key for key in mixed if key in ("burst", "weights", "contracts")):
        swept += [key] if combinations([*swept, key]) > combinations(swept) else []
    if table["classes"].null_count == len(table):
        return swept
    for key in ("classes", "sessions", "load"):
        if key in swept and combinations(others := [name for name in swept if name != key]) == combinations(swept):
            swept = others
    return swept


def setting(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value).lower() if isinstance(value, bool) else printable(str(value))


def with_digits(value: float, digits: int, style: str, sign: str = "", whole: int = 1) -> str:
    """Format with this many digits, or with more if a share would otherwise be rounded up to the whole."""
    text = f"{value:{sign}.{digits}{style}}"
    return with_digits(value, digits + 1, style, sign, whole) if abs(value) < whole <= abs(float(text)) else text


def _number(value: float, half_width: float, sign: str = "", exponent: bool = False, whole: int = 1) -> str:
    """Round to the first significant digit of the half-width, but never to zero, and never up to `whole`."""
    place = math.floor(math.log10(half_width)) if half_width > 0 else -2
    if value == 0:
        return f"{0:{sign}.{max(-place, 0) if place >= _SMALLEST_PLACE and not exponent else 0}f}"
    first = math.floor(math.log10(abs(value)))
    if exponent or first < _SMALLEST_PLACE:
        return with_digits(value, min(max(first - place, 1), 6), "e", sign, whole).replace("e-0", "e-")
    return with_digits(value, min(max(-place, -first, 0), 9), "f", sign, whole)


def rounded(value: float, low: float, high: float) -> list[str]:
    return [_number(number, (high - low) / 2) for number in (value, low, high)]


def mean(row: Row, name: str, signed: bool = False) -> str:
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    sign = "+" if signed else ""
    if None in (value, low, high):
        return "-" if value is None else with_digits(value, 4, "g", sign)
    half_width = max(high - value, value - low)
    if min(high - value, value - low) < 0.75 * half_width:  # It was cut at the end of the quantity's range.
        return "{} ({} to {})".format(*(_number(number, half_width, sign) for number in (value, low, high)))
    return f"{_number(value, half_width, sign)} ±{_number(half_width, half_width)}"


def percent(row: Row, name: str, signed: bool = False) -> str:
    """A share and its interval, as in "7.1% (6.9-7.2%)" or, if it is small, "1.3e-16 (1.2e-16 to 1.4e-16)"."""
    ends, sign = [row[name + end] for end in ("", "_low", "_high")], "+" if signed else ""
    if None in ends:
        return exact_share(row, name, sign)
    half_width = (ends[2] - ends[1]) / 2
    if abs(ends[0] or ends[2]) < _LEAST_PERCENT:
        value, low, high = (_number(end, half_width, sign, exponent=True) for end in ends)
        return f"{value} ({low} to {high})"
    value, low, high = (_number(100 * end, 100 * half_width, sign, whole=100) for end in ends)
    is_plain = not signed and not 0 < 100 * ends[1] < 10**_SMALLEST_PLACE  # A dash could pass for a minus sign.
    return f"{value}% ({low}{'-' if is_plain else '% to '}{high}%)"


def exact_share(row: Row, name: str, sign: str = "") -> str:
    """A share that has no interval, in the same unit as `percent` would choose."""
    if (value := row[name]) is None:
        return "-"
    if 0 < abs(value) < _LEAST_PERCENT:
        return f"{value:{sign}.3e}".replace("e-0", "e-")
    return with_digits(100 * value, 4, "g", sign, whole=100) + "%"


def count(row: Row, name: str) -> str:
    return "-" if row[name] is None else f"{row[name]:,.0f}"


def proportion(row: Row, name: str) -> str:
    """A proportion as a percentage, which is never rounded to 0% or 100%."""
    if (value := row[name]) is None:
        return "-"
    if value in (0, 1):
        return f"{value:.0%}"
    if value < 0.001:
        return "<0.1%"
    return ">99.9%" if value > 0.999 else f"{value:.1%}"


def caveats(summary: pa.Table) -> Iterator[str]:
    """The notes that a reader of a table of these rows needs."""
    lowest, matched = (summary[name].cast(pa.float64()) for name in ("min_allocation", "matched"))
    if pc.any(pc.greater(lowest, matched)).as_py():
        yield EMPTY_SLOTS
    if has_sequences(summary):
        yield _SEQUENCES


def has_sequences(summary: pa.Table) -> bool:
    return bool(pc.any(pc.greater(summary["slots"], 1)).as_py())


def remarks(row: Row) -> list[str]:
    return [text for text, applies in (("hit the cap", row["hit_cap"]), ("unfinished", not row["complete"])) if applies]
