"""The paper's figures and printed numbers beside ours, for any run of the paper's configurations alone."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc
import pyarrow.dataset as ds
from matplotlib.lines import Line2D

from lexbatch.report.style import COLOURS, GREY, Drawing, panel_grid
from lexbatch.store.holdings import Holdings
from lexbatch.store.reading import scan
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


def paper_points(points: list[Point], holdings: Holdings) -> dict[tuple[Configuration, str], str]:
    """The ids of the stored points by configuration and reading, or none if the run asks another question too."""
    shared = {"traffic": "uniform", "sessions": 12, "load": 1.0, "skew": 0.0}
    found = {
        (setup, reading): point.id
        for setup in CONFIGURATIONS
        for reading in READINGS
        for wanted in [shared | {"wavelengths": setup.wavelengths, "k": setup.k, "conversion": reading}]
        for point in points
        if point.values == wanted
    }
    return {key: point for key, point in found.items() if point in holdings.points and len(found) == len(points)}


def histograms(results: ds.Dataset, points: dict[tuple[Configuration, str], str], solvers: Sequence[str]) -> Histograms:
    """Counts of each quantity's values, reading the rows a batch at a time."""
    counts: Histograms = {(*key, quantity): Counter() for key in points for quantity in QUANTITIES}
    sources: dict[str, tuple[str, ...]] = {"matching": QUANTITIES[3:4]} if "matching" in solvers else {}
    if exact := next((name for name in ("wlex", "lex") if name in solvers), None):
        sources[exact] = QUANTITIES[4:]
    if sources:
        sources[exact or "matching"] += QUANTITIES[:3]
    columns = ["point", "solver", "requests", "matched", "min_allocation"]
    for batch in scan(results, columns, ds.field("point").isin(points.values())) if points else ():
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


def draw_numbers(counts: Histograms) -> Drawing:
    setups = list(dict.fromkeys(setup for setup, _, _ in counts))
    figure, axes = panel_grid(len(setups) * len(QUANTITIES), columns=len(QUANTITIES), height=2.0, sharey=True)
    panels = iter(axes)
    for setup in setups:
        for quantity, printed in zip(QUANTITIES, setup.printed, strict=True):
            panel = next(panels)
            for reading, colour, line in zip(READINGS, COLOURS, ("-", "--"), strict=False):
                if histogram := counts.get((setup, reading, quantity)):
                    edges = np.arange(min(histogram), max(histogram) + 2)
                    heights = np.array([histogram[value] for value in edges[:-1]]) / max(histogram.values())
                    panel.stairs(heights, edges - 0.5, color=colour, fill=True, alpha=0.25)
                    panel.stairs(heights, edges - 0.5, color=colour, linestyle=line)
            panel.axvline(printed, color="black", linewidth=1.5)
            panel.locator_params(axis="x", nbins=4, integer=True)
            panel.set(xlabel=quantity.replace(", ", ",\n").capitalize().replace("lex", "LEX"))
            if quantity == QUANTITIES[0]:
                panel.set_ylabel(f"{setup}\nFrequency / its peak")
    handles = [
        Line2D([], [], color=COLOURS[0]),
        Line2D([], [], color=COLOURS[1], linestyle="--"),
        Line2D([], [], color="black"),
    ]
    figure.legend(handles, [*READINGS, "the paper's instance"], loc="outside upper center", ncols=3)
    caption = (
        "The paper's text draws outputs for each channel (fanout), but its counts fit outputs that draw channels "
        "(fanin). That its authors used fanin is our inference."
    )
    return Drawing(FIGURE_NAMES[2], "The paper's numbers against our distributions", caption, figure)


def draw_instances(
    results: ds.Dataset, points: dict[tuple[Configuration, str], str], holdings: Holdings, solvers: Sequence[str]
) -> Iterator[Drawing]:
    shown = [name for name in SOLVERS if name in solvers]
    for setup, name in zip(CONFIGURATIONS, FIGURE_NAMES, strict=False):
        readings = {reading: points[setup, reading] for reading in READINGS if (setup, reading) in points}
        if not readings or not shown:
            continue
        figure, axes = panel_grid(len(readings) * len(shown), columns=len(shown), sharey=True)
        panels = iter(axes)
        for reading, point in readings.items():
            instance = holdings.points[point].ranges[0][0]
            wanted = (ds.field("point") == point) & (ds.field("instance") == instance)
            rows = [row for batch in scan(results, None, wanted) for row in batch.to_pylist()]
            for solver in shown:
                panel, row = next(panels), next(row for row in rows if row["solver"] == solver)
                requests, allocations = np.array(row["session_requests"]), np.array(row["session_allocations"])
                order, places = np.lexsort((requests, allocations)), np.arange(len(requests))
                bars: list[Any] = [
                    panel.bar(places - 0.2, requests[order], 0.4, color=GREY),
                    panel.bar(places + 0.2, allocations[order], 0.4, color=COLOURS[0]),
                ]
                panel.set_xticks(places, map(str, order))
                panel.grid(axis="x", visible=False)
                panel.set_title(
                    f"As Figure {setup.first_figure + list(SOLVERS).index(solver)}: {SOLVERS[solver]}, {reading}\n"
                    f"instance {instance}: lowest {row['min_allocation']}, largest discrepancy {row['max_discrepancy']}"
                )
        figure.supxlabel("Session, in ascending order of allocation")
        figure.supylabel("Channels")
        figure.legend(bars, ["requests", "allocation"], loc="outside upper center", ncols=2)
        title = f"Counterparts of Figures {setup.first_figure} to {setup.first_figure + 2}"
        yield Drawing(name, title, f"One instance of {setup}, under each reading.", figure)
