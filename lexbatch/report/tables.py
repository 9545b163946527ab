"""The tables of the page."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lexbatch.metrics.interface import Topic
from lexbatch.metrics.standard import COST_OF_FAIRNESS
from lexbatch.report import formatting
from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.labels import values_label
from lexbatch.report.charts.selection import with_lowest_gain
from lexbatch.report.columns import (
    SHOWN,
    per_sequence,
    saving_converters,
    shown_as,
    shown_in,
    with_needed_converters_only,
)
from lexbatch.report.formatting import Row

_MOST_ROWS, _MOST_SESSIONS = 3000, 200

Cell = Callable[[Row, str], str]


@dataclass(frozen=True)
class PageTable:
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int  # This many leading columns hold text, and the rest hold numbers.


def _instances(row: Row, name: str) -> str:
    return ", ".join([f"{row[name]:,}", *formatting.remarks(row)])


def _difference(row: Row, name: str) -> str:
    show = formatting.percent if name == "blocking_diff" else formatting.mean
    return "" if row["solver"] == row["baseline"] else show(row, name, signed=True)


def _baseline(table: pa.Table) -> str | None:
    """The solver that the others are compared with, or None if the run lacks it or has no others."""
    return table["baseline"][0].as_py() if Frame.of(table).count(["solver"]) > 1 else None


def _table(
    title: str, note: str, file: str, table: pa.Table, keys: list[str], columns: dict[str, tuple[str, Cell]]
) -> PageTable:
    """Columns without any value are left out."""
    columns = {name: column for name, column in columns.items() if table[name].null_count < len(table)}
    ends = [name + end for name in columns for end in ("", "_low", "_high")]
    needed = dict.fromkeys(
        name for name in (*keys, *ends, "baseline", "complete", "hit_cap") if name in table.column_names
    )
    rows = [
        [*(formatting.setting(row[key]) for key in keys), *(cell(row, name) for name, (_, cell) in columns.items())]
        for row in table.select(list(needed)).slice(0, _MOST_ROWS).to_pylist()
    ]
    if len(rows) < len(table):
        note += f" These are the first {len(rows):,} of {len(table):,} rows."
    header = [*keys, *(heading for heading, _ in columns.values())]
    return PageTable(title, f"{note} {file} has all rows and columns.", header, rows, len(keys))


def _columns(table: pa.Table, names: Iterable[str]) -> dict[str, tuple[str, Cell]]:
    are_sums = formatting.has_sequences(table)
    headings = {
        name: per_sequence(shown_as(name).heading, name) if are_sums else shown_as(name).heading for name in names
    }
    return {name: (heading, getattr(formatting, shown_as(name).form)) for name, heading in headings.items()}


def summary_table(summary: pa.Table, solvers: Sequence[str], swept: list[str]) -> PageTable:
    baseline = _baseline(summary)
    summary, gain = with_lowest_gain(with_needed_converters_only(summary))
    names = [
        name for name, shown in shown_in(summary.column_names).items() if shown.heading and name in summary.column_names
    ]
    names = [name for name in names if summary[name].null_count < len(summary)]
    fairness = [name for name in names if shown_as(name).topic <= Topic.EVENNESS]
    columns = {"instances": ("instances", _instances), **_columns(summary, fairness)}
    said = ["Means with 95% intervals."]
    if baseline:
        columns[gain.column] = gain.title.lower(), _difference
        if summary[gain.column].null_count < len(summary):
            said.append(f"Gains are over {baseline}, paired by instance.")
    columns |= _columns(summary, names)
    said += [shown_as(name).note for name in names if shown_as(name).note]
    if saving_converters(solvers):
        said.append(COST_OF_FAIRNESS)
    said += formatting.caveats(summary)
    if "rare" in Frame.of(summary).choices("sampling"):
        said.append("Rare sampling draws only slots that block, so it estimates blocking and nothing else.")
    return _table("Summary", " ".join(said), "summary.parquet", summary, [*swept, "solver"], columns)


def class_table(title: str, rows: pa.Table, swept: Sequence[str] = ()) -> PageTable:
    columns = _columns(rows, ["blocking"])
    note = "Means with 95% intervals."
    if baseline := _baseline(rows):
        columns["blocking_diff"] = (f"blocking less {baseline}'s", _difference)
        note += " Differences are paired by instance, and are shares of the class's requests, as its blocking is."
    columns |= _columns(rows, ["allocation", *(name for name in SHOWN if name in rows.column_names)])
    keys = [*(swept or formatting.swept_keys(rows)), "solver", "class"]
    return _table(title, note, "class_summary.parquet", rows, keys, columns)


def session_totals_table(traces: pa.Table, solvers: Sequence[str], swept: list[str]) -> PageTable:
    frame, keys = Frame.of(traces), swept or ["conversion", "k"]
    rows: list[list[str]] = []
    # Each point's rows are consecutive, and ordered by solver.
    for indices in np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame.codes("point"))) + 1)[:_MOST_ROWS]:
        point = frame[indices]
        requests, allocations = (
            point.numbers(name).reshape(len(solvers), -1) for name in ("total_requests", "total_allocation")
        )
        for session in np.argsort(-requests[0], kind="stable")[: min(_MOST_SESSIONS, _MOST_ROWS - len(rows))]:
            label = formatting.setting(*point.values(["class"], session))
            counts = (f"{count:,.0f}" for count in (requests[0, session], *allocations[:, session]))
            rows.append([values_label(keys, point.values(keys)), label, *counts])
    note = "Channels requested, and allocated by each solver."
    if len(rows) * len(solvers) < len(traces):
        note += " Only the largest sessions of the first points are listed."
    header = ["point", "session", "requests", *solvers]
    return PageTable("Session totals", f"{note} session_totals.parquet has all.", header, rows, 2)
