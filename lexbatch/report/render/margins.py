"""Lay a report's figure out in one pass.

matplotlib's constrained layout copes with whatever a user adds to a figure, but measures every axis several times
over, and takes as long as drawing. A report's figure is a plain grid, so measuring its texts once is enough.
"""

from collections.abc import Iterable
from typing import Any

from matplotlib.figure import Figure
from matplotlib.text import Text


def fit_margins(figure: Figure) -> None:
    canvas: Any = figure.canvas
    renderer, panels, pad = canvas.get_renderer(), figure.axes, 0.07 * figure.dpi

    def room(texts: Iterable[Text], side: str) -> float:
        """The largest width or height among the texts, with padding. All lengths here are in pixels."""
        return max(
            (getattr(text.get_window_extent(renderer), side) + pad for text in texts if text.get_text()), default=0
        )

    x_ticks = [label for axes in panels for label in axes.get_xticklabels()]
    under, beside = (
        room(x_ticks, "height"),
        room((label for axes in panels for label in axes.get_yticklabels()), "width"),
    )
    title = room((axes.title for axes in panels), "height")
    x_label = room((axes.xaxis.label for axes in panels), "height")
    y_label = room((axes.yaxis.label for axes in panels), "width")
    shared_x, shared_y = ([text for text in figure.texts if text.get_rotation() == angle] for angle in (0, 90))
    # A slanted name hangs to the left of its tick, and a level one to both sides.
    hanging = room((label for label in x_ticks if label.get_rotation()), "width")
    left = pad + max(room(shared_y, "width") + y_label + beside, hanging)
    bottom, right, top = pad + room(shared_x, "height") + x_label + under, 3 * pad, 1.5 * pad + title
    for legend in figure.legends:
        box = legend.get_window_extent(renderer)
        is_above = box.y0 > figure.bbox.height / 2
        right, top = (right, top + box.height) if is_above else (right + box.width, top)

    grid: Any = panels[0].get_gridspec()
    rows, columns = grid.get_geometry()
    inner_x, inner_y = (
        len(panels) > columns and panels[0].get_xticklabels(),
        columns > 1 and panels[1].get_yticklabels(),
    )
    across = max(4 * pad + beside * bool(inner_y), hanging)
    down = 2 * pad + title + under * bool(inner_x or len(panels) % columns) + x_label * bool(panels[0].get_xlabel())
    width = (figure.bbox.width - left - right - across * (columns - 1)) / columns
    height = (figure.bbox.height - top - bottom - down * (rows - 1)) / rows
    if min(width, height) < 6 * pad:  # The texts leave no room for the panels, so keep matplotlib's margins.
        return
    (x0, y0), (x1, y1) = figure.transFigure.inverted().transform(
        [(left, bottom), (figure.bbox.x1 - right, figure.bbox.y1 - top)]
    )
    figure.subplots_adjust(x0, y0, x1, y1, across / width, down / height)
    for axes in panels:
        axes.xaxis.set_label_coords(0.5, -(under + pad) / height)
        axes.yaxis.set_label_coords(-(beside + pad) / width, 0.5)
    for text in shared_x:
        text.set_position(((x0 + x1) / 2, pad / 2 / figure.bbox.height))
    for text in shared_y:
        text.set_position((pad / 2 / figure.bbox.width, (y0 + y1) / 2))
