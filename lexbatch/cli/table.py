"""`lexbatch table RUN`: a run's summary as Markdown, LaTeX or CSV, on standard output."""

import argparse
import csv
import logging
import re
import sys
from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.cli.escaping import escape_formulas, escape_latex, escape_markdown
from lexbatch.cli.plot import add_where, read_where
from lexbatch.cli.process.startup import keep_pandas_unloaded
from lexbatch.errors import InputError
from lexbatch.inputs.printable import display_width
from lexbatch.report import formatting
from lexbatch.report.charts.frame import Frame
from lexbatch.report.columns import with_derived_columns
from lexbatch.report.plot import check_names, select_rows, with_class_fields
from lexbatch.statistics.summary import summarise, summarise_classes
from lexbatch.store.folder import Folder
from lexbatch.store.stored_results import open_verified
from lexbatch.text import counted

log = logging.getLogger(__name__)

_ENDS = ("_low", "_high")
_MARKS = ["complete", "hit_cap"]
_LEGEND = "Brackets hold 95% intervals. Losses and shares are fractions of 1."


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lexbatch table",
        description="Print columns of a run's summary, with 95% intervals and as many digits as those warrant.",
        epilog="Example: lexbatch table outputs/mine --columns blocking,jain --where k=3 --format latex > table.tex",
    )
    add = parser.add_argument
    add("run", metavar="RUN", help="a run's folder or URI; the run may be unfinished")
    add("--columns", metavar="A,B", action="append", help="default: blocking,jain, or by class blocking,allocation")
    add("--format", choices=_FORMATS, default="markdown", help="default: markdown")
    add("--by-class", action="store_true", help="a row for each class of sessions")
    add_where(parser)
    return parser


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    where = read_where(options.where)
    by_class = options.by_class or "class" in where
    keep_pandas_unloaded()
    table = _load(Folder(options.run), by_class)
    always = ["solver", "class"] if by_class else ["solver"]
    check_names(where, [*formatting.key_columns(table), "seed", *always], "key")
    frame = select_rows(Frame.of(table), where, keep_ignoring=False)
    table = table.take(frame.rows)
    if options.columns:
        columns = [name.strip() for name in ",".join(options.columns).split(",")]
        check_names(columns, table.column_names, "column by class" if by_class else "column")
    else:
        columns = ["blocking", *(name for name in ("jain", "allocation") if name in table.column_names)]
    for name in columns:
        if table[name].null_count == len(table):
            log.warning("%s is null in all these rows: it does not apply to them.", name)
    _FORMATS[options.format](table, list(dict.fromkeys([*_distinguishing_keys(table), *always, *columns])))
    return 0


def _load(folder: Folder, by_class: bool) -> pa.Table:
    manifest, stored_results = open_verified(folder)
    table = points = with_derived_columns(summarise(manifest, stored_results))
    if by_class:
        table = summarise_classes(manifest, stored_results)
        for name in _MARKS:
            table = table.append_column(name, points[name].take(pc.index_in(table["point"], points["point"])))
    lacking = "no results by class" if len(points) and by_class else "no results yet"
    if not len(table):
        raise InputError(f"{folder.location} has {lacking}.")
    if absent := len(manifest.points) - pc.count_distinct(table["point"]).as_py():
        log.warning("The table lacks %s with %s.", counted(absent, "point"), lacking)
    return with_class_fields(table)


def _distinguishing_keys(table: pa.Table) -> list[str]:
    """The swept keys, and any that tells points apart only by being null in some, as weights can."""
    frame, keys, all_keys = Frame.of(table), formatting.swept_keys(table), formatting.key_columns(table)
    for key in all_keys:
        if frame.count([*keys, key]) > frame.count(keys):
            keys.append(key)
    return [key for key in all_keys if key in keys]


def _texts(table: pa.Table, name: str) -> list[list[str]]:
    """For each row, the value, followed by the ends of its interval if the column has one. A null is empty."""
    values = table[name].to_pylist()
    if name + _ENDS[0] in table.column_names:
        return [
            [_plain(number) for number in numbers] if None in numbers else formatting.rounded(*numbers)
            for numbers in zip(values, *(table[name + end].to_pylist() for end in _ENDS), strict=True)
        ]
    show = formatting.setting if name in formatting.key_columns(table) else _plain
    return [[show(value)] for value in values]


def _plain(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return formatting.with_digits(value, 6, "g") if isinstance(value, float) else formatting.setting(value)


def _print_csv(table: pa.Table, names: list[str]) -> None:
    columns: dict[str, Iterable[str]] = {}
    for name in (*names, *_MARKS):
        parts = zip(*_texts(table, name), strict=True)
        for end, texts in zip(("", *_ENDS), parts, strict=False):
            is_text = pa.types.is_string(table[name].type)
            columns[name + end] = escape_formulas(pa.array(texts)).to_pylist() if is_text else texts
    csv.writer(sys.stdout, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])


def _for_reading(
    table: pa.Table, names: list[str], escape: Callable[[str], str], number: Callable[[str], str]
) -> tuple[list[tuple[str, ...]], list[bool]]:
    """The heading and the rows, padded so that they line up, and for each column whether it holds numbers."""

    def cell(is_number: bool, value: str, *ends: str) -> str:
        if not value:
            return "-"
        if not is_number:
            return escape(value)
        return f"{number(value)} [{', '.join(map(number, ends))}]" if ends and all(ends) else number(value)

    numeric = list(map(Frame.of(table).is_numeric, names))
    columns = [
        [escape(name), *(cell(is_number, *texts) for texts in _texts(table, name))]
        for name, is_number in zip(names, numeric, strict=True)
    ]
    if any(remarks := [", ".join(formatting.remarks(row)) for row in table.select(_MARKS).to_pylist()]):
        columns.append(["remark", *remarks])
        numeric.append(False)
    return list(zip(*map(_padded, columns, numeric), strict=True)), numeric


def _padded(cells: list[str], to_the_right: bool) -> list[str]:
    width, pad = max(2, *map(display_width, cells)), str.rjust if to_the_right else str.ljust
    return [pad(cell, width + len(cell) - display_width(cell)) for cell in cells]


def _print_markdown(table: pa.Table, names: list[str]) -> None:
    (heading, *rows), numeric = _for_reading(table, names, escape_markdown, str)
    rule = [(":" if right else "-").rjust(len(title), "-") for title, right in zip(heading, numeric, strict=True)]
    print(*(f"| {' | '.join(cells)} |" for cells in (heading, rule, *rows)), "", _LEGEND, sep="\n")


def _latex_number(text: str) -> str:
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text) + "$"


def _print_latex(table: pa.Table, names: list[str]) -> None:
    cells, numeric = _for_reading(table, names, escape_latex, _latex_number)
    heading, *rows = (" & ".join(row) + r" \\" for row in cells)
    alignment = "".join("r" if right else "l" for right in numeric)
    print(f"% {_LEGEND}", rf"\begin{{tabular}}{{{alignment}}}", r"\hline", heading, r"\hline", sep="\n")
    print(*rows, r"\hline", r"\end{tabular}", sep="\n")


_FORMATS = {"markdown": _print_markdown, "latex": _print_latex, "csv": _print_csv}
