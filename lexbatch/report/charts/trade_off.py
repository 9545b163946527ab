"""The figure of cost against loss."""

import numpy as np

from lexbatch.report.charts.spec import AxisSpec, Curve, FigureSpec, GuideLine, Mark, Panel, Style
from lexbatch.report.charts.style import BLACK, BLUE, GREY, ORANGE, VERMILION
from lexbatch.statistics.design import Choice
from lexbatch.statistics.intervals import Estimate

_BELOW_TARGET = 1e3  # The axis ends at most this factor below the target, or else at the cheapest point.
_TRADE_OFF, _TARGET = Style(BLUE), Style(BLACK, line="--", width=0.8)


def trade_off_spec(
    cost: np.ndarray, loss: Estimate, choice: Choice, target: float, labels: tuple[str, str, str], width: float | None
) -> FigureSpec:
    """Each point stands at the most that it may lose. `labels` name the cost, the loss and the cheapest point."""
    high, best = np.maximum(loss.high, 1e-300), [] if choice.cheapest is None else [choice.cheapest]
    bottom = min(max(high.min(), target / _BELOW_TARGET), target, *high[best]) / 2
    front = choice.trade_off[: np.count_nonzero(high[choice.trade_off] > bottom) + 1]
    steps = np.repeat(cost[front], 2)[1:], np.repeat(high[front], 2)[:-1]
    marks: list[Mark] = [GuideLine(_TARGET, target), Curve(_TRADE_OFF, *steps)]
    legend = {"target": _TARGET, "best for its cost": _TRADE_OFF}
    for name, style, rows in (
        ("other points", Style(GREY, "o", ""), np.setdiff1d(np.flatnonzero(high > bottom), [*choice.undecided, *best])),
        ("undecided", Style(ORANGE, "v", "", hollow=True), choice.undecided),
        (labels[2], Style(VERMILION, "D", ""), best),
    ):
        if len(rows):
            marks.append(Curve(style, cost[rows], high[rows]))
            legend[name] = style
    y = AxisSpec(labels[1], log=True, limits=(bottom, 2 * max(high.max(), target)))
    return FigureSpec("trade_off", "", "", [Panel("", marks, AxisSpec(labels[0]), y)], legend, width=width)
