"""Which charts a run gets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.metrics.interface import Shown, Topic
from lexbatch.parts.part import part_at
from lexbatch.report.charts.curves import curves_spec, suits_log
from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.labels import has_weights, is_tail
from lexbatch.report.charts.layout import ChartLayout, choose_layout, merge_equal_solvers, thin
from lexbatch.report.charts.spec import FigureSpec
from lexbatch.report.columns import (
    saving_converters,
    shown_as,
    shown_in,
    with_derived_columns,
    with_needed_converters_only,
)
from lexbatch.report.formatting import EMPTY_SLOTS, UNEQUAL_SLOTS, param_keys, swept_keys
from lexbatch.settings.keys import SWEEP_KEYS, traffic_place
from lexbatch.solvers.registry import SOLVERS

_PAIRED = "Paired by instance."
WITH_CLASSES = "_with_classes"  # ends the name of a figure of the points with classes, if the run has others too

IDLE_SESSIONS = (
    "The lowest allocation can rise with skew although the small sessions are no better off: they are idle in more "
    "slots, and an idle session does not count."
)
_UNWEIGHTED = "This ignores the weights, so a fair solver may lower it on purpose, at the sessions of least weight."
_BIASED = (
    "matching favours some wavelengths, which inflates the gain where sessions keep to their own. "
    "baseline=random_matching favours none."
)


@dataclass(frozen=True)
class Chart:
    column: str
    title: str
    caption: str
    preferred: tuple[str, ...] = Shown("").axes
    axis: str | None = None
    name: str = ""  # of its files, if not the column's

    @property
    def file_stem(self) -> str:
        return self.name or self.column

    def specs(self, frame: Frame, keys: Sequence[str], layout: ChartLayout | None = None) -> Iterator[FigureSpec]:
        """Yield the chart's figure, or nothing if no row has a value. `keys` are those that tell the rows apart."""
        known = ~np.isnan(frame.numbers(self.column))
        notes = [_WITHOUT_RARE] if (~known & frame.having("sampling", ["rare"])).any() else []
        if not known.any():
            return
        frame = merge_equal_solvers(frame[known], self.column, keys)
        log = suits_log(frame, self.column)
        layout = layout or choose_layout(frame, keys, self.column, log, self.preferred, self.axis)
        frame, left_out = thin(frame, layout)
        if len(solvers := frame.choices("solver")) == 1:
            notes.append(f"Solver: {solvers[0]}.")
        if self.column.endswith("_diff"):
            (baseline,) = frame.choices("baseline")
            notes.append(f"Baseline: {baseline}.")
            if baseline == "matching" and any(
                part_at(traffic_place(name)).is_banded for name in frame.choices("traffic")
            ):
                notes.append(_BIASED)
        if self.column.startswith("min_allocation") and "skew" in keys:
            notes.append(IDLE_SESSIONS)
        if self.column == "min_allocation" and (frame.numbers(self.column) > frame.numbers("matched")).any():
            notes.append(EMPTY_SLOTS)
        if self.column == "min_allocation" and has_weights(frame):
            notes.append(_UNWEIGHTED)
        if shown_as(self.column).topic != Topic.LOSS and not is_tail(frame, self.column) and frame.count(["slots"]) > 1:
            notes.append(UNEQUAL_SLOTS)
        spec = curves_spec(frame, self.column, layout, suits_log(frame, self.column))
        yield replace(spec, name=self.file_stem, title=self.title, caption=" ".join([self.caption, *notes, *left_out]))


_WITHOUT_RARE = "Points with rare sampling have no such estimate, and are left out."
_LOWEST_GAIN = Chart("min_allocation_diff", "Gain in the lowest allocation", _PAIRED)
_JAIN_GAIN = Chart("jain_diff", "Gain in evenness", _PAIRED)
_TIME = Chart(
    "microseconds",
    "Solver time",
    "On one core, each as if it ran alone. A single measurement, without an interval.",
    axis="wavelengths",
)


def _charts_on(*topics: Topic, summary: Sequence[str] = ()) -> list[Chart]:
    columns = ((name, shown) for name, shown in shown_in(summary).items() if shown.title and shown.topic in topics)
    return [Chart(name, shown.title, shown.caption, shown.axes) for name, shown in columns]


CHARTS = (*_charts_on(*Topic), _LOWEST_GAIN, _JAIN_GAIN, _TIME)


def with_lowest_gain(summary: pa.Table) -> tuple[pa.Table, Chart]:
    """The chart of the gain in what fair solvers raise: allocation / weight, if any sessions have weights.

    The summary comes back with that gain at the points without weights too, where every weight is 1.
    """
    if not has_weights(Frame.of(summary)):
        return summary, _LOWEST_GAIN
    column, plain = "min_weighted_allocation_diff", _LOWEST_GAIN.column
    for end in ("", "_low", "_high"):
        filled = pc.coalesce(summary[column + end], summary[plain + end])
        summary = summary.set_column(summary.column_names.index(column + end), column + end, filled)
    return summary, Chart(column, "Gain in the lowest allocation / weight", _PAIRED, name=plain)


def without_followers(frame: Frame, keys: list[str], more: Sequence[str] = ()) -> list[str]:
    """Leave out the keys that lexbatch works out from others, and any in `more`, unless they tell rows apart."""
    # Of the budget and the budget per port, the one that has fewer values lines the points up.
    budgets = sorted({"budget", "budget_per_port"}.intersection(keys), key=lambda key: (-frame.count([key]), key))
    for follower in (*budgets[: "budget_per_port" in keys], "warmup", "slots", "sampling", *more):
        others = [key for key in keys if key != follower]
        keys = others if follower in keys and frame.count(others) == frame.count(keys) else keys
    return keys


def chart_keys(table: pa.Table) -> list[str]:
    """The keys that vary and tell points apart. The total load replaces the loads of classes that rise together."""
    frame, keys = Frame.of(table), swept_keys(table)
    fields = [key for key in keys if key not in (*SWEEP_KEYS, "budget_per_port", *param_keys(table))]
    if any(table[key].null_count for key in fields):  # The points have different classes, which share no axis.
        keys = [*(key for key in keys if key not in (*fields, "classes", "sessions", "load")), "classes"]
        keys += [key for key in ("sessions", "load") if frame.count([*keys, key]) > frame.count(keys)]
        keys = without_followers(frame, keys, ("traffic",))
    keys = without_followers(frame, keys, ("weights", "contracts", "classes"))
    loads = [key for key in keys if key.endswith("_load")]
    if len(loads) >= 2 and all(
        frame.count([key]) == frame.count(["load"]) == frame.count([key, "load"]) for key in loads
    ):
        keys = list(dict.fromkeys("load" if key in loads else key for key in keys))
    return keys


def chart_specs(summary: pa.Table, solvers: Sequence[str]) -> Iterator[FigureSpec]:
    """Points with classes and points without have different keys, so each kind has charts of its own."""
    summary = with_needed_converters_only(with_derived_columns(summary))
    has_classes = summary["classes"].is_valid()
    if not 0 < summary["classes"].null_count < len(summary):
        yield from _chart_specs(summary, solvers)
        return
    yield from _chart_specs(summary.filter(pc.invert(has_classes)), solvers)
    for spec in _chart_specs(summary.filter(has_classes), solvers):
        yield replace(spec, name=spec.name + WITH_CLASSES, title=f"{spec.title}, at the points with classes")


def _chart_specs(summary: pa.Table, solvers: Sequence[str]) -> Iterator[FigureSpec]:
    summary, lowest_gain = with_lowest_gain(summary)
    frame = Frame.of(summary)
    baselines = frame.choices("baseline")  # It is empty if the run lacks that solver.
    others = frame[~frame.having("solver", baselines)]
    # Every solver that aims at fairness without a promise of it: the published ones, and users' own.
    audited = [name for name in solvers if name not in SOLVERS or name in ("published_lex", "published_wlex")]
    on_switch = [(chart, frame) for chart in _charts_on(Topic.LOSS, Topic.ALLOCATION)]
    if baselines and len(others):
        on_switch += [(chart, others) for chart in (lowest_gain, _JAIN_GAIN)]
    else:
        on_switch += [(chart, frame) for chart in _charts_on(Topic.EVENNESS)]
    on_switch += [(chart, frame) for chart in _charts_on(Topic.OTHER, summary=summary.column_names)]
    on_solvers = [(_TIME, frame)] if len(frame.choices("wavelengths")) > 2 else []
    if audited:
        compared = frame[frame.having("solver", [*audited, *baselines])]
        on_solvers += [(chart, compared) for chart in _charts_on(Topic.VERDICT)]
    # A run with such solvers is mainly about them, so their charts come first.
    chosen = on_solvers + on_switch if audited else on_switch + on_solvers
    chosen = [(chart, frame) for chart in _charts_on(Topic.CONVERTERS) if saving_converters(solvers)] + chosen
    keys = ["solver", *chart_keys(summary)]
    for chart, shown in chosen:
        yield from chart.specs(shown, keys)
