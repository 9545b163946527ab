"""report.html: one self-contained page. Its figures are also stored as PNG and PDF."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa

from lexbatch.report import formatting
from lexbatch.report.background import drawing_process, rendering
from lexbatch.report.charts import by_class, paper, waits
from lexbatch.report.charts.by_class import SESSION_TOTALS, ByClass
from lexbatch.report.charts.selection import CHARTS, WITH_CLASSES, chart_specs
from lexbatch.report.charts.spec import FigureSpec, Picture
from lexbatch.report.tables import PageTable, class_table, session_totals_table, summary_table
from lexbatch.store.folder import REPORT, Folder
from lexbatch.store.manifest import Manifest
from lexbatch.store.reading import results_dataset
from lexbatch.store.stored_results import StoredResults
from lexbatch.text import counted

FIGURES = "figures"
_OUR_FIGURES = {
    *(chart.file_stem + ending for chart in CHARTS for ending in ("", WITH_CLASSES)),
    *paper.FIGURE_NAMES,
    *by_class.FIGURE_NAMES,
    *waits.FIGURE_NAMES,
}
_NO_ROWS = (
    "This run has no rows, since it was made with rows=false. The paper's figures show single instances and "
    "distributions, which need rows, so they are left out."
)


def write_report(folder: Folder, manifest: Manifest, stored_results: StoredResults, summary: pa.Table) -> None:
    solvers, swept = manifest.settings.solvers, formatting.swept_keys(summary)
    with drawing_process():
        specs, tables, notes = _of_the_paper(folder, manifest, stored_results)
        class_rows = ByClass(manifest, stored_results, summary)
        charts = list(chart_specs(summary, solvers))
        after_delay = next((place + 1 for place, spec in enumerate(charts) if spec.name == "delay"), len(charts))
        charts[after_delay:after_delay] = waits.wait_specs(manifest, stored_results)
        specs += [*class_rows.class_specs(), *class_rows.trace_specs(), *charts, *class_rows.skew_specs()]
        with rendering(specs) as pictures:
            if class_rows.traces:
                folder.write_table(f"{SESSION_TOTALS}.parquet", by_class.totals_table(class_rows.traces))
            tables += _tables(class_rows, summary, solvers, swept)
            environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
            template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
            figures = {spec.name: _store(folder, spec, picture) for spec, picture in pictures}
    _delete_figures(folder, _OUR_FIGURES - figures.keys())
    page = template.render(
        title=manifest.settings.title or "A lexbatch sweep",
        manifest=manifest,
        counted=counted,
        instances=sum(map(stored_results.instances, stored_results.points)),
        finished=sum(summary["complete"].to_pylist()) // len(solvers),
        fixed=_fixed_settings(summary),
        swept=swept,
        notes=[*manifest.notes, *notes],
        figures=[figures[spec.name] for spec in specs],
        tables=tables,
    )
    folder.write(REPORT, page.encode(errors="replace"))


def delete_report(folder: Folder) -> None:
    _delete_figures(folder, _OUR_FIGURES)
    for name in (f"{SESSION_TOTALS}.parquet", REPORT):
        folder.delete(name)


def _delete_figures(folder: Folder, stems: set[str]) -> None:
    for name in folder.names(FIGURES):
        if name.rpartition(".")[0] in stems:
            folder.delete(f"{FIGURES}/{name}")


def _of_the_paper(
    folder: Folder, manifest: Manifest, stored_results: StoredResults
) -> tuple[list[FigureSpec], list[PageTable], list[str]]:
    points, solvers = paper.paper_points(manifest.points, stored_results), manifest.settings.solvers
    if not points or not manifest.settings.rows:
        return [], [], [_NO_ROWS] if points else []
    results = results_dataset(folder, sorted(stored_results.files))
    if not (counts := paper.histograms(results, points, solvers)):
        return [], [], []
    note = "The paper shows one instance. Ours are the mean ± the standard deviation over instances."
    header = ["configuration", "quantity", "paper", *paper.READINGS]
    table = PageTable("The paper's numbers", note, header, paper.comparison(counts), 2)
    specs = [paper.numbers_spec(counts), *paper.instance_specs(results, points, stored_results, solvers)]
    return specs, [table], []


def _tables(class_rows: ByClass, summary: pa.Table, solvers: tuple[str, ...], swept: list[str]) -> Iterator[PageTable]:
    if class_rows.classes:
        yield class_table("By class", class_rows.classes)
    if class_rows.traces:
        yield session_totals_table(class_rows.traces, solvers, swept)
    if len(summary):
        yield summary_table(summary, solvers, swept)
    if class_rows.traces:
        yield class_table("By session of the trace", class_rows.traces)
    if class_rows.skewed:
        yield class_table("By session, at some points", class_rows.skewed, class_rows.skew_keys)


def _store(folder: Folder, spec: FigureSpec, picture: Picture) -> dict[str, Any]:
    for ending, content in picture.files.items():
        folder.write(f"{FIGURES}/{spec.name}.{ending}", content)
    return {
        "name": spec.name,
        "title": spec.title,
        "caption": f"{spec.caption} {picture.key}".strip(),
        "png": base64.b64encode(picture.files["png"]).decode(),
        "width": round(picture.width * 100),
    }


def _fixed_settings(summary: pa.Table) -> list[str]:
    values = {key: summary[key].drop_null().unique() for key in formatting.key_columns(summary)}
    return [f"{key}={formatting.setting(found[0].as_py())}" for key, found in values.items() if len(found) == 1]
