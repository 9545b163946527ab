"""The paper's figures and printed numbers beside ours, for any run of the paper's configurations alone."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc
import pyarrow.dataset as ds

from lexbatch.metrics.standard import DISCREPANCY
from lexbatch.report.charts.spec import AxisSpec, Bars, FigureSpec, GuideLine, Histogram, Mark, Panel, Style
from lexbatch.report.charts.style import BLACK, GREY, SOLVER_STYLES, series_styles
from lexbatch.settings.keys import NEUTRAL
from lexbatch.store.reading import scan
from lexbatch.store.stored_results import StoredResults
from lexbatch.workload.point import Point

READINGS = ("fanin", "fanout")
SOLVERS = {"matching": "maximum matching", "lex": "LEX", "wlex": "W-LEX"}
QUANTITIES = ("requests", "matched", "blocked", "lowest allocation, matching", "lowest allocation, LEX")


class Configuration(NamedTuple):
    wavelengths: int
    k: int
    first_figure: int
    printed: tuple[int, ...]  # QUANTITIES, from section VI of the paper, which shows one instance of each

    def __str__(self) -> str:
        return f"{self.wavelengths} wavelengths, K = {self.k}"


CONFIGURATIONS = (
    Configuration(1024, 4, 6, (944, 918, 26, 56, 63)),
    Configuration(2048, 6, 9, (1974, 1953, 21, 143, 151)),
)
FIGURE_NAMES = ("paper_figures_6_to_8", "paper_figures_9_to_11", "paper_numbers")
Histograms = dict[tuple[Configuration, str, str], Counter[int]]


def paper_points(points: list[Point], stored_results: StoredResults) -> dict[tuple[Configuration, str], str]:
    """The ids of the stored points by configuration and reading. Empty if the run has any point not in the paper."""
    shared = {"traffic": "uniform", "sessions": 12, "load": 1.0, "skew": 0.0}
    found = {
        (setup, reading): point.id
        for setup in CONFIGURATIONS
        for reading in READINGS
        for wanted in [shared | {"wavelengths": setup.wavelengths, "k": setup.k, "conversion": reading}]
        for point in points
        if wanted.items() <= point.values.items()
        and not point.values.keys() & (NEUTRAL.keys() - {"sampling", "warmup"})
    }
    return {key: point for key, point in found.items() if point in stored_results.points and len(found) == len(points)}


def histograms(results: ds.Dataset, points: dict[tuple[Configuration, str], str], solvers: Sequence[str]) -> Histograms:
    """Counts of each quantity's values, reading the rows a batch at a time."""
    counts: Histograms = {(*key, quantity): Counter() for key in points for quantity in QUANTITIES}
    sources: dict[str, tuple[str, ...]] = {"matching": QUANTITIES[3:4]} if "matching" in solvers else {}
    if exact := next((name for name in ("wlex", "lex") if name in solvers), None):
        sources[exact] = QUANTITIES[4:]
    if sources:
        sources[exact or "matching"] += QUANTITIES[:3]
    columns = ["point", "solver", "requests", "matched", "min_allocation"]
    for batch in scan(results, columns, ds.field("point").isin(points.values())):
        for ((setup, reading), point), (solver, quantities) in product(points.items(), sources.items()):
            rows = batch.filter(pc.and_(pc.equal(batch["point"], point), pc.equal(batch["solver"], solver)))
            requests, matched, lowest = (rows[name].to_numpy() for name in columns[2:])
            values = dict(zip(QUANTITIES, (requests, matched, requests - matched, lowest, lowest), strict=True))
            for quantity in quantities:
                distinct, times = np.unique(values[quantity], return_counts=True)
                counts[setup, reading, quantity].update(dict(zip(distinct.tolist(), times.tolist(), strict=True)))
    return {key: histogram for key, histogram in counts.items() if histogram}


def comparison(counts: Histograms) -> list[list[str]]:
    """Table rows: the configuration, the quantity, the paper's number, and our mean and deviation by reading."""

    def summed_up(histogram: Counter[int] | None) -> str:
        if not histogram:
            return "-"
        values, times = np.array(list(histogram.items())).T
        mean = np.average(values, weights=times)
        return f"{mean:.1f} ± {np.sqrt(np.average((values - mean) ** 2, weights=times)):.1f}"

    return [
        [str(setup), quantity, str(printed), *(summed_up(counts.get((setup, name, quantity))) for name in READINGS)]
        for setup in CONFIGURATIONS
        for quantity, printed in zip(QUANTITIES, setup.printed, strict=True)
        if any((setup, name, quantity) in counts for name in READINGS)
    ]


def numbers_spec(counts: Histograms) -> FigureSpec:
    colours = [style.colour for style in series_styles(len(READINGS), ordered=False)]
    styles = {name: Style(colour, line=line) for name, colour, line in zip(READINGS, colours, ("-", "--"), strict=True)}
    printed_style, panels = Style(BLACK, width=1.5), []
    for setup in dict.fromkeys(setup for setup, _, _ in counts):
        up = AxisSpec(f"{setup}\nFrequency / its peak", limits=(0, 1.05), ticks={0: "0", 0.5: "0.5", 1: "1"})
        for quantity, printed in zip(QUANTITIES, setup.printed, strict=True):
            marks: list[Mark] = []
            for reading, style in styles.items():
                if histogram := counts.get((setup, reading, quantity)):
                    edges = np.arange(min(histogram), max(histogram) + 2)
                    heights = np.array([histogram[value] for value in edges[:-1]]) / max(histogram.values())
                    marks.append(Histogram(style, edges - 0.5, heights))
            across = AxisSpec(quantity[0].upper() + quantity[1:].replace(", ", ",\n"), integer=True)
            panels.append(Panel("", [*marks, GuideLine(printed_style, printed, upright=True)], across, up))
    caption = (
        "The paper's text draws outputs for each channel (fanout), but its counts fit outputs that draw channels "
        "(fanin). That its authors used fanin is our inference."
    )
    title, legend = "The paper's numbers against our distributions", styles | {"the paper's instance": printed_style}
    return FigureSpec(FIGURE_NAMES[2], title, caption, panels, legend, columns=len(QUANTITIES), panel_height=2.0)


def instance_specs(
    results: ds.Dataset,
    points: dict[tuple[Configuration, str], str],
    stored_results: StoredResults,
    solvers: Sequence[str],
) -> Iterator[FigureSpec]:
    shown = [name for name in SOLVERS if name in solvers]
    first = {point: stored_results.points[point].ranges[0][0] for point in points.values()}
    wanted = ds.field("point").isin(first) & ds.field("instance").isin(set(first.values()))
    columns = ["point", "instance", "solver", "session_requests", "session_allocations"]
    rows = {
        (row["point"], row["solver"]): row
        for batch in scan(results, [*columns, "min_allocation", "max_discrepancy"], wanted)
        for row in batch.to_pylist()
        if row["instance"] == first[row["point"]]
    }
    styles = {name: Style(SOLVER_STYLES[name].colour, "s", "") for name in shown}
    legend = {"requests": Style(GREY, "s", "")} | {f"allocation by {name}": style for name, style in styles.items()}
    for setup, name in zip(CONFIGURATIONS, FIGURE_NAMES, strict=False):
        panels = []
        for reading, solver in product([reading for reading in READINGS if (setup, reading) in points], shown):
            row = rows[points[setup, reading], solver]
            requests, allocations = np.array(row["session_requests"]), np.array(row["session_allocations"])
            order, places = np.lexsort((requests, allocations)), np.arange(len(requests))
            marks: list[Mark] = [
                Bars(legend["requests"], places - 0.2, requests[order], 0.4),
                Bars(styles[solver], places + 0.2, allocations[order], 0.4),
            ]
            title = (
                f"As Figure {setup.first_figure + list(SOLVERS).index(solver)}: {SOLVERS[solver]}, {reading}\n"
                f"lowest {row['min_allocation']}, largest discrepancy {row['max_discrepancy']}"
            )
            sessions = {float(place): str(session) for place, session in enumerate(order)}
            across = AxisSpec("Session, in ascending order of allocation", ticks=sessions, names=True)
            panels.append(Panel(title, marks, across, AxisSpec("Channels", integer=True)))
        if panels:
            title = f"Counterparts of Figures {setup.first_figure} to {setup.first_figure + 2}"
            caption = f"The first stored instance of {setup}, under each reading. {DISCREPANCY}"
            yield FigureSpec(name, title, caption, panels, legend, columns=len(shown))
