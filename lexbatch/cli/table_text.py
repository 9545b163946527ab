"""Columns of a summary as text, and tables of those in Markdown, LaTeX or CSV."""

import csv
import re
import sys
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import pyarrow as pa

from lexbatch.cli.escaping import escape_formulas, escape_latex, escape_markdown
from lexbatch.inputs.printable import display_width
from lexbatch.report import formatting
from lexbatch.report.charts.frame import Frame
from lexbatch.report.columns import shown_as
from lexbatch.report.formatting import Row

_ENDS = ("", "_low", "_high")
_LEGEND = "Brackets hold 95% intervals. Losses and shares are fractions of 1."


class Column(NamedTuple):
    title: str
    is_numeric: bool
    texts: list[list[str]]  # For each row, the value, then the ends of its interval if there is one. A null is empty.


def column_of(table: pa.Table, name: str, digits: int | None = None, one_style: bool = True) -> Column:
    """With `one_style`, every number but 0 has an exponent if any needs one. A key's values never have one."""
    is_numeric, is_key = Frame.of(table).is_numeric(name), name in formatting.key_columns(table)
    rows = zip(*(table[name + end].to_pylist() for end in _ENDS if name + end in table.column_names), strict=True)
    if is_key or shown_as(name.removesuffix("_exact")).form == "count":
        texts = [list(map(formatting.setting, row)) for row in rows]
    else:
        texts = [_rounded(row, digits) for row in rows]
    if one_style and is_numeric and any("e" in text for row in texts for text in row):
        texts = [[text and _restyled(text, "f" if is_key else "e") for text in row] for row in texts]
    return Column(name, is_numeric, texts)


def _restyled(text: str, style: str) -> str:
    return format(number, style) if (number := Decimal(text)) else "0"


def _rounded(numbers: tuple[Any, ...], digits: int | None) -> list[str]:
    if digits is None and len(numbers) == len(_ENDS) and None not in numbers:
        return formatting.rounded(*numbers)
    return [_plain(number, digits) for number in numbers]


def _plain(value: object, digits: int | None = None) -> str:
    if not isinstance(value, float):
        return str(value).lower() if isinstance(value, bool) else formatting.setting(value)
    if digits is None:
        return formatting.with_digits(value, 6, "g")
    return _restyled(formatting.with_digits(value, digits - 1, "e"), "e" if abs(value) < 1e-4 else "f")


def _print_csv(shown: list[Column], marks: list[Row]) -> None:
    columns: dict[str, Iterable[str]] = {}
    for title, is_numeric, texts in shown:
        for end, part in zip(_ENDS, zip(*texts, strict=True), strict=False):
            columns[title + end] = part if is_numeric else escape_formulas(pa.array(part)).to_pylist()
    columns |= {name: [_plain(mark[name]) for mark in marks] for name in marks[0]}
    csv.writer(sys.stdout, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])


def _for_reading(
    shown: list[Column], marks: list[Row], escape: Callable[[str], str], number: Callable[[str], str]
) -> tuple[list[tuple[str, ...]], list[bool]]:
    """The heading and the rows, padded so that they line up, and for each column whether it holds numbers."""

    def cell(is_number: bool, value: str, *ends: str) -> str:
        if not value:
            return "-"
        if not is_number:
            return escape(value)
        return f"{number(value)} [{', '.join(map(number, ends))}]" if ends and all(ends) else number(value)

    numeric = [column.is_numeric for column in shown]
    columns = [[escape(title), *(cell(is_numeric, *row) for row in texts)] for title, is_numeric, texts in shown]
    if any(remarks := [", ".join(formatting.remarks(mark)) for mark in marks]):
        columns.append(["remark", *remarks])
        numeric.append(False)
    return list(zip(*map(_padded, columns, numeric), strict=True)), numeric


def _padded(cells: list[str], to_the_right: bool) -> list[str]:
    width, pad = max(2, *map(display_width, cells)), str.rjust if to_the_right else str.ljust
    return [pad(cell, width + len(cell) - display_width(cell)) for cell in cells]


def print_aligned(shown: list[Column]) -> None:
    for cells in _for_reading(shown, [], str, str)[0]:
        print("  ".join(["", *cells]).rstrip())


def _print_markdown(shown: list[Column], marks: list[Row]) -> None:
    (heading, *rows), numeric = _for_reading(shown, marks, escape_markdown, str)
    rule = [(":" if right else "-").rjust(len(title), "-") for title, right in zip(heading, numeric, strict=True)]
    print(*(f"| {' | '.join(cells)} |" for cells in (heading, rule, *rows)), "", _LEGEND, sep="\n")


def _latex_number(text: str) -> str:
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text) + "$"


def _print_latex(shown: list[Column], marks: list[Row]) -> None:
    cells, numeric = _for_reading(shown, marks, escape_latex, _latex_number)
    heading, *rows = (" & ".join(row) + r" \\" for row in cells)
    alignment = "".join("r" if right else "l" for right in numeric)
    print(f"% {_LEGEND}", rf"\begin{{tabular}}{{{alignment}}}", r"\hline", heading, r"\hline", sep="\n")
    print(*rows, r"\hline", r"\end{tabular}", sep="\n")


FORMATS = {"markdown": _print_markdown, "latex": _print_latex, "csv": _print_csv}
