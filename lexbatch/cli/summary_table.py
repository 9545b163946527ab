"""The end of a run on the terminal: its summary and its location."""

import sys

import pyarrow as pa
import pyarrow.compute as pc

from lexbatch.metrics.standard import COST_OF_FAIRNESS
from lexbatch.report import formatting
from lexbatch.report.charts.frame import Frame
from lexbatch.report.charts.labels import values_label
from lexbatch.report.charts.layout import coarser_grid
from lexbatch.report.charts.selection import chart_keys
from lexbatch.report.columns import SHOWN, shown_in, with_needed_converters_only
from lexbatch.report.formatting import Row
from lexbatch.settings.keys import NEUTRAL
from lexbatch.statistics.summary import Summaries
from lexbatch.store.folder import REPORT, Folder
from lexbatch.text import counted

_MOST_ROWS = 48
_MOST_CLASSES = 6  # Points with more are shown without classes, unless the user named the classes.
# These are shown when no key is swept.
_HEADLINE = (
    "wavelengths",
    "conversion",
    "k",
    "pool",
    "traffic",
    "load",
    "burst",
    "memory",
    "holding",
    "delays",
    "ports",
    "budget",
    "policy",
)
_BOLD, _UNDERLINED = 1, 4
_Line = dict[str, str | None]  # cells by column title, with None where the value is missing


def _heading(row: Row, swept: list[str]) -> str:
    keys = [key for key in swept if row[key] is not None and key not in ("slots", "warmup")]
    keys = keys or [key for key in _HEADLINE if row[key] not in (None, NEUTRAL.get(key))]
    shown = row | {"classes": row["classes"] and f"({values_label(['classes'], (row['classes'],))})"}
    values = " ".join(f"{key}={formatting.setting(shown[key])}" for key in keys)
    length = f" of {counted(row['slots'], 'slot')}" if row["slots"] > 1 or row["warmup"] else ""
    length += f" after {row['warmup']:,} of warm-up" if row["warmup"] else ""
    return ", ".join([f"{values}: {counted(row['instances'], 'instance')}{length}", *formatting.remarks(row)])


def _cells(row: Row, name: str) -> _Line:
    line: _Line = {"solver": name} | {shown.brief: None for shown in shown_in(row).values() if shown.brief}
    for column, shown in shown_in(row).items():
        if shown.brief and row.get(column) is not None:
            line[shown.brief] = getattr(formatting, shown.form)(row, column)
    return line


def _class_cells(row: Row) -> _Line:
    label = formatting.setting(row["class"])
    cells = _cells(row, f"  {label}" if row["classes"] or row["trace"] else f"  session {label}")
    titles = {"solver", *(shown.brief for column, shown in SHOWN.items() if column in row)}
    return {title: cell for title, cell in cells.items() if title in titles}


def _classes_shown(summaries: Summaries, rows: list[Row]) -> dict[tuple[str, str], list[Row]]:
    """The class rows to print, by point and solver. Sessions that are many or all alike are left to the files."""
    points = sorted({row["point"] for row in rows if row["classes"] or row["trace"] or row["skew"]})
    shown: dict[tuple[str, str], list[Row]] = {}
    if points:
        classes = summaries.classes(points)
        counts = pc.value_counts(classes["point"]).to_pylist()
        solvers, named = len({row["solver"] for row in rows}), {row["point"] for row in rows if row["classes"]}
        few = {count["values"] for count in counts if count["counts"] <= _MOST_CLASSES * solvers}
        wanted = pa.array(sorted(named | few.intersection(points)), pa.string())
        for row in classes.filter(pc.is_in(classes["point"], wanted)).to_pylist():
            shown.setdefault((row["point"], row["solver"]), []).append(row)
    return shown


def _styled(text: str, style: int) -> str:
    return f"\x1b[{style}m{text}\x1b[0m" if sys.stdout.isatty() else text


def print_summary(summaries: Summaries) -> None:
    summary = summaries.points
    if not len(summary):
        return
    frame, swept = Frame.of(summary), formatting.swept_keys(summary)
    solvers = frame.choices("solver")
    points = coarser_grid(frame, chart_keys(summary), max(1, _MOST_ROWS // len(solvers)))
    shown = summary.filter(frame.having("point", points))
    rows = with_needed_converters_only(shown).to_pylist()
    classes = _classes_shown(summaries, rows)
    blocks = [
        [_cells(row, row["solver"]), *map(_class_cells, classes.get((row["point"], row["solver"]), []))] for row in rows
    ]
    lines = [line for block in blocks for line in block]
    widths = {
        title: max(len(title), *(len(line.get(title) or "") for line in lines))
        for title in lines[0]
        if any(line.get(title) is not None for line in lines)
    }

    def aligned(line: _Line) -> str:
        text = {title: "-" if cell is None else cell for title, cell in line.items()}
        cells = [(str.ljust if key == "solver" else str.rjust)(text.get(key, ""), size) for key, size in widths.items()]
        return "  ".join(["", *cells]).rstrip()

    print(_styled(aligned({title: title for title in widths}), _UNDERLINED))
    for number, (row, block) in enumerate(zip(rows, blocks, strict=True)):
        if number % len(solvers) == 0:
            print(_styled(_heading(row, swept), _BOLD))
        print(*map(aligned, block), sep="\n")
    legend = "Means with 95% intervals"
    if "p99" in widths:
        legend += "; p99 is the wait that 99% of the served channels do not exceed"
    if "lowest" in widths:
        legend += "; lowest is the lowest allocation of any session"
        if any(row["min_weighted_allocation"] is not None for row in rows):
            legend += ", over its weight"
    print(f"{legend}. Classes stand under their solver." if classes else f"{legend}.")
    for caveat in formatting.caveats(shown):
        print(caveat)
    if "converters" in widths:
        print(
            "Converted is the mean per slot, and converters are enough for 99.9% of slots.", COST_OF_FAIRNESS, sep="\n"
        )
    if left_out := frame.count(["point"]) - len(points):
        print(f"summary.parquet has {counted(left_out, 'more point')}.")
    sys.stdout.flush()


def print_location(folder: Folder, has_report: bool = True) -> None:
    root = folder.location.partition("?")[0] if folder.remote else folder.location
    if has_report:
        print(f"Report: {root}/{REPORT}")
    print(f"Run: {folder.location}", flush=True)
