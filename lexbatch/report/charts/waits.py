"""The figures of the tail of waiting."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.selection import Chart, chart_keys
from lexbatch.report.charts.spec import FigureSpec
from lexbatch.statistics.summary import summarise_waits
from lexbatch.store.manifest import Manifest
from lexbatch.store.stored_results import StoredResults

_CAPTION = "The share of served channels that waited at least so long. waits.parquet has the numbers."
_OF_ALL = Chart("share", "The tail of waiting", _CAPTION, axis="wait", name="waits")
_OF_CLASSES = replace(_OF_ALL, title="The tail of waiting, by class", name="class_waits")
FIGURE_NAMES = _OF_ALL.name, _OF_CLASSES.name


def waits_table(manifest: Manifest, stored_results: StoredResults, by_class: bool) -> pa.Table:
    """The rows of waits.parquet for the classes, or else those for all sessions together. It may have no columns."""
    if not (parts := list(summarise_waits(manifest, stored_results, by_class))):
        return pa.table({})
    table = pa.concat_tables(parts)
    return table.filter(table["class"].is_valid()) if by_class else table.drop_columns(["class"])


def wait_specs(manifest: Manifest, stored_results: StoredResults) -> Iterator[FigureSpec]:
    if table := waits_table(manifest, stored_results, by_class=False):
        yield from _OF_ALL.specs(Frame.of(table), ["solver", *chart_keys(table), "wait"])
    with_classes = replace(manifest, points=[point for point in manifest.points if point.classes])
    if table := waits_table(with_classes, stored_results, by_class=True):
        yield from _OF_CLASSES.specs(Frame.of(table), ["solver", "class", *chart_keys(table), "wait"])
