"""Decide from what was swept which key goes along a chart's axis, which gives its curves, and which its panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lexbatch.report.formatting import Row, setting
from lexbatch.report.style import shorten
from lexbatch.settings.keys import SWEEP_KEYS

MOST_CURVES, MOST_PANELS = 10, 12
_NAMES = {"k": "K", "fibers": "fibres", "first_wavelength": "first wavelength"}
_CONVERSION_ORDER = {"none": -1, "full": 1}

Values = tuple[Any, ...]


@dataclass(frozen=True)
class ChartLayout:
    axis: tuple[str, ...]  # one numeric key, or keys whose values are set side by side as categories
    numeric: bool
    curve_keys: tuple[str, ...]
    curves: list[Values]
    panel_keys: tuple[str, ...]
    panels: dict[Values, list[Row]]
    notes: list[str]


def values_of(row: Row, keys: Sequence[str]) -> Values:
    return tuple(row[key] for key in keys)


def describe(keys: Sequence[str], values: Values) -> str:
    words = [
        shorten(setting(value)) if isinstance(value, str) else f"{_NAMES.get(key, key)} = {setting(value)}"
        for key, value in zip(keys, values, strict=True)
        if value is not None
    ]
    return ", ".join(words)


def distinct(rows: Sequence[Row], keys: Sequence[str]) -> list[Values]:
    """Numbers ascend, conversions run from none to full, and other names keep the sweep's order."""
    found = list(dict.fromkeys(values_of(row, keys) for row in rows))
    names = [list(dict.fromkeys(column)) for column in zip(*found, strict=True)]

    def rank(place: int, value: Any) -> tuple[float, float]:
        if not isinstance(value, str):
            return (value is not None, value or 0)
        return (_CONVERSION_ORDER.get(value, 0) * (keys[place] == "conversion"), names[place].index(value))

    return sorted(found, key=lambda values: [rank(*pair) for pair in enumerate(values)])


def spread(items: list[Any], most: int) -> list[Any]:
    """At most `most` of the items, evenly spaced and with both ends."""
    return items if len(items) <= most else [items[round(place)] for place in np.linspace(0, len(items) - 1, most)]


def choose_layout(rows: list[Row], preferred: Sequence[str], axis_key: str | None = None) -> ChartLayout:
    """The axis is the numeric key with the most values, of those that most points read. `preferred` breaks ties."""
    counts = {key: len({row[key] for row in rows} - {None}) for key in ("solver", *SWEEP_KEYS)}
    swept = [key for key, count in counts.items() if count > 1]
    numeric = [
        key
        for key in dict.fromkeys([*preferred, *swept])
        if key in swept and key != "solver" and SWEEP_KEYS[key].rule.kind is not str
    ]
    numeric = [key for key in numeric if 2 * sum(row[key] is not None for row in rows) > len(rows)]
    axis_key = axis_key or max(numeric, key=counts.__getitem__, default=None)
    # Keys that `cases` tie to the axis would cut every curve into single points, so they join it as categories.
    tied = tuple(
        key for key in swept if axis_key and counts[key] == counts[axis_key] == len(distinct(rows, (axis_key, key)))
    )
    groups: list[tuple[str, ...]] = [(key,) for key in swept if key != axis_key and key not in tied]
    if ("conversion",) in groups and ("k",) in groups and len(distinct(rows, ("conversion", "k"))) <= MOST_CURVES:
        groups[groups.index(("conversion",))] = ("conversion", "k")
        groups.remove(("k",))
    axis = tied if len(tied) > 1 else (axis_key,) if axis_key else groups.pop() if groups else ("solver",)
    curve_keys = groups.pop(0) if groups else ()
    panel_keys = tuple(key for group in groups for key in group)
    curves, panels = distinct(rows, curve_keys), _widest(distinct(rows, panel_keys))
    notes = []
    for what, found, most in (("curves", curves, MOST_CURVES), ("panels", panels, MOST_PANELS)):
        if len(found) > most:
            notes.append(f"{most} of {len(found):,} {what} are shown, evenly spaced; summary.parquet has all.")
    members = {
        panel: [row for row in rows if _fits(values_of(row, panel_keys), panel)]
        for panel in spread(panels, MOST_PANELS)
    }
    return ChartLayout(axis, axis == (axis_key,), curve_keys, spread(curves, MOST_CURVES), panel_keys, members, notes)


def _fits(values: Values, panel: Values) -> bool:
    """A point that ignores a key belongs in the panel of each of that key's values."""
    return all(value is None or value == wanted for value, wanted in zip(values, panel, strict=True))


def _widest(panels: list[Values]) -> list[Values]:
    """Without the panels that would only repeat a part of another."""
    covered = set()
    for blanks in {tuple(value is None for value in panel) for panel in panels}:
        for panel in panels:
            blanked = tuple(None if blank else value for blank, value in zip(blanks, panel, strict=True))
            if blanked != panel:
                covered.add(blanked)
    return [panel for panel in panels if panel not in covered]
