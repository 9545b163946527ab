"""Decide from what was swept which key goes along a chart's axis, which give its curves, and which its panels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lexbatch.report.charts.frame import Frame, Values
from lexbatch.report.charts.style import SOLVER_STYLES

MOST_CURVES, MOST_PANELS = 10, 12
_MOST_PLACES, _MOST_NAMES = 400, 24  # along an axis of numbers, and of names
_FLAT = 0.1  # A key is passed over if the quantity changes along it by less than this share of the largest change.

Keys = tuple[str, ...]


@dataclass(frozen=True)
class ChartLayout:
    axis: Keys  # one numeric key, or keys whose values are set side by side by name
    curves: Keys = ()
    panels: Keys = ()

    def is_numeric(self, frame: Frame) -> bool:
        return len(self.axis) == 1 and frame.is_numeric(self.axis[0])


def evenly_spaced(count: int, most: int) -> np.ndarray:
    """At most `most` of the numbers below `count`, evenly spaced and with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def merge_equal_solvers(frame: Frame, column: str, keys: Sequence[str]) -> Frame:
    """Solvers with the same values and intervals at every point become one, since one would hide the others.

    It is named after them all, and keeps the rows of the one whose style it takes.
    """
    points, estimates = frame.groups([key for key in keys if key != "solver"]), frame.estimates(column)
    kept: list[tuple[np.ndarray, np.ndarray, list[str]]] = []
    for solver in frame.choices("solver"):
        rows = frame.having("solver", [solver])
        for other, values, names in kept:
            same_points = np.array_equal(points[rows], points[other])
            if same_points and np.allclose(estimates[:, rows], values, rtol=1e-9, atol=0, equal_nan=True):
                names.append(solver)
                break
        else:
            kept.append((rows, estimates[:, rows], [solver]))
    labels = {
        next((name for name in SOLVER_STYLES if name in names), names[0]): " = ".join(names) for *_, names in kept
    }
    return frame[frame.having("solver", list(labels))].renamed("solver", labels)


def choose_layout(
    frame: Frame, keys: Sequence[str], column: str, log: bool, preferred: Sequence[str], axis_key: str | None = None
) -> ChartLayout:
    """Divide `keys`, which tell the rows apart, among the axis, the curves and the panels. The axis is the numeric key
    with the most values, of those that most points read and that change the quantity. `preferred` breaks ties."""
    counts = {key: len(frame.choices(key)) for key in keys}
    swept = [key for key in keys if counts[key] > 1]
    # Keys that `cases` tie together go together, or they would cut every curve into single points.
    tied: dict[str, Keys] = {}
    for key in swept:
        alike = (first for first in tied if counts[first] == counts[key] == frame.count((first, key)))
        first = next(alike, key)
        tied[first] = (*tied.get(first, ()), key)
    groups = list(tied.values())
    candidates = [group for group in groups if group[0] not in ("solver", "class")]
    changes = _changes(frame, swept, candidates, column, log)
    candidates = [group for group in candidates if changes[group] >= _FLAT * max(changes.values())]
    ranks = {
        group: (counts[key], -preferred.index(key) if key in preferred else -len(preferred))
        for group in candidates
        for key in group
        if frame.is_numeric(key) and 2 * np.count_nonzero(frame.codes(key)) > len(frame)
    }
    axis = next((group for group in groups if axis_key in group), None) or max(ranks, key=ranks.__getitem__, default=())
    groups = [group for group in groups if group != axis]
    if ("conversion",) in groups and ("k",) in groups and frame.count(("conversion", "k")) <= MOST_CURVES:
        groups[groups.index(("conversion",))] = ("conversion", "k")
        groups.remove(("k",))
    of_points = [group for group in groups if group[0] not in ("solver", "class")]
    crossed, together = math.prod(map(frame.count, of_points)), sum(of_points, ())
    if not axis and frame.count(together) <= min(crossed * 2 / 3, _MOST_NAMES):  # Panels would be mostly empty.
        axis = tuple(sorted(together, key=lambda key: -counts[key]))
        groups = [group for group in groups if group not in of_points]
    if not axis:
        changing = [group for group in groups if any((key,) in candidates for key in group)]
        axis = (changing or groups or [("solver",)])[-1]
        groups = [group for group in groups if group != axis]
    if groups[:2] == [("solver",), ("class",)]:
        if len(groups) > 2 and counts["class"] * counts["solver"] <= 6:
            groups[:2] = [("solver", "class")]
        elif counts["class"] > 2:
            groups[:2] = [("class",), ("solver",)]
    return ChartLayout(axis, groups[0] if groups else (), tuple(key for group in groups[1:] for key in group))


def _changes(frame: Frame, keys: list[str], candidates: list[Keys], column: str, log: bool) -> dict[Keys, float]:
    """By how much the quantity varies along each candidate, on average, while all other keys stay fixed.

    That is the gap between the intervals, so that noise does not count, unless no intervals have a gap.
    """
    value, low, high = frame.estimates(column)
    low, high = np.where(np.isnan(low), value, low), np.where(np.isnan(high), value, high)
    if column == "blocking":  # The exact value shows a change even where the samples saw no loss.
        exact = frame.numbers("blocking_exact")
        value, low, high = np.where(np.isnan(exact), [value, low, high], exact)
    if log and (value > 0).any():
        value, low, high = np.log(np.maximum([value, low, high], value[value > 0].min()))
    lines = {group: frame.groups([key for key in keys if key not in group]) for group in candidates}

    def gap(line: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
        top, bottom = np.full(line.max() + 1, -np.inf), np.full(line.max() + 1, np.inf)
        np.maximum.at(top, line, lower)
        np.minimum.at(bottom, line, upper)
        return float(np.maximum(top - bottom, 0).mean())

    changes = {group: gap(line, low, high) for group, line in lines.items()}
    return changes if any(changes.values()) else {group: gap(line, value, value) for group, line in lines.items()}


def thin(frame: Frame, layout: ChartLayout) -> tuple[Frame, list[str]]:
    """As much of the frame as a figure can show, and notes on what is left out."""
    notes = []
    for what, keys, most in (
        ("panels", layout.panels, MOST_PANELS),
        ("curves", layout.curves, MOST_CURVES),
        ("places along the axis", layout.axis, _MOST_PLACES if layout.is_numeric(frame) else _MOST_NAMES),
    ):
        if (count := frame.count(keys)) > most:
            frame = frame[np.isin(frame.groups(keys), evenly_spaced(count, most))]
            notes.append(f"{most} of {count:,} {what} are shown, evenly spaced.")
    return frame, notes


def coarser_grid(frame: Frame, keys: Sequence[str], most: int) -> list[str]:
    """The names of at most `most` points that can be compared, since the keys lose whole values and stay crossed.

    Numeric keys lose values before named ones do. A key keeps its two ends for as long as it can, and then its middle.
    """
    frame = kept = frame.one_of_each(["point"])
    counts = {key: len(frame.choices(key)) for key in keys}
    while len(kept) > most and (varying := [key for key in keys if counts[key] > 1]):
        finest = max(varying, key=lambda key: (frame.is_numeric(key), counts[key]))
        counts[finest], kept = min(counts[finest] - 1, most), frame
        for key in keys:
            if values := kept.choices(key):
                places = evenly_spaced(len(values), counts[key]) if counts[key] > 1 else [len(values) // 2]
                kept = kept[kept.having(key, [None, *(values[place] for place in places)])]
    return kept.choices("point")[:most]


def split_into_panels(frame: Frame, layout: ChartLayout) -> dict[Values, Frame]:
    """A point that ignores a key belongs in the panel of each of that key's values, and has no panel of its own.

    If it would fall on another point's place there, its null is a choice, as of no budget, and it has its own panel.
    """
    found = frame.distinct(keys := layout.panels)

    def within(part: Values, panel: Values) -> bool:
        return all(value is None or value == other for value, other in zip(part, panel, strict=True))

    group = frame.groups(keys)
    shared = {
        panel: frame[np.array([within(part, panel) for part in found])[group]]
        for panel in found
        if not any(other != panel and within(panel, other) for other in found)
    }
    if all(part.count((*layout.axis, *layout.curves)) == len(part) for part in shared.values()):
        return shared
    return {panel: frame[group == number] for number, panel in enumerate(found)}
