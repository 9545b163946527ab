"""report.html: one self-contained page. Its figures are also stored as PNG and PDF."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import jinja2
import pyarrow as pa

from lexbatch.report import formatting, paper
from lexbatch.report.selection import CHARTS, draw_charts
from lexbatch.report.session_totals import SESSION_TOTALS, Totals, add_up, draw_totals, totals_table
from lexbatch.report.style import Drawing, house_style, render
from lexbatch.settings.keys import SWEEP_KEYS
from lexbatch.store.folder import REPORT, Folder
from lexbatch.store.holdings import Holdings
from lexbatch.store.manifest import Manifest
from lexbatch.store.reading import results_dataset
from lexbatch.store.tally import BASELINE

FIGURES = "figures"
_MOST_ROWS = 3000
_MOST_SESSIONS = 200
_OUR_FIGURES = {*(chart.column for chart in CHARTS), *paper.FIGURE_NAMES, SESSION_TOTALS}


@dataclass(frozen=True)
class PageTable:
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]
    text_columns: int  # The rest are numbers.


def write_report(folder: Folder, manifest: Manifest, holdings: Holdings, summary: pa.Table) -> None:
    solvers, swept = manifest.settings.solvers, formatting.swept_keys(summary)
    results = results_dataset(folder, sorted(holdings.files))
    # Drawn one at a time, as they are stored.
    drawings: list[Iterator[Drawing]] = []
    tables = []
    with house_style():
        paper_points = paper.paper_points(manifest.points, holdings)
        if counts := paper.histograms(results, paper_points, solvers):
            drawings += (
                iter([paper.draw_numbers(counts)]),
                paper.draw_instances(results, paper_points, holdings, solvers),
            )
            note = "The paper shows one instance. Ours are the mean ± the standard deviation over instances."
            header = ["configuration", "quantity", "paper", *paper.READINGS]
            tables.append(PageTable("The paper's numbers", note, header, paper.comparison(counts), 2))
        if totals := add_up(results, manifest):
            folder.write_table(f"{SESSION_TOTALS}.parquet", totals_table(totals, solvers))
            drawings.append(iter([draw_totals(totals, solvers, swept)]))
            tables.append(_totals_table(totals, solvers, swept))
        figures = [_store(folder, drawing) for drawing in chain(*drawings, draw_charts(summary, solvers))]
    for name in folder.names(FIGURES):
        if name.rpartition(".")[0] in _OUR_FIGURES - {figure["name"] for figure in figures}:
            folder.delete(f"{FIGURES}/{name}")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    page = template.render(
        title=manifest.settings.title or "A lexbatch sweep",
        manifest=manifest,
        instances=sum(held.tally.instances for held in holdings.points.values()),
        finished=sum(summary["complete"].to_pylist()) // len(solvers),
        fixed=_fixed_settings(summary, swept),
        swept=swept,
        figures=figures,
        tables=[*tables, _summary_table(summary, solvers, swept)],
    )
    folder.write(REPORT, page.encode(errors="replace"))


def _store(folder: Folder, drawing: Drawing) -> dict[str, Any]:
    files = render(drawing.figure)
    for ending, content in files.items():
        folder.write(f"{FIGURES}/{drawing.name}.{ending}", content)
    width = round(drawing.figure.get_figwidth() * 100)
    drawing.figure.clear()
    return drawing._asdict() | {"png": base64.b64encode(files["png"]).decode(), "width": width}


def _fixed_settings(summary: pa.Table, swept: list[str]) -> list[str]:
    fixed = {key: summary[key].drop_null()[:1].to_pylist() for key in SWEEP_KEYS if key not in swept}
    return [f"{key}={formatting.setting(values[0])}" for key, values in fixed.items() if values]


def _summary_table(summary: pa.Table, solvers: Sequence[str], swept: list[str]) -> PageTable:
    means = {
        "matched": "matched",
        "min_allocation": "lowest allocation",
        "max_discrepancy": "largest discrepancy",
        "jain": "Jain index",
    }
    gains = {"min_allocation_diff": "gain in lowest"} if BASELINE in solvers and len(solvers) > 1 else {}
    shown = summary.slice(0, _MOST_ROWS // len(solvers) * len(solvers))
    rows = [
        [
            *(formatting.setting(row[key]) for key in (*swept, "solver")),
            ", ".join([f"{row['instances']:,}", *formatting.remarks(row)]),
            formatting.percent(row, "blocking"),
            *(formatting.mean(row, name) for name in means),
            *("" if row["solver"] == BASELINE else formatting.mean(row, name, signed=True) for name in gains),
            *(formatting.share(row, name) for name in ("is_lex", "is_wlex")),
        ]
        for batch in shown.to_batches(100)
        for row in batch.to_pylist()
    ]
    note = "Means with 95% intervals." + " Gains are over matching, paired by instance." * bool(gains)
    if len(shown) < len(summary):
        note += f" These are the first {len(shown):,} of {len(summary):,} rows."
    header = [*swept, "solver", "instances", "blocking %", *means.values(), *gains.values(), "is LEX", "is W-LEX"]
    return PageTable("Summary", f"{note} summary.parquet has every column.", header, rows, len(swept) + 1)


def _totals_table(totals: list[Totals], solvers: Sequence[str], swept: list[str]) -> PageTable:
    rows = [
        [
            total.heading(swept),
            formatting.setting(total.labels[session]),
            *(f"{count:,}" for count in (total.requests[session], *total.allocations[:, session])),
        ]
        for total in totals[:_MOST_ROWS]
        for session in total.largest(_MOST_SESSIONS)
    ][:_MOST_ROWS]
    note = "Channels requested, and allocated by each solver."
    if len(rows) < sum(len(total.labels) for total in totals):
        note += " Only the largest sessions of the first points are listed."
    return PageTable(
        "Session totals",
        f"{note} {SESSION_TOTALS}.parquet has all.",
        ["point", "session", "requests", *solvers],
        rows,
        2,
    )
