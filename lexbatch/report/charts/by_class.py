"""The figures of named classes, of a trace's sessions, and of the sessions of a skewed switch."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.labels import values_label
from lexbatch.report.charts.layout import ChartLayout, coarser_grid
from lexbatch.report.charts.selection import Chart, chart_keys
from lexbatch.report.charts.spec import AxisSpec, Bars, Curve, FigureSpec, Mark, Panel, Style
from lexbatch.report.charts.style import GREY, shorten, solver_styles
from lexbatch.report.formatting import key_columns, setting
from lexbatch.settings.classes import classes_of
from lexbatch.statistics.summary import summarise_classes
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import StoredResults
from lexbatch.text import counted
from lexbatch.workload.point import Point

SESSION_TOTALS = "session_totals"
_MOST_PANELS, _MOST_SESSIONS = 6, 20


def _chart(column: str, by: str, caption: str) -> Chart:
    return Chart(column, f"{column.capitalize()} by {by}", caption, name=f"{by}_{column}")


_OF_CLASSES = (
    _chart("blocking", "class", "The share of each class's own channels that is lost."),
    _chart("allocation", "class", "To all sessions of a class together, per instance."),
    _chart("delay", "class", "The mean wait of each class's served channels."),
)
_OF_SESSIONS = (
    _chart("blocking", "session", "The share of each session's own channels that is lost."),
    _chart("allocation", "session", "Mean per instance."),
)
FIGURE_NAMES = (SESSION_TOTALS, *(chart.file_stem for chart in (*_OF_CLASSES, *_OF_SESSIONS)))


class ByClass:
    """Rows of the class summary, for the points at which sessions differ. Elsewhere all sessions fare alike."""

    def __init__(self, manifest: Manifest, stored_results: StoredResults, summary: pa.Table) -> None:
        def rows(points: list[Point]) -> pa.Table | None:
            table = summarise_classes(replace(manifest, points=points), stored_results) if points else None
            return table if table else None

        stored = stored_results.having("blocking", manifest.points)
        skewed = {
            point.id: point for point in stored_results.having("class_blocking", stored) if point.values.get("skew")
        }
        settings = summary.select(["point", *key_columns(summary), "seed"])  # Filtering copies every column.
        candidates = settings.filter(pc.is_in(summary["point"], pa.array(skewed, pa.string())))
        self.classes = rows([point for point in stored if point.values.get("classes")])
        self.traces = rows([point for point in stored if "trace" in point.digests])
        # These keys vary among all the points with skew, of which only a few are kept.
        self.skew_keys = tuple(dict.fromkeys([*chart_keys(candidates), "skew"]))
        self.skewed = rows([skewed[name] for name in coarser_grid(Frame.of(candidates), self.skew_keys, _MOST_PANELS)])

    def class_specs(self) -> Iterator[FigureSpec]:
        if self.classes:
            keys = ["solver", "class", *chart_keys(self.classes)]
            frame = Frame.of(self.classes)
            for chart in _OF_CLASSES:
                yield from chart.specs(frame.renamed("class", _class_labels(frame.choices("classes"))), keys)

    def trace_specs(self) -> Iterator[FigureSpec]:
        if self.traces:
            keys = tuple(chart_keys(self.traces))
            frame, note = _largest_sessions(self.traces, keys)
            yield _totals_spec(frame, keys, note)
            yield from _by_session(_OF_SESSIONS[0], frame, keys, note)

    def skew_specs(self) -> Iterator[FigureSpec]:
        if self.skewed and not self.traces:  # A trace's figure would have the same file name.
            note = f" Session 0 has the largest share. At most {_MOST_PANELS} of the points with skew are shown."
            for chart in _OF_SESSIONS:
                yield from _by_session(chart, Frame.of(with_session_numbers(self.skewed)), self.skew_keys, note)


def with_session_numbers(table: pa.Table) -> pa.Table:
    """Where every class is one numbered session, the classes can go along an axis of numbers."""
    if table["classes"].null_count == table["trace"].null_count == len(table):
        return table.set_column(table.column_names.index("class"), "class", table["class"].cast(pa.int64()))
    return table


def totals_table(traces: pa.Table) -> pa.Table:
    """The content of session_totals.parquet."""
    columns = traces.select(["point", "solver", "class", "total_requests", "total_allocation"])
    return columns.rename_columns(["point", "solver", "session", "requests", "allocation"])


def _class_labels(texts: list[str]) -> dict[str, str]:
    """Each class's name, with its sessions and its weight where no point changes them."""
    found: dict[str, set[tuple[int, float]]] = {}
    for text in texts:
        for session_class in classes_of(text):
            found.setdefault(session_class.name, set()).add((session_class.sessions, session_class.weight))
    several, weighted = (any(pair[field] != 1 for pairs in found.values() for pair in pairs) for field in (0, 1))
    return {
        name: f"{name} ({counted(sessions, 'session')}{f', weight {weight:g}' if weighted else ''})"
        for name, ((sessions, weight), *others) in found.items()
        if not others and (weighted or several)
    }


def _by_session(chart: Chart, frame: Frame, keys: tuple[str, ...], note: str) -> Iterator[FigureSpec]:
    for spec in chart.specs(frame, ["solver", "class", *keys], ChartLayout(("class",), ("solver",), keys)):
        panels = [replace(panel, x=_session_axis(panel)) for panel in spec.panels]
        yield replace(spec, panels=panels, caption=spec.caption + note)


def _session_axis(panel: Panel) -> AxisSpec:
    """Panels can differ in their number of sessions, so each gets its own x axis."""
    if panel.x.names:
        return replace(panel.x, label="Session")
    last = max(np.max(mark.x, initial=0) for mark in panel.marks if isinstance(mark, Curve))
    return AxisSpec("Session", limits=(-0.5, last + 0.5), integer=True)


def _largest_sessions(traces: pa.Table, keys: tuple[str, ...]) -> tuple[Frame, str]:
    """The rows of a few points for the sessions that asked for most, largest first, and a note if any are left out."""
    shown = traces.filter(pc.is_in(traces["point"], pa.array(coarser_grid(Frame.of(traces), keys, _MOST_PANELS))))
    frame = Frame.of(shown)
    largest = np.zeros(frame.codes("class").max() + 1)
    np.maximum.at(largest, frame.codes("class"), frame.numbers("total_requests"))
    rank = np.argsort(np.argsort(-largest[1:], kind="stable"))[frame.codes("class") - 1]
    order = np.lexsort((rank, frame.codes("solver"), frame.codes("point")))
    cut = len(shown) < len(traces) or rank.max() >= _MOST_SESSIONS
    note = f" At most {_MOST_PANELS} points and the {_MOST_SESSIONS} largest sessions are shown." if cut else ""
    return Frame.of(shown.take(order[rank[order] < _MOST_SESSIONS])), note


def _totals_spec(frame: Frame, keys: tuple[str, ...], note: str) -> FigureSpec:
    solvers, sessions, keys = frame.choices("solver"), frame.choices("class"), keys or ("conversion", "k")
    styles = {name: style._replace(line="") for name, style in solver_styles(solvers).items()}
    requests = Style(GREY, "s", "")
    names = {float(place): shorten(setting(label), 18) for place, label in enumerate(sessions)}
    across = AxisSpec("Channels, over all instances")
    down = AxisSpec("Session", limits=(len(sessions) - 0.4, -0.6), ticks=names, names=True)
    panels = []
    for point in frame.choices("point"):
        rows = frame[frame.having("point", [point])]
        marks: list[Mark] = []
        for number, solver in enumerate(solvers):
            served = rows[rows.having("solver", [solver])]
            places, aside = served.codes("class") - 1, (number - (len(solvers) - 1) / 2) * 0.7 / len(solvers)
            if number == 0:
                marks.append(Bars(requests, places, served.numbers("total_requests"), 0.8, upright=False))
            marks.append(Curve(styles[solver], served.numbers("total_allocation"), places + aside))
        panels.append(Panel(values_label(keys, rows.values(keys)), marks, across, down))
    legend = {"requests": requests} | {values_label(["solver"], (name,)): styles[name] for name in solvers}
    caption = f"Bars are requests, and marks are what each solver allocated.{note}"
    return FigureSpec(
        SESSION_TOTALS, "Each session's totals", caption, panels, legend, panel_height=1.2 + len(sessions) / 4
    )
