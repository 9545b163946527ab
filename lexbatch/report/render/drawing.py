"""Draw a FigureSpec with matplotlib."""

import io
import math
import textwrap
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from lexbatch.report.charts.spec import (
    NARROW,
    AxisSpec,
    Bars,
    Curve,
    FigureSpec,
    GuideLine,
    Histogram,
    Mark,
    Picture,
    Style,
)
from lexbatch.report.render.fonts import FAMILY, Lettering, quick_family
from lexbatch.report.render.margins import fit_margins

_RC_PARAMS = {
    "axes.titlesize": "medium",
    "axes.titley": 1.0,  # A fixed place spares measuring every tick label to find one.
    "figure.labelsize": "medium",
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.4,
    "legend.handletextpad": 0.5,
    "legend.borderaxespad": 0.1,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts.
    "ps.fonttype": 42,
    "savefig.dpi": 300,
    "text.usetex": False,
    "text.parse_math": False,  # A label with dollar signs is still text.
    "axes.formatter.useoffset": False,
}
# What a user's own settings must not change, since sizes and colours are chosen to go together.
_RESET = ("axes.", "figure.", "font.", "grid.", "legend.", "lines.", "patch.", "text.", "xtick.", "ytick.")
_settings_lock = threading.RLock()
_PAGE_WIDTH, _SINGLE_WIDTH = 10.0, 7.5  # inches, for several panels and for one
_COLOUR_MAP = matplotlib.colormaps["viridis"]
_SCREEN_DPI = 150
_MOST_MARKERS = 20
_COVERED = 0.01  # One marker hides another that is within this share of the panel's height.
_MARKER_RIM, _LARGEST_MARKER = 3, 10  # points
_LEGEND_SHARE = 0.19  # of a narrow figure's height, at most
_COMPACT = {"handlelength": 1.6, "handletextpad": 0.4, "columnspacing": 0.9, "labelspacing": 0.25, "borderpad": 0.1}
_LETTER = 0.58 / 72  # the usual width of a letter, in inches for each point of the font's size
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def _using_rc_params(rc_params: dict[Any, Any]) -> Iterator[None]:
    """matplotlib's settings are global, so threads take turns, and only what was changed is put back."""
    with _settings_lock:
        before = {name: matplotlib.rcParams[name] for name in rc_params}
        try:
            matplotlib.rcParams.update(rc_params)
            yield
        finally:
            matplotlib.rcParams.update(before)


class StyledFigure(Figure):
    """The matplotlib Figure that `plot` returns. It keeps its fonts and sizes whatever the global settings are.

    matplotlib reads some settings only when a figure is drawn or saved, so this class applies them again then.

    Attributes
    ----------
    key : str
        Letters that no installed font has are drawn as numbers, which this note explains. It is usually empty.

    Examples
    --------
    >>> import lexbatch
    >>> lexbatch.plot("outputs/smoke", by="k").content("pdf")[:4]
    b'%PDF'
    """

    _rc_params: dict[Any, Any]
    key: str

    def draw(self, renderer: Any) -> None:
        with _using_rc_params(self._rc_params):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with _using_rc_params(self._rc_params):
            super().savefig(*arguments, **options)

    def content(self, ending: str, **options: Any) -> bytes:
        """The bytes of a file of the format `ending`, such as "pdf", with no date in it. `options` go to `savefig`."""
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
        buffer = io.BytesIO()
        self.savefig(buffer, format=ending, metadata=undated.get(ending), **options)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure by this even if pyplot was never imported."""
        return self.content("png", dpi=_SCREEN_DPI)


def render(spec: FigureSpec) -> Picture:
    """Draw a report's figure as PNG and PDF. It is laid out only once for both."""
    figure = build_figure(spec, quick_family())
    figure._rc_params["savefig.bbox"] = None
    figure.set_dpi(_SCREEN_DPI)
    with _using_rc_params(figure._rc_params):
        figure.set_layout_engine(None)
        fit_margins(figure)
    png = figure.content("png", dpi=_SCREEN_DPI, pil_kwargs={"compress_level": 3})
    return Picture({"png": png, "pdf": figure.content("pdf")}, figure.get_figwidth(), figure.key)


def build_figure(spec: FigureSpec, family: str = FAMILY) -> StyledFigure:
    count = len(spec.panels)
    width = spec.width or (_SINGLE_WIDTH if count == 1 else _PAGE_WIDTH)
    size, lettering = 8 if width < NARROW else 9, Lettering(spec.texts(), family)
    rc_params: dict[Any, Any] = _RC_PARAMS | {"font.family": lettering.families, "font.size": size}
    defaults = {name: value for name, value in dict.items(matplotlib.rcParamsDefault) if name.startswith(_RESET)}
    with _using_rc_params(defaults | rc_params):
        figure = StyledFigure(layout=ConstrainedLayoutEngine(w_pad=0.05, h_pad=0.05))
        FigureCanvasAgg(figure)
        figure._rc_params, figure.key = rc_params, lettering.key
        columns = spec.columns or min(count, 2 if count == 4 else 3, max(1, int(width / 1.7)))
        beside, above = _add_legend(figure, spec, lettering, width, size)
        panel_width = (width - beside - 0.6) / columns
        usual = min(3.2, 0.55 * width) if count <= columns else min(2.5, 0.55 * width, panel_width + 0.2)
        height = above + 0.6 + math.ceil(count / columns) * (spec.panel_height or usual)
        figure.set_size_inches(width, max(height, above / _LEGEND_SHARE) if width < NARROW else height)
        _add_panels(figure, spec, lettering, columns, letters=int(panel_width / (_LETTER * size)))
        _add_labels(figure, spec, lettering, columns, size)
    return figure


def _add_panels(figure: Figure, spec: FigureSpec, lettering: Lettering, columns: int, letters: int) -> None:
    """`letters` is how many fit across a panel."""
    count, same_x = len(spec.panels), all(panel.x == spec.panels[0].x for panel in spec.panels)
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    for place, panel in enumerate(spec.panels):
        first = figure.axes[0] if place else None
        axes = figure.add_subplot(grid[place], sharex=first if same_x else None, sharey=first if spec.share_y else None)
        axes.set_title(_wrap(lettering(panel.title), letters))
        has_x, has_y = not same_x or place + columns >= count, not spec.share_y or place % columns == 0
        axes.tick_params(bottom=has_x and not panel.x.names, labelbottom=has_x, left=has_y, labelleft=has_y)
        for axis_spec, set_scale in ((panel.x, axes.set_xscale), (panel.y, axes.set_yscale)):
            if axis_spec.log:
                set_scale("log")
        for mark in panel.marks:
            _add_mark(axes, mark)
        if panel.y.from_zero:
            axes.update_datalim([(0, 0)], updatex=False)
    for axes, panel in zip(figure.axes, spec.panels, strict=True):
        axes.set(**{name: limits for name, limits in (("xlim", panel.x.limits), ("ylim", panel.y.limits)) if limits})
        _set_ticks(axes.xaxis, panel.x, lettering, letters)
        _set_ticks(axes.yaxis, panel.y, lettering, None)
        _uncover_markers(axes)


def _uncover_markers(axes: Axes) -> None:
    """Where one curve hides most of another, the markers of one grow, so that they show round those of the other."""
    lines = [line for line in axes.lines if line.get_marker() not in ("", "None", "_")]
    lines.sort(key=lambda line: line.get_markerfacecolor() != "white")  # A hollow marker makes the clearest ring.
    to_height = axes.yaxis.get_transform().transform
    near = _COVERED * np.ptp(to_height(axes.get_ylim()))
    heights = [to_height(np.asarray(line.get_ydata(), float)) for line in lines]
    for above in reversed(range(len(lines))):
        for below in range(above):
            if (
                np.array_equal(lines[below].get_xdata(), lines[above].get_xdata())
                and np.mean(abs(heights[below] - heights[above]) < near) > 0.75
            ):
                size = min(lines[above].get_markersize() + _MARKER_RIM, _LARGEST_MARKER)
                lines[below].set_markersize(max(size, lines[below].get_markersize()))
                lines[below].set_zorder(min(lines[above].get_zorder() - 0.01, lines[below].get_zorder()))


def _wrap(text: str, letters: float) -> str:
    return "\n".join(textwrap.fill(line, max(int(letters), 12)) for line in text.splitlines())


def _add_labels(figure: Figure, spec: FigureSpec, lettering: Lettering, columns: int, size: int) -> None:
    """A label that all panels have is written once."""
    across, up = ([lettering(getattr(panel, side).label) for panel in spec.panels] for side in "xy")
    width, height = figure.get_size_inches() / (_LETTER * size)
    if len(set(across)) == 1 and columns > 1:
        figure.supxlabel(_wrap(across[0], width))
    else:
        labelled = list(zip(figure.axes, across, strict=True))
        for axes, label in labelled[-1:] if len(set(across)) == 1 else labelled:
            axes.set_xlabel(_wrap(label, 0.9 * width))
    if len(set(up)) == 1 and len(up) > columns:
        figure.supylabel(_wrap(up[0], 0.8 * height))
    else:
        for axes, label in list(zip(figure.axes, up, strict=True))[::columns]:
            axes.set_ylabel(_wrap(label, 0.8 * height))


def _add_legend(figure: Figure, spec: FigureSpec, lettering: Lettering, width: float, size: int) -> tuple[float, float]:
    """Add the legend, and return about how many inches it takes beside the panels and above them."""
    if not spec.legend:
        return 0, 0
    handles = [Line2D([], [], **_line_options(style)) for style in spec.legend.values()]
    labels = [lettering(label) for label in spec.legend]
    if len(spec.panels) == 1 and width >= NARROW and len(labels) <= 16:
        figure.legend(handles, [_wrap(label, 24) for label in labels], loc="outside right center")
        return 2, 0
    labels = [_wrap(label, width / (_LETTER * size) - 8) for label in labels]
    if width < NARROW:
        return 0, _add_compact_legend(figure, handles, labels, width)
    for columns in range(len(labels), 0, -1):
        groups = np.array_split([max(map(len, label.split("\n"))) for label in labels], columns)
        if sum(group.max() + 7 for group in groups) * _LETTER * size <= width:
            break
    rows = math.ceil(len(labels) / columns)
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)
    return 0, (rows + sum(label.count("\n") for label in labels)) * 1.5 * size / 72


def _add_compact_legend(figure: Figure, handles: list[Line2D], labels: list[str], width: float) -> float:
    """Add a legend in as few rows as fit across, and return its height in inches. There is no room to guess sizes."""
    options: dict[str, Any] = {"loc": "outside upper center", **_COMPACT}
    for columns in dict.fromkeys(math.ceil(len(labels) / rows) for rows in range(1, len(labels) + 1)):
        legend = figure.legend(handles, labels, ncols=columns, **options)
        across, height = np.divide(legend.get_window_extent().size, figure.dpi)
        if across <= width - 0.05 or columns == 1:
            break
        legend.remove()
    return height


def _line_options(style: Style) -> dict[str, Any]:
    colour = style.colour if isinstance(style.colour, str) else _COLOUR_MAP(0.1 + 0.7 * style.colour)
    return {
        "color": colour,
        "linestyle": style.line or "none",
        "linewidth": style.width,
        "marker": style.marker,
        "markersize": 14 if style.marker == "_" else 4.5,
        "markerfacecolor": "white" if style.hollow else colour,
    }


def _add_mark(axes: Axes, mark: Mark) -> None:
    options = _line_options(mark.style)
    colour = options["color"]
    match mark:
        case Curve(style, x, y, interval):
            if interval is not None and style.line:
                axes.fill_between(x, *interval, color=colour, alpha=0.22, linewidth=0)
            elif interval is not None:
                # One broken line is much quicker than a line for each bar.
                ends = np.column_stack([*interval, np.full(np.size(x), np.nan)]).ravel()
                axes.plot(np.repeat(x, 3), ends, color=colour, linewidth=1)
            every = math.ceil(np.size(x) / _MOST_MARKERS) if style.line else None
            axes.plot(x, y, markevery=every, zorder=2 + bool(style.marker), **options)
        case Bars(_, places, lengths, thickness, upright):
            # One collection is many times quicker to make and to draw than a rectangle for each bar.
            along = np.add.outer(places, np.array([-0.5, -0.5, 0.5, 0.5]) * thickness)
            out = np.multiply.outer(lengths, [0, 1, 1, 0])
            bars = PolyCollection(list(np.dstack([along, out] if upright else [out, along])), color=colour, linewidth=0)
            (bars.sticky_edges.y if upright else bars.sticky_edges.x).append(0)
            axes.add_collection(bars)
            axes.autoscale()
        case Histogram(_, edges, heights):
            x, y = np.repeat(edges, 2), np.pad(np.repeat(heights, 2), 1)
            axes.fill_between(x, y, color=colour, alpha=0.25, linewidth=0)
            axes.plot(x, y, **options)
        case GuideLine(_, at, upright):
            (axes.axvline if upright else axes.axhline)(at, **options)


def _set_ticks(axis: Axis, axis_spec: AxisSpec, lettering: Lettering, letters: int | None) -> None:
    """`letters` is how many fit side by side along a horizontal axis."""
    axis.grid(not axis_spec.names)
    axis.set_minor_locator(ticker.NullLocator())
    if axis_spec.ticks is not None:
        labels = [lettering(label) for label in axis_spec.ticks.values()]
        longest = max(len(line) for label in labels for line in label.split("\n"))
        places = axis.get_transform().transform([*axis_spec.ticks, *axis.get_view_interval()])
        closest = np.diff(places[:-2]).min(initial=np.inf) / abs(places[-1] - places[-2])
        crowded = letters is not None and closest * letters < longest + 0.6
        if axis_spec.names or not crowded:
            slant: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
            axis.set_ticks(list(axis_spec.ticks), labels, **slant)
            return
    if axis_spec.log:
        low, high = axis.get_view_interval()
        steps = (1,) if high > 100 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
        axis.set_major_locator(ticker.LogLocator(subs=tuple(steps), numticks=9 if letters is None else 6))
        axis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))
    else:
        most = 7 if letters is None else min(max(letters // 6, 2), 7)
        axis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=axis_spec.integer))


def _power_of_ten(value: float, position: int | None = None) -> str:
    """A tick label in Unicode superscripts, because matplotlib's typesetting of formulas is slow to start."""
    factor, exponent = f"{value:.0e}".split("e")
    return f"{factor}×".removeprefix("1×") + "10" + str(int(exponent)).translate(_SUPERSCRIPTS)  # noqa: RUF001
