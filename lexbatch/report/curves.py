"""Draw one summary column against what was swept, with its 95% intervals."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from lexbatch.report.formatting import Row
from lexbatch.report.layout import ChartLayout, choose_layout, describe, distinct, values_of
from lexbatch.report.style import MARKERS, Drawing, colours, panel_grid
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.statistics import closed_forms

_LOG_RANGE = 30  # Values that span more than this factor get a logarithmic scale.
_MOST_MARKERS = 20
_CLOSED_FORM: dict[str, Any] = {"color": "black", "linewidth": 0.9, "linestyle": ":", "zorder": 4}
_LEVEL: dict[str, Any] = {"marker": "", "linestyle": "--"}  # for a point that ignores the key on the axis
_NONE_SEEN: dict[str, Any] = {"marker": "v", "linestyle": "", "markerfacecolor": "white", "markersize": 5}


@dataclass(frozen=True)
class Chart:
    column: str  # also the name of its files
    title: str
    label: str
    caption: str
    preferred: tuple[str, ...]  # keys for the axis
    may_be_log: bool = False
    axis: str | None = None


def _merge_equal_solvers(rows: list[Row], column: str) -> list[Row]:
    """Solvers with the same values at every point share a curve, since one would hide the other."""
    by_solver: dict[str, list[Row]] = {}
    for row in rows:
        by_solver.setdefault(row["solver"], []).append(row)
    names: dict[tuple[str, ...], list[str]] = {}
    for solver, own in by_solver.items():
        names.setdefault(tuple(f"{row[column]:.10g}" for row in own), []).append(solver)
    return [row | {"solver": " = ".join(same)} for same in names.values() for row in by_solver[same[0]]]


def draw_chart(chart: Chart, rows: list[Row]) -> Drawing | None:
    rows = _merge_equal_solvers([row for row in rows if row[chart.column] is not None], chart.column)
    if not rows:
        return None
    layout = choose_layout(rows, chart.preferred, chart.axis)
    positive = [row[chart.column] for row in rows if row[chart.column] > 0]
    logarithmic = chart.may_be_log and bool(positive) and max(positive) > _LOG_RANGE * min(positive)
    figure, axes = panel_grid(len(layout.panels), sharex=True, sharey=logarithmic or len(layout.panels) <= 4)
    styles: list[dict[str, Any]] = [
        {"color": colour, "marker": marker}
        for colour, marker in zip(colours(len(layout.curves)), MARKERS, strict=False)
    ]
    along = {values_of(row, layout.curve_keys) for row in rows if row[layout.axis[0]] is not None}
    styles = [
        style | _LEVEL if layout.numeric and curve not in along else style
        for curve, style in zip(layout.curves, styles, strict=True)
    ]
    legend = {
        describe(layout.curve_keys, curve): Line2D([], [], markersize=4, **style)
        for curve, style in zip(layout.curves, styles, strict=True)
        if layout.curve_keys
    }
    places = [place for place in distinct(rows, layout.axis) if not layout.numeric or place != (None,)]
    for panel, (values, members) in zip(axes, layout.panels.items(), strict=True):
        panel.set_title(textwrap.fill(describe(layout.panel_keys, values), 44))
        if logarithmic:
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            panel.yaxis.set_minor_formatter(ticker.NullFormatter())
        for number, (curve, style) in enumerate(zip(layout.curves, styles, strict=True)):
            own = [row for row in members if values_of(row, layout.curve_keys) == curve]
            dodge = (number - (len(styles) - 1) / 2) * 0.5 / len(styles)
            if own and _draw_curve(panel, chart.column, own, layout, places, dodge, style):
                legend["none seen (upper limit)"] = Line2D([], [], color="black", **_NONE_SEEN)
        _mark_axis(panel, layout, places)
        if chart.column.endswith("_diff"):
            panel.axhline(0, color="black", linewidth=0.8)
        if chart.column == "blocking" and layout.axis == ("load",) and _draw_closed_forms(panel, members):
            legend["closed forms: no and full conversion"] = Line2D([], [], **_CLOSED_FORM)
    if logarithmic:
        ends = [row.get(f"{chart.column}_high") or row[chart.column] for row in rows]
        axes[0].set_ylim(min(*positive, *ends) / 3, max(ends) * 2)
    name = " and ".join(layout.axis).replace("_", " ").capitalize().replace(" and k", " and K")
    labels = SWEEP_KEYS[layout.axis[0]].label if layout.numeric else name, chart.label
    if len(axes) == 1:
        axes[0].set(xlabel=labels[0], ylabel=labels[1])
    else:
        figure.supxlabel(labels[0])
        figure.supylabel(labels[1])
    if legend:
        wrapped = [textwrap.fill(label, 24) for label in legend]
        figure.legend(list(legend.values()), wrapped, loc="outside right center")
    solvers = {row["solver"] for row in rows}
    whose = [f"Solver: {solvers.pop()}."] if len(solvers) == 1 else []
    return Drawing(chart.column, chart.title, " ".join([chart.caption, *whose, *layout.notes]), figure)


def _draw_curve(
    panel: Axes,
    column: str,
    rows: list[Row],
    layout: ChartLayout,
    places: list[Any],
    dodge: float,
    style: dict[str, Any],
) -> bool:
    """Returns whether a zero had to be shown by its upper limit."""
    if not layout.numeric:
        at = [(places.index(values_of(row, layout.axis)) + dodge, row) for row in rows]
    else:
        at = [(row[layout.axis[0]], row) for row in rows if row[layout.axis[0]] is not None]
    if not at:
        at, style = [(places[end][0], rows[0]) for end in (0, -1)], style | _LEVEL
    at.sort(key=lambda pair: pair[0])
    x = np.array([position for position, _ in at])
    value, low, high = (np.array([row.get(column + end) for _, row in at], float) for end in ("", "_low", "_high"))
    unseen = (value == 0) & (panel.get_yscale() == "log")
    panel.plot(x[unseen], high[unseen], color=style["color"], **_NONE_SEEN)
    value[unseen] = low[unseen] = high[unseen] = np.nan
    if layout.numeric and np.count_nonzero(~unseen) > 1:
        panel.plot(x, value, markersize=4, linewidth=1.3, markevery=-(-len(x) // _MOST_MARKERS), **style)
        panel.fill_between(x, low, high, color=style["color"], alpha=0.22, linewidth=0)
    else:
        errors = np.maximum([value - low, high - value], 0)
        panel.errorbar(
            x, value, errors, capsize=3, markersize=5, linestyle="", color=style["color"], marker=style["marker"]
        )
    return bool(unseen.any())


def _mark_axis(panel: Axes, layout: ChartLayout, places: list[Any]) -> None:
    if not layout.numeric:
        labels = [describe(layout.axis, place).replace(", ", "\n") for place in places]
        crowded = len(places) * min(len(layout.panels), 3) > 6
        panel.set_xticks(range(len(places)), labels, rotation=35 * crowded, ha="right" if crowded else "center")
        panel.set_xlim(-0.6, len(places) - 0.4)
        return
    values = [value for (value,) in places]
    steps = np.diff(values)
    logarithmic = values[0] > 0 and values[-1] >= _LOG_RANGE * values[0] and steps.max() > 4 * steps.min()
    if logarithmic:
        panel.set_xscale("log")
        panel.xaxis.set_minor_locator(ticker.NullLocator())
    if len(values) <= 8 and (logarithmic or steps.min() > (values[-1] - values[0]) / 20):
        panel.set_xticks(values)
    elif not logarithmic:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=isinstance(values[0], int)))
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.7g}"))


def _draw_closed_forms(panel: Axes, rows: list[Row]) -> bool:
    switches = distinct(rows, ("traffic", "wavelengths", "fibers"))
    if (
        len(switches) > 1
        or switches[0][0] != "bernoulli"
        or any(row["conversion"] in ("fanin", "fanout") for row in rows)
    ):
        return False
    _, wavelengths, fibers = switches[0]
    loads = np.linspace(min(row["load"] for row in rows), max(row["load"] for row in rows), 100)
    panel.plot(loads, closed_forms.no_conversion(loads, fibers), **_CLOSED_FORM)
    panel.plot(loads, closed_forms.full_conversion(loads, fibers, wavelengths), **_CLOSED_FORM)
    return True
