"""The end of a run on the terminal: its summary and its location."""

import pyarrow as pa
import pyarrow.compute as pc
from rich.console import Console

from lexbatch.report import formatting
from lexbatch.report.formatting import Row
from lexbatch.store.folder import REPORT, Folder

_MOST_ROWS = 48
_HEADLINE = ("wavelengths", "conversion", "k", "traffic", "load")  # for a sweep of one point
_MEANS = {"matched": "matched", "min_allocation": "lowest", "jain": "Jain index"}


def _heading(row: Row, swept: list[str]) -> str:
    values = " ".join(f"{key}={formatting.setting(row[key])}" for key in swept or _HEADLINE if row[key] is not None)
    return ", ".join([f"{values}: {row['instances']:,} instances", *formatting.remarks(row)])


def _cells(row: Row) -> list[str]:
    means = [formatting.mean(row, name) for name in _MEANS]
    return [row["solver"], formatting.percent(row, "blocking"), *means, formatting.share(row, "is_lex")]


def _aligned(lines: list[list[str]]) -> list[str]:
    """Plain padding, because a rich table on a narrow terminal would cut figures short."""
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    return ["  ".join(["", name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in lines]


def print_summary(summary: pa.Table, folder: Folder) -> None:
    console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
    if len(summary):
        solvers, swept = pc.count_distinct(summary["solver"]).as_py(), formatting.swept_keys(summary)
        rows = summary.slice(0, max(1, _MOST_ROWS // solvers) * solvers).to_pylist()
        header, *lines = _aligned([["solver", "blocking %", *_MEANS.values(), "is LEX"], *map(_cells, rows)])
        console.print(header, style="underline")
        for number, line in enumerate(lines):
            if number % solvers == 0:
                console.print(_heading(rows[number], swept), style="bold")
            console.print(line)
        console.print("Means with 95% intervals; lowest is the lowest allocation of any session.")
        if left_out := (len(summary) - len(rows)) // solvers:
            console.print(f"{left_out:,} more points are in summary.parquet and the report.")
    root = folder.location.partition("?")[0] if folder.remote else folder.location
    console.print(f"Report: {root}/{REPORT}\nRun: {folder.location}")
