"""A figure as plain data. It is made without matplotlib, and can be sent to another process to be drawn."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import ArrayLike

NARROW = 5.5  # inches; a narrower figure has smaller type, and a compact legend above its panels


class Style(NamedTuple):
    colour: str | float  # a number from 0 to 1 is a place on a scale, for curves that have an order
    marker: str = ""
    line: str = "-"  # empty for markers alone
    hollow: bool = False
    width: float = 1.3


class Curve(NamedTuple):
    """Its interval is a band round a line, or a bar through each marker if there is no line."""

    style: Style
    x: ArrayLike
    y: ArrayLike
    interval: tuple[ArrayLike, ArrayLike] | None = None


class Bars(NamedTuple):
    style: Style
    places: ArrayLike
    lengths: ArrayLike
    thickness: float
    upright: bool = True


class Histogram(NamedTuple):
    style: Style
    edges: ArrayLike
    heights: ArrayLike


class GuideLine(NamedTuple):
    """A line across the whole panel."""

    style: Style
    at: float
    upright: bool = False


Mark = Curve | Bars | Histogram | GuideLine


@dataclass(frozen=True)
class AxisSpec:
    label: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: dict[float, str] | None = None  # None leaves them to matplotlib
    from_zero: bool = False
    integer: bool = False  # ticks only at integers
    names: bool = False  # The ticks name things, so they get no grid, and are slanted if crowded.


@dataclass(frozen=True)
class Panel:
    title: str
    marks: list[Mark]
    x: AxisSpec
    y: AxisSpec


@dataclass(frozen=True)
class FigureSpec:
    name: str  # The figure's files have this name, with an extension.
    title: str
    caption: str
    panels: list[Panel]
    legend: dict[str, Style] = field(default_factory=dict)
    columns: int | None = None
    panel_height: float | None = None
    share_y: bool = True
    width: float | None = None

    def texts(self) -> Iterator[str]:
        """All that is written in the figure itself."""
        yield from self.legend
        for panel in self.panels:
            yield panel.title
            for axis_spec in (panel.x, panel.y):
                yield axis_spec.label
                yield from (axis_spec.ticks or {}).values()


class Picture(NamedTuple):
    """A figure once it is drawn."""

    files: dict[str, bytes]  # by file extension
    width: float
    key: str  # Letters that no font has are drawn as numbers, which this note explains. It is usually empty.
