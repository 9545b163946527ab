"""The figure of one summary column against a key, with 95% intervals, for both the report and `lexbatch.plot`."""

from dataclasses import dataclass, field

import numpy as np

from lexbatch.report.charts.exact_curves import exact_curve, exact_values
from lexbatch.report.charts.frame import Frame, Values
from lexbatch.report.charts.labels import axis_label, is_tail, place_labels, quantity_label, values_label
from lexbatch.report.charts.layout import ChartLayout, split_into_panels
from lexbatch.report.charts.spec import NARROW, AxisSpec, Curve, FigureSpec, GuideLine, Mark, Panel, Style
from lexbatch.report.charts.style import BLACK, series_styles, solver_styles, variant
from lexbatch.report.columns import shown_as

_LOG_RANGE = 30  # Values that span more than this factor get a logarithmic scale.
_SHARED_RANGE = 1e9  # Panels share a logarithmic y axis only if it spans less than this factor.
_LEAST_EXACT = 1e-30
# A logarithmic axis follows exact curves down by this factor below the least sample, or by the second if there is none.
_BELOW_SAMPLES, _WITHOUT_SAMPLES = 1e3, 1e12
_BOUND_WIDTH = 0.6
_FLOOR = Style(BLACK, line=":", width=1.1)
_NONE_SEEN = Style("#777777", "v", "", hollow=True)
# For the legend of a narrow figure.
_BRIEFLY = {"none seen (upper limit)": "none seen", "sampled, 95% interval": "sampled"}


def suits_log(frame: Frame, column: str) -> bool:
    values = frame.numbers(column)
    positive = np.concatenate([values[values > 0], _exact_values(frame, column)])
    if not (shown_as(column).may_be_log or is_tail(frame, column)) or not len(positive):
        return False
    span = positive.max() / positive.min()
    # Where most losses are large, a logarithmic scale squeezes them together. That pays only to show a named class
    # that a linear scale would flatten to zero, and not for single sessions, of which some always lose next to nothing.
    if "class" in frame.table.column_names and np.median(values) > 1 / _LOG_RANGE:
        return bool(frame.choices("classes") and span > _LOG_RANGE**2)
    return bool(span > _LOG_RANGE)


def _exact_values(frame: Frame, column: str) -> np.ndarray:
    exact = exact_values(frame, column)
    return exact[exact > _LEAST_EXACT]


def curves_spec(frame: Frame, column: str, layout: ChartLayout, log: bool, width: float | None = None) -> FigureSpec:
    """An untitled figure. Each row needs a value in the column, and no two may fall on one place under the layout."""
    styles = _styles(frame, layout.curves)
    quantity = quantity_label(frame, column)
    common_y, parts = _y_axis(frame, column, layout, quantity, log), split_into_panels(frame, layout)
    # On one scale over many decades, the curves of each panel would be squeezed together.
    share_y = common_y.limits[1] < _SHARED_RANGE * common_y.limits[0] if common_y.limits else len(parts) <= 6
    builder, panels = _MarkBuilder(column, layout, *_x_axis(frame, layout), common_y, styles), []
    for values, part in parts.items():
        own_scale = not share_y and (part.estimates(column) > 0).any()
        builder.y = _y_axis(part, column, layout, quantity, log) if own_scale else common_y
        panels.append(Panel(_label(layout.panels, values), builder.marks(part), builder.x, builder.y))
    legend, is_narrow = {}, width is not None and width < NARROW
    for curve, style in styles.items():
        label = _label(layout.curves, curve)
        if curve not in builder.visible:
            label += " (below the axis)" if curve in builder.exact else " (none seen)"
        elif builder.exact and curve not in builder.exact and builder.numeric and not is_narrow:
            label += " (sampled only)"
        while label in legend:  # Long names can be shortened to the same text.
            label += "'"
        legend[label] = builder.levels.get(curve, style) if builder.numeric else style._replace(line="")
    legend = legend if layout.curves else {}
    legend |= {
        _BRIEFLY.get(text, text) if is_narrow else text: style for text, style in sorted(builder.explained.items())
    }
    # Where two keys are crossed, each row of panels has one value of the first, and each column one of the second.
    across = len({values[-1:] for values in parts})
    is_grid = 2 <= across <= 3 and across < len(parts) == across * len({values[:-1] for values in parts})
    return FigureSpec(column, "", "", panels, legend, columns=across if is_grid else None, share_y=share_y, width=width)


def _label(keys: tuple[str, ...], values: Values) -> str:
    return values_label(keys, values) or (f"no {' or '.join(keys)}" if keys else "")


def _styles(frame: Frame, keys: tuple[str, ...]) -> dict[Values, Style]:
    """Colour and marker show the solver, or else the first key. The other keys change the line."""
    firsts = frame.one_of_each(["solver"])
    solvers = frame.table["solver"].take(firsts.rows).to_pylist()  # The table has one name even for a merged curve.
    by_solver = dict(zip(firsts.distinct(["solver"]), map(solver_styles(solvers).__getitem__, solvers), strict=True))
    if not keys:
        return {(): next(iter(by_solver.values())) if len(solvers) == 1 else series_styles(1, False)[0]}
    if "solver" in keys:
        main, base = ["solver"], by_solver
    else:
        main = [key for key in keys if key != "run"] or ["run"]
        found = frame.distinct(main)
        base = dict(zip(found, series_styles(len(found), any(map(frame.is_numeric, main))), strict=True))
    others = [key for key in keys if key not in main]
    firsts, variants = frame.one_of_each(keys), frame.distinct(others)
    return {
        firsts.values(keys, row): variant(base[firsts.values(main, row)], variants.index(firsts.values(others, row)))
        for row in range(len(firsts))
    }


def _x_axis(frame: Frame, layout: ChartLayout) -> tuple[AxisSpec, list[Values] | tuple[float, float]]:
    """The x axis, and either the values that are named along it or the least and greatest of its numbers."""
    label = axis_label(layout.axis, layout.is_numeric(frame))
    if not layout.is_numeric(frame):
        places = frame.distinct(layout.axis)
        names = {float(at): name for at, name in enumerate(place_labels(layout.axis, places))}
        return AxisSpec(label, limits=(-0.6, len(places) - 0.4), ticks=names, names=True), places
    values = frame.choices(layout.axis[0])
    steps, ends = np.diff(values), (values[0], values[-1])
    log = bool(values[0] > 0 and values[-1] >= _LOG_RANGE * values[0] and steps.max() > 4 * steps.min())
    steps = np.diff(np.log(values)) if log else steps
    few = len(values) <= 8 and (steps > steps.sum() / 20).all()
    ticks = {value: np.format_float_positional(value, 7, fractional=False, trim="-") for value in values[:8]}
    return AxisSpec(label, log, ticks=ticks if few else None, integer=isinstance(values[0], int)), ends


def _y_axis(frame: Frame, column: str, layout: ChartLayout, label: str, log: bool) -> AxisSpec:
    if not log:
        return AxisSpec(label, from_zero=shown_as(column).from_zero, integer=shown_as(column).form == "count")
    value, _, high = frame.estimates(column)
    # A curve is drawn as exact only if all its points are, and it then has no upper limits.
    curve = frame.groups([*layout.curves, *layout.panels])
    is_exact = ~np.isin(curve, curve[np.isnan(exact_values(frame, column))])
    exact = _exact_values(frame[is_exact], column)
    sampled = np.concatenate([value[value > 0], high[(high > 0) & ((value > 0) | ~is_exact | (not len(exact)))]])
    least = sampled.min() / _BELOW_SAMPLES if len(sampled) else exact.max() / _WITHOUT_SAMPLES
    shown = np.concatenate([sampled, np.maximum(exact, least)])
    margin = max(1.5, (shown.max() / shown.min()) ** 0.05)
    return AxisSpec(label, True, (shown.min() / margin / 1.5, shown.max() * margin))


@dataclass
class _MarkBuilder:
    column: str
    layout: ChartLayout
    x: AxisSpec
    places: list[Values] | tuple[float, float]
    y: AxisSpec  # This is set anew for each panel.
    styles: dict[Values, Style]
    # These collect what the legend needs: which curves are exact, in view or horizontal, and the other marks.
    exact: set[Values] = field(default_factory=set)
    visible: set[Values] = field(default_factory=set)
    levels: dict[Values, Style] = field(default_factory=dict)
    explained: dict[str, Style] = field(default_factory=dict)

    @property
    def numeric(self) -> bool:
        return not self.x.names

    def marks(self, panel: Frame) -> list[Mark]:
        marks: list[Mark] = [GuideLine(Style(BLACK, width=0.8), 0)] if self.column.endswith("_diff") else []
        floors: dict[bytes, Curve] = {}
        limits: dict[float, float] = {}
        whole = Frame.of(panel.table)
        has_bounds = (
            self.column == "blocking"
            and (whole.numbers("blocking_at_most") > 1.001 * whole.numbers("blocking_at_least")).any()
        )
        groups = panel.groups(self.layout.curves)
        for group, name in enumerate(panel.distinct(self.layout.curves)):
            curve, style = panel[groups == group], self.styles[name]
            for part, x, is_level in self._placed(curve, list(self.styles).index(name)):
                key = self.layout.axis[0] if self.numeric and not is_level else None
                exact = exact_curve(part, self.column, x, key)
                drawn = np.append(part.numbers(self.column), exact.values if exact else [])
                if not self.y.limits or (drawn > self.y.limits[0]).any():
                    self.visible.add(name)
                if exact:
                    self.exact.add(name)
                    line = style._replace(marker="") if self.numeric and len(x) > 1 else Style(BLACK, "_", "")
                    marks.append(Curve(line, exact.x, self._visible(exact.values)))
                    sample = line._replace(colour=BLACK, line=line.line and "-")
                    self.explained["exact, or lower bound" if has_bounds else "exact"] = sample
                    if has_bounds and (exact.at_most > exact.values).any():
                        marks.append(Curve(line._replace(width=_BOUND_WIDTH), exact.x, self._visible(exact.at_most)))
                        self.explained["upper bound"] = sample._replace(width=_BOUND_WIDTH)
                    self.explained["sampled, 95% interval"] = Style(BLACK, "o", "")
                    if self.numeric and len(x) > 1 and exact.floor.max() > (self.y.limits or (0,))[0]:
                        ends = exact.floor[[0, -1]].tobytes()
                        colour = BLACK if ends in floors or len(self.styles) == 1 else style.colour
                        floors[ends] = Curve(_FLOOR._replace(colour=colour), exact.x, self._visible(exact.floor))
                elif self.y.log:
                    for place, (value, _, high) in zip(
                        x if self.numeric else x.round(), part.estimates(self.column).T, strict=True
                    ):
                        if value <= 0 < high:
                            limits[place] = max(high, limits.get(place, 0))
                joined = self.numeric and not exact and len(x) > 1
                if is_level and joined:
                    style = style._replace(marker="", line="--")
                    self.levels |= {name: style} if len(curve) == 1 else {}
                elif is_level:
                    part, x = part[-1:], x[-1:]
                marks += self._samples(part, x, style if joined else style._replace(line=""))
        if limits:  # Upper limits depend on a sample's size and not on its curve, so those at one place share a mark.
            marks.append(Curve(_NONE_SEEN, list(limits), list(limits.values())))
            self.explained["none seen (upper limit)"] = _NONE_SEEN
        if floors and not (panel.having("conversion", ["full"]) & (panel.codes("budget") == 0)).any():
            marks += floors.values()
            self.explained["floor: full conversion" + (", no budget" if panel.choices("budget") else "")] = _FLOOR
        return marks

    def _placed(self, curve: Frame, number: int) -> list[tuple[Frame, np.ndarray, bool]]:
        """A curve's parts as (rows, x, is_level). A point that ignores the axis's key is a horizontal level."""
        curve = curve.one_of_each(self.layout.axis)
        if not self.numeric:
            aside = (number - (len(self.styles) - 1) / 2) * 0.5 / len(self.styles)
            return [(curve, np.array([*map(self.places.index, curve.distinct(self.layout.axis))]) + aside, False)]
        x = curve.numbers(self.layout.axis[0])
        level = np.isnan(x)
        parts = [(curve[~level], x[~level], False)] if not level.all() else []
        return parts + ([(curve[[0, 0]], np.array(self.places, float), True)] if level.any() else [])

    def _visible(self, values: np.ndarray) -> np.ndarray:
        return np.where(values > 0, values, np.nan) if self.y.log else values

    def _samples(self, rows: Frame, x: np.ndarray, style: Style) -> list[Mark]:
        value, low, high = rows.estimates(self.column)
        unseen = (value <= 0) & self.y.log
        marks: list[Mark] = []
        value[unseen] = low[unseen] = high[unseen] = np.nan
        if self.y.limits:
            low = np.maximum(low, self.y.limits[0] / 2)
        gaps = np.pad(unseen, 1, constant_values=True)
        if style.line and (alone := ~unseen & gaps[:-2] & gaps[2:]).any():  # A band needs two neighbouring points.
            marks.append(Curve(style._replace(line=""), x[alone], value[alone], (low[alone], high[alone])))
        return [*marks, Curve(style, x, value, None if np.isnan(low).all() else (low, high))]
