"""What each session of a trace asked for and got, over all of its instances."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from lexbatch.report.formatting import setting
from lexbatch.report.layout import describe, spread
from lexbatch.report.style import GREY, MARKERS, Drawing, colours, panel_grid, shorten
from lexbatch.store.manifest import Manifest
from lexbatch.store.reading import scan
from lexbatch.workload.point import Point

SESSION_TOTALS = "session_totals"
_MOST_PANELS, _MOST_BARS = 6, 20


@dataclass(frozen=True)
class Totals:
    point: Point
    labels: list[str]
    requests: np.ndarray  # per session
    allocations: np.ndarray  # solvers by sessions

    def heading(self, swept: list[str]) -> str:
        keys = swept or ["conversion", "k"]
        return describe(keys, tuple(self.point.values.get(key) for key in keys))

    def largest(self, most: int) -> np.ndarray:
        return np.argsort(-self.requests, kind="stable")[:most]


def add_up(results: ds.Dataset, manifest: Manifest) -> list[Totals]:
    """Totals for each trace point that has rows, reading those a batch at a time."""
    solvers, totals = manifest.settings.solvers, {}
    for point in manifest.points:
        if "trace" in point.digests:
            labels = list(manifest.inputs[point.digests["trace"]]["session_labels"])
            totals[point.id] = Totals(
                point, labels, np.zeros(len(labels), int), np.zeros((len(solvers), len(labels)), int)
            )
    if not totals:
        return []
    columns = ["point", "solver", "session_requests", "session_allocations"]
    rows_at_once = max(1, 1_000_000 // max(len(total.labels) for total in totals.values()))
    for batch in scan(results, columns, ds.field("trace").is_valid(), rows_at_once):
        for pair in pa.table(batch).group_by(["point", "solver"]).aggregate([]).to_pylist():
            total, which = totals[pair["point"]], solvers.index(pair["solver"])
            rows = batch.filter(
                pc.and_(pc.equal(batch["point"], pair["point"]), pc.equal(batch["solver"], pair["solver"]))
            )
            requests, allocations = (
                rows[name].flatten().to_numpy().reshape(len(rows), -1).sum(axis=0) for name in columns[2:]
            )
            total.allocations[which] += allocations
            total.requests[:] += requests * (which == 0)
    return [total for total in totals.values() if total.requests.any()]


def totals_table(totals: list[Totals], solvers: Sequence[str]) -> pa.Table:
    """A row for each point, solver and session."""
    return pa.concat_tables(
        pa.table(
            {
                "point": pa.repeat(total.point.id, len(total.labels)),
                "solver": pa.repeat(solver, len(total.labels)),
                "session": total.labels,
                "requests": total.requests,
                "allocation": allocations,
            }
        )
        for total in totals
        for solver, allocations in zip(solvers, total.allocations, strict=True)
    )


def draw_totals(totals: list[Totals], solvers: Sequence[str], swept: list[str]) -> Drawing:
    shown = spread(totals, _MOST_PANELS)
    sessions = max(len(total.labels) for total in shown)
    one_trace = len({total.point.digests["trace"] for total in shown}) == 1
    columns = None if one_trace else min(len(shown), 2)
    figure, axes = panel_grid(len(shown), columns, 1.2 + 0.25 * min(sessions, _MOST_BARS), sharex=True)
    for panel, total in zip(axes, shown, strict=True):
        order = total.largest(_MOST_BARS)
        places = np.arange(len(order))
        handles: list[Any] = [panel.barh(places, total.requests[order], 0.8, color=GREY, alpha=0.6)]
        for which, (colour, marker) in enumerate(zip(colours(len(solvers)), MARKERS * 9, strict=False)):
            dodge = (which - (len(solvers) - 1) / 2) * 0.7 / len(solvers)
            handles += panel.plot(total.allocations[which, order], places + dodge, marker, color=colour, markersize=4)
        panel.set_yticks(places, [shorten(setting(total.labels[session]), 18) for session in order])
        panel.set(title=textwrap.fill(total.heading(swept), 40), ylim=(len(order) - 0.4, -0.6))
        panel.grid(axis="y", visible=False)
    figure.supxlabel("Channels, over all replayed instances")
    figure.supylabel("Session")
    names = ["requests", *(shorten(setting(solver)) for solver in solvers)]
    figure.legend(handles, names, loc="outside upper center", ncols=min(len(names), 5))
    caption = "Bars are requests, and marks are what each solver allocated."
    if len(shown) < len(totals) or sessions > _MOST_BARS:
        caption += f" At most {_MOST_PANELS} points and the {_MOST_BARS} largest sessions are shown."
    return Drawing(SESSION_TOTALS, "Each session's totals", caption, figure)
