"""report.html: one self-contained page. Its figures are also stored as PNG and PDF."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa

from lexbatch.report import formatting
from lexbatch.report.background import drawing_process, rendering
from lexbatch.report.charts import by_class, paper
from lexbatch.report.charts.by_class import SESSION_TOTALS, ByClass
from lexbatch.report.charts.selection import CHARTS, WITH_CLASSES, sketch_charts
from lexbatch.report.charts.spec import FigureSpec, Picture
from lexbatch.report.tables import PageTable, class_table, session_totals_table, summary_table
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.store.folder import REPORT, Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.reading import results_dataset
from lexbatch.store.stored_results import StoredResults

FIGURES = "figures"
_OUR_FIGURES = {
    *(chart.name + ending for chart in CHARTS for ending in ("", WITH_CLASSES)),
    *paper.FIGURE_NAMES,
    *by_class.FIGURE_NAMES,
}
_NO_ROWS = (
    "This run has no rows, since it was made with rows=false. The paper's figures show single instances and "
    "distributions, which need rows, so they are left out."
)


def write_report(folder: Folder, manifest: Manifest, stored_results: StoredResults, summary: pa.Table) -> None:
    solvers, swept = manifest.settings.solvers, formatting.swept_keys(summary)
    with drawing_process():
        sketches, tables, notes = _of_the_paper(folder, manifest, stored_results)
        shares = ByClass.of(manifest, stored_results)
        charts = list(sketch_charts(summary, solvers))
        sketches += [*shares.class_sketches(), *shares.trace_sketches(), *charts, *shares.skew_sketches()]
        with rendering(sketches) as pictures:
            if shares.traces:
                folder.write_table(f"{SESSION_TOTALS}.parquet", by_class.totals_table(shares.traces))
            tables += _tables(shares, summary, solvers, swept)
            environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
            template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
            figures = {sketch.name: _store(folder, sketch, picture) for sketch, picture in pictures}
    for name in folder.names(FIGURES):
        if name.rpartition(".")[0] in _OUR_FIGURES - figures.keys():
            folder.delete(f"{FIGURES}/{name}")
    page = template.render(
        title=manifest.settings.title or "A lexbatch sweep",
        manifest=manifest,
        instances=sum(held.tally.instances for held in stored_results.points.values()),
        finished=sum(summary["complete"].to_pylist()) // len(solvers),
        fixed=_fixed_settings(summary),
        swept=swept,
        notes=notes,
        figures=[figures[sketch.name] for sketch in sketches],
        tables=tables,
    )
    folder.write(REPORT, page.encode(errors="replace"))


def _of_the_paper(
    folder: Folder, manifest: Manifest, stored_results: StoredResults
) -> tuple[list[FigureSpec], list[PageTable], list[str]]:
    points, solvers = paper.paper_points(manifest.points, stored_results), manifest.settings.solvers
    if not points or not manifest.settings.rows:
        return [], [], [_NO_ROWS] * bool(points)
    results = results_dataset(folder, sorted(stored_results.files))
    if not (counts := paper.histograms(results, points, solvers)):
        return [], [], []
    note = "The paper shows one instance. Ours are the mean ± the standard deviation over instances."
    header = ["configuration", "quantity", "paper", *paper.READINGS]
    table = PageTable("The paper's numbers", note, header, paper.comparison(counts), 2)
    return (
        [paper.sketch_numbers(counts), *paper.sketch_instances(results, points, stored_results, solvers)],
        [table],
        [],
    )


def _tables(shares: ByClass, summary: pa.Table, solvers: tuple[str, ...], swept: list[str]) -> Iterator[PageTable]:
    if shares.classes:
        yield class_table("By class", shares.classes)
    if shares.traces:
        yield session_totals_table(shares.traces, solvers, swept)
    if len(summary):
        yield summary_table(summary, solvers, swept)
    for title, rows in (("By session of the trace", shares.traces), ("By session, at some points", shares.skewed)):
        if rows:
            yield class_table(title, rows)


def _store(folder: Folder, sketch: FigureSpec, picture: Picture) -> dict[str, Any]:
    for ending, content in picture.files.items():
        folder.write(f"{FIGURES}/{sketch.name}.{ending}", content)
    return {
        "name": sketch.name,
        "title": sketch.title,
        "caption": f"{sketch.caption} {picture.key}".strip(),
        "png": base64.b64encode(picture.files["png"]).decode(),
        "width": round(picture.width * 100),
    }


def _fixed_settings(summary: pa.Table) -> list[str]:
    values = {key: summary[key].drop_null().unique() for key in SWEEP_KEYS}
    return [f"{key}={formatting.setting(found[0].as_py())}" for key, found in values.items() if len(found) == 1]
