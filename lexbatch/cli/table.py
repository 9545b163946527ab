"""`lexbatch table RUN`: a run's summary as Markdown, LaTeX or CSV, on standard output."""

import argparse
import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.cli.plot import add_where, read_where
from lexbatch.cli.process.startup import keep_pandas_unloaded
from lexbatch.cli.table_text import FORMATS, Column, column_of
from lexbatch.errors import InputError
from lexbatch.report import formatting
from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.selection import without_followers
from lexbatch.report.columns import with_derived_columns
from lexbatch.report.formatting import Row
from lexbatch.report.plot import check_names, lack_of, select_rows, summary_by, with_class_fields
from lexbatch.statistics.summary import summarise
from lexbatch.store.folder import Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import open_verified
from lexbatch.text import counted

log = logging.getLogger(__name__)

_MARKS = ["complete", "hit_cap"]
_MOST_DIGITS = 15


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lexbatch table",
        description="Print columns of a run's summary, with 95% intervals and as many digits as those warrant.",
        epilog="Example: lexbatch table outputs/mine --columns blocking,jain --where k=3 --format latex > table.tex",
    )
    add = parser.add_argument
    add("run", metavar="RUN", help="a run's folder or URI; the run may be unfinished")
    add("--columns", metavar="A,B", action="append", help="default: blocking,jain, or by class blocking,allocation")
    add("--format", choices=FORMATS, default="markdown", help="default: markdown")
    add("--by-class", action="store_true", help="a row for each class of sessions")
    add("--digits", metavar="N", type=int, help="significant digits (default: as many as each interval warrants)")
    add("--across", metavar="KEY", help="a column for each value of this key, in place of a row")
    add_where(parser)
    return parser


def main(arguments: list[str]) -> int:
    options = _parser().parse_args(arguments)
    if options.digits is not None and not 1 <= options.digits <= _MOST_DIGITS:
        raise InputError(f"--digits {options.digits} is not accepted. Give 1 to {_MOST_DIGITS} significant digits.")
    where, across = read_where(options.where), [options.across] if options.across else []
    columns = [name.strip() for name in ",".join(options.columns).split(",")] if options.columns else []
    by_class = options.by_class or "class" in (*where, *across)
    by_wait = "wait" in (*where, *across, *columns)
    keep_pandas_unloaded()
    table = load_rows(Folder(options.run), by_class, by_wait)[1]
    always = ["solver", *(["class"] if by_class else []), *(["wait"] if by_wait else [])]
    check_names([*where, *across], [*formatting.key_columns(table), "seed", *always], "key")
    table = table.take(select_rows(Frame.of(table), where, keep_ignoring=False).rows)
    check_names(columns, table.column_names, "column" + " by class" * by_class + " by wait" * by_wait)
    if not set(columns) - {"wait"}:
        columns = ["share"] if by_wait else ["blocking", "allocation" if by_class else "jain"]
    for name in columns:
        if table[name].null_count == len(table):
            log.warning("%s is null in all these rows: it does not apply to them.", name)
    is_csv = options.format == "csv"
    keys = [*distinguishing_keys(table, with_followers=is_csv and not across), *always]
    columns = [name for name in dict.fromkeys(columns) if name not in (*keys, *across)]
    shown = [column_of(table, name, options.digits, one_style=not is_csv) for name in (*keys, *columns)]
    marks = table.select(_MARKS).to_pylist()
    if across:
        shown, marks = _across(table, options.across, shown[: len(keys)], shown[len(keys) :], marks)
    FORMATS[options.format](shown, marks)
    return 0


def load_rows(folder: Folder, by_class: bool, by_wait: bool = False) -> tuple[Manifest, pa.Table]:
    """The run's summary, or its rows by class or by wait, with every field of every class as a key."""
    manifest, stored_results = open_verified(folder)
    table = points = with_derived_columns(summarise(manifest, stored_results))
    lacking = lack_of(by_class, by_wait) if len(points) else lack_of()
    if by_class or by_wait:
        table = summary_by(manifest, stored_results, by_class, by_wait)
        for name in _MARKS if table else ():
            table = table.append_column(name, points[name].take(pc.index_in(table["point"], points["point"])))
    if not len(table):
        raise InputError(f"{folder.location} has {lacking}.")
    if absent := len(manifest.points) - pc.count_distinct(table["point"]).as_py():
        log.warning("The table lacks %s with %s.", counted(absent, "point"), lacking)
    return manifest, with_class_fields(table)


def distinguishing_keys(table: pa.Table, with_followers: bool = False) -> list[str]:
    """The swept keys, and any that tells points apart only by being null in some, as weights can."""
    frame, keys, all_keys = Frame.of(table), formatting.swept_keys(table), formatting.key_columns(table)
    for key in all_keys:
        if frame.count([*keys, key]) > frame.count(keys):
            keys.append(key)
    return [key for key in all_keys if key in (keys if with_followers else without_followers(frame, keys))]


def _across(
    table: pa.Table, key: str, keys: list[Column], columns: list[Column], marks: list[Row]
) -> tuple[list[Column], list[Row]]:
    """Rows that differ only in `key` become one, with the columns once for each of its values."""
    frame = Frame.of(table)
    # A key that has one value for each of this key's would leave a single cell in each row, so it joins the headings.
    tied = [
        each.title
        for each in keys
        if frame.count([each.title]) > 1 and frame.count([key, each.title]) == frame.count([key])
    ]
    heading = list(dict.fromkeys([key, *tied]))
    keys = [each for each in keys if each.title not in heading]
    line, place = frame.groups([each.title for each in keys]), frame.groups([key])
    firsts = np.sort(np.unique(line, return_index=True)[1])
    rows = np.full((line.max() + 1, place.max() + 1), -1)
    rows[line, place] = np.arange(len(frame))
    if np.count_nonzero(rows >= 0) < len(frame):
        raise InputError(f"Several points would share a cell across {key}. Choose among them with --where.")
    rows = rows[line[firsts]]
    shown = [each._replace(texts=[each.texts[row] for row in firsts]) for each in keys]
    for column in columns:
        blank = [""] * len(column.texts[0])
        for values, of_value in zip(frame.distinct(heading), rows.T, strict=True):
            names = (
                f"{name}={formatting.setting(value) or 'null'}" for name, value in zip(heading, values, strict=True)
            )
            texts = [column.texts[row] if row >= 0 else blank for row in of_value]
            shown.append(column._replace(title=" ".join([column.title, *names]), texts=texts))
    merged = ([marks[row] for row in of_line if row >= 0] for of_line in rows)
    return shown, [
        {
            "complete": all(mark["complete"] for mark in each),
            "hit_cap": any(mark["hit_cap"] for mark in each) or each[0]["hit_cap"],
        }
        for each in merged
    ]
