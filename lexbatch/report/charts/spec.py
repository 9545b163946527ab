"""A figure as plain data. It is made without matplotlib, and can be sent to another process to be drawn."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from numpy.typing import ArrayLike

PAGE_WIDTH, SINGLE_WIDTH, COLUMN_WIDTH = 10.0, 7.5, 3.5  # inches: several panels, one panel, a journal's column


class Style(NamedTuple):
    colour: str | float  # a number from 0 to 1 is a place on a scale, for curves that have an order
    marker: str = ""
    line: str = "-"  # empty for markers alone
    hollow: bool = False
    width: float = 1.3


class Curve(NamedTuple):
    """Its interval is a band round a line, or a bar through each marker if there is no line."""

    look: Style
    x: ArrayLike
    y: ArrayLike
    interval: tuple[ArrayLike, ArrayLike] | None = None


class Bars(NamedTuple):
    look: Style
    places: ArrayLike
    lengths: ArrayLike
    thickness: float
    upright: bool = True


class Histogram(NamedTuple):
    look: Style
    edges: ArrayLike
    heights: ArrayLike


class Rule(NamedTuple):
    """A line across the whole panel."""

    look: Style
    at: float
    upright: bool = False


Mark = Curve | Bars | Histogram | Rule


@dataclass(frozen=True)
class Scale:
    label: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: dict[float, str] | None = None  # None leaves them to matplotlib
    from_zero: bool = False
    whole: bool = False  # ticks only at integers
    names: bool = False  # The ticks name things, so they get no grid, and are slanted if crowded.


@dataclass(frozen=True)
class Panel:
    title: str
    marks: list[Mark]
    x: Scale
    y: Scale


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
            for scale in (panel.x, panel.y):
                yield scale.label
                yield from (scale.ticks or {}).values()


class Picture(NamedTuple):
    """A figure once it is drawn."""

    files: dict[str, bytes]  # by file extension
    width: float
    key: str  # Letters that no font has are drawn as numbers, which this note explains. It is usually empty.
